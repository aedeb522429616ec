"""The data holder's rules, what leaves a site, and saying so in words."""

import dataclasses
import typing

import numpy as np
import pytest
from exchange_helpers import FORMULA, message, people
from pydantic import BaseModel

import fedstan as fs
from fedstan.exchange.description import describe, words_for
from fedstan.exchange.loading import FORMATS
from fedstan.formulas.coding import Coding
from fedstan.formulas.encode import code_target


def fit(formula, data, **options):
    return fs.fit_target(fs.Quantile(formula), data, seed=1, sampler="metropolis", **options)


def with_z(seed, values):
    return people(seed).assign(z=values)


def rare(common, *few):
    return [*few, *(common * 300)][:300]


@pytest.mark.parametrize(
    ("term", "ordinary", "disclosive"),
    [
        ("z", rare([0, 1]), rare([0], 1, 1)),
        ("z", rare([0, 1, 2]), rare([0, 1], 2, 2)),
        ("z", rare(["a", "b", "b", "c"]), rare(["a", "b"], "c", "c")),
        ("C(z)", rare([1, 2, 104]), rare([1, 2], 104)),
        ("I(z > 90)", rare([20, 30, 40, 95]), rare([20, 30, 40], 95, 97)),
        ("z", rare([0.0, 3.5, 7.25, 1.5]), rare([0.0], 3.5, 7.25)),
    ],
    ids=["two-valued", "genotype", "level", "extreme as a level", "threshold", "two unusual rows"],
)
@pytest.mark.filterwarnings("ignore::fedstan.FedstanWarning")
def test_the_cell_rule_holds_at_both_ends(term, ordinary, disclosive):
    formula = f"y ~ age + {term}"
    with pytest.raises(fs.FedstanError, match="min_cell"):
        fit(formula, with_z(1, disclosive))
    broadcast = fit(formula, with_z(1, ordinary)).broadcast
    with pytest.raises(fs.FedstanError, match="min_cell"):
        fs.respond(broadcast, with_z(2, disclosive), site="Leeds")
    lowered = fs.respond(broadcast, with_z(2, disclosive), site="Leeds", disclosure=fs.Disclosure(min_cell=1))
    assert lowered.summary.rows.used == 300


@pytest.mark.parametrize("rule", [{"max_ratio": 0.01}, {"max_levels": 3}, {"min_cell": 76}])
def test_each_rule_is_the_holders_and_a_refusal_does_not_say_which(rule):
    data, rules = with_z(1, rare(list("abcd"))), fs.Disclosure(**rule)
    with pytest.raises(fs.FedstanError, match=next(iter(rule))):
        fit("y ~ z", data, disclosure=rules)
    with pytest.warns(fs.FedstanWarning, match=next(iter(rule))):
        reply = fs.respond(fit("y ~ z", data).broadcast, data, site="Leeds", disclosure=rules, decline=True)
    assert reply.declined == "The site's disclosure rules do not allow this model."


def test_a_tiny_site_does_not_give_its_size():
    with pytest.warns(fs.FedstanWarning, match="2 complete rows"):
        reply = fs.respond(message("quantile", "broadcast"), people(2, 2), site="Leeds", decline=True)
    assert reply.declined == "Too few rows for 4 terms."


def test_a_rare_unseen_level_leaves_no_trace():
    broadcast, data = message("quantile", "broadcast"), people(2)
    data.loc[:1, "sex"] = "Intersex"
    with pytest.warns(fs.FedstanWarning, match="not at the target: 2"):
        reply = fs.respond(broadcast, fs.Table(data, unseen="drop"), site="Leeds")
    assert reply == fs.respond(broadcast, data[2:], site="Leeds")
    data.loc[2, "sex"] = "Intersex"
    reply = fs.respond(broadcast, fs.Table(data, unseen="drop"), site="Leeds")
    assert reply.summary.rows.dropped == {"sex: level not at the target": 3}
    assert "Intersex" not in reply.describe()


@pytest.mark.filterwarnings("ignore:A few rows")
def test_a_warning_that_quotes_data_is_reworded_for_the_file():
    data = people(2)
    data.loc[:4, "bmi"] = 999
    with pytest.warns(fs.FedstanWarning, match="999"):
        reply = fs.respond(message("quantile", "broadcast"), data, site="Leeds")
    assert any("codes for missing" in text for text in reply.warnings)
    assert "999" not in "".join(reply.warnings)


def numbers_in(value):
    if isinstance(value, dict | list):
        return [
            n for item in (value.values() if isinstance(value, dict) else value) for n in numbers_in(item)
        ]
    return [value] if type(value) in (int, float) else []


def test_no_extreme_value_leaves_and_a_reply_does_not_grow():
    data, formula = people(1), "y ~ ns(age, df=3) + scale(bmi) + sex"
    sizes = set()
    for n, points in [(300, 300), (900, 700)]:
        broadcast = fit(formula, data, settings=fs.Settings(points=points)).broadcast
        reply = fs.respond(broadcast, people(2, n), site="Leeds")
        sizes.add(len(numbers_in(reply.model_dump(mode="json"))))
    sent = np.array(numbers_in(broadcast.coding.model_dump(mode="json")))
    extremes = data[["y", "age", "bmi"]].agg(["min", "max"]).to_numpy().ravel()
    assert np.abs(sent[:, None] - extremes).min() > 1e-3
    # The score and three matrices; two counts, explained and the version; performance; Table 1; the rules.
    assert sizes == {6 + 3 * 36 + 4 + 4 + 8 + 2}


def records_in(annotation):
    if annotation is Coding:
        return
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield from ((annotation, name) for name in annotation.model_fields)
        for field in annotation.model_fields.values():
            yield from records_in(field.annotation)
    elif dataclasses.is_dataclass(annotation):
        yield from ((annotation, field.name) for field in dataclasses.fields(annotation))
    else:
        for argument in typing.get_args(annotation) if typing.get_origin(annotation) else ():
            yield from records_in(argument if not dataclasses.is_dataclass(type(argument)) else None)


def test_every_field_of_every_format_has_plain_words():
    fields = {pair for kind in FORMATS.values() for pair in records_in(kind)}
    assert (fs.Settings, "trim") in fields
    assert [(record.__name__, name) for record, name in fields if not words_for(record, name)] == []


def altered(value):
    """Copies of a value, each with one entry changed. Of a list, the first entry stands for all."""
    if isinstance(value, BaseModel):
        for name, item in value:
            for other in [(("cut", "band"),)] if name == "empty_bands" else altered(item):
                yield value.model_copy(update={name: other})
    elif isinstance(value, tuple):
        yield from [(other, *value[1:]) for other in altered(value[0])] if value else [("new",)]
    elif isinstance(value, bool):
        yield not value
    elif isinstance(value, str):
        yield {"number": "text", "numeric": "ordered"}.get(value, value + "x")
    elif isinstance(value, dict):
        yield {**value, "new": 1}
    elif not dataclasses.is_dataclass(value):
        yield 1e9 if value is None else value + 1e9


def test_the_description_shows_a_change_in_any_field():
    formula = "y ~ scale(age) + poly(bmi, 2) + ns(z, df=2) + sex"
    coding, _ = code_target(formula, with_z(1, np.arange(300.0)), outcome="numeric")
    record = message("rank", "fit")
    record = record.model_copy(update={"broadcast": record.broadcast.model_copy(update={"coding": coding})})
    text, others = describe(record, "fit", []), list(altered(record))
    assert len(others) > 80
    assert all(describe(other, "fit", []) != text for other in others)


def test_the_description_is_in_words():
    text = " ".join(message("quantile", "broadcast").describe().split())
    for phrase in (FORMULA, "The target's name: 'Boston'", "Rows used: 300", "150 by 4 numbers"):
        assert phrase in text
