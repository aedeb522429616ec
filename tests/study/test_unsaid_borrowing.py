"""A call that does not say how to borrow keeps the paper's numbers, and is told of the choice once."""

import pandas as pd
import pytest
from simulated import QUANTILE, study

import fedstan as fs
from fedstan.errors import held_warnings

FAST = {"seed": 1, "sampler": "metropolis"}
TARGET, SOURCES = study(QUANTILE)
MODELS = fs.scan.over_taus(QUANTILE, [0.4, 0.6])


def in_steps(module, model, settings=None, **options):
    target = module.fit_target(model, TARGET, settings=settings, **FAST)
    replies = [module.respond(target.broadcast, rows, site=name) for name, rows in SOURCES.items()]
    return module.combine(target, replies, **options)


CALLS = {
    "federate": lambda **options: fs.federate(QUANTILE, TARGET, SOURCES, **FAST, **options),
    "combine": lambda **options: in_steps(fs, QUANTILE, **options),
    "scan.federate": lambda **options: fs.scan.federate(
        MODELS, TARGET, SOURCES, workers=1, **FAST, **options
    ),
    "scan.combine": lambda **options: in_steps(fs.scan, MODELS, **options),
}


def heard(call, **options):
    with held_warnings() as said:
        fit = CALLS[call](**options)
    return fit, [line for line in said if "No way of borrowing" in line]


@pytest.mark.parametrize("call", CALLS)
def test_it_gets_the_adaptive_numbers_and_one_warning_that_names_both_choices(call):
    (unsaid, (warning,)), (named, none) = heard(call), heard(call, borrow="adaptive")
    assert "borrow='adaptive'" in warning
    assert "(borrow='partial') holds its level" in warning
    assert none == []
    pd.testing.assert_frame_equal(unsaid.summary(), named.summary())


@pytest.mark.parametrize(
    "options",
    [
        {"borrow": "partial"},
        {"penalty": "group"},
        {"penalty_level": 0.01},
        {"settings": fs.Settings.paper(B=2000)},
    ],
    ids=lambda options: next(iter(options)),
)
def test_naming_a_way_a_penalty_or_the_papers_settings_silences_it(options):
    assert heard("combine", **options)[1] == []
