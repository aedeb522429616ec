"""A few unusual people are planted in a random design, and must not be read back from its files."""

import numpy as np
import pytest
import readers_back as back
from hypothesis import given, settings
from hypothesis import strategies as st

import fedstan as fs
from fedstan.common.noise import NO_NOISE, Noise
from fedstan.privacy import blur, characteristics, counts, groups, release, screening
from fedstan.study import assessing, scan_rules

pytestmark = pytest.mark.filterwarnings("ignore::fedstan.FedstanWarning")

NO_SEARCH = (groups, "_of_columns", lambda *_: ())
NO_LOSS_CHECK = (assessing, "dominant", lambda *_: None)
# Each guard: a reader that it stops, and how to switch it off.
GUARDS = {
    "the search of the design": (back.by_a_combination, [NO_SEARCH]),
    "both checks of an offset": (back.by_an_offset, [NO_SEARCH, NO_LOSS_CHECK]),
    "noise on the matrices": (
        back.by_subtracting_two_models,
        [(blur._Axes, "precision", lambda _, __, m, *___: m)],
    ),
    "rounding across a scan": (
        back.by_the_counts_of_two_models,
        [(scan_rules, "differ_by_few", lambda *_: False)],
    ),
    "small counts": (back.by_the_counts_of_one, [(release, "stated_rows", lambda design, _: design.rows)]),
    "rounding of overlaps": (back.by_the_counts_of_one, [(counts, "rounded", lambda count, *_: count)]),
    "dominance in the loss": (back.by_a_far_outcome, [NO_LOSS_CHECK]),
    "dominance in Table 1": (back.by_a_far_outcome, [(characteristics, "dominant", lambda *_: None)]),
    "noise on constants": (back.by_the_constants, [(Noise, "of", lambda *_: NO_NOISE)]),
    "the rows behind a warning": (
        back.by_a_warning,
        [
            (
                release,
                "stored_warnings",
                lambda said, coding, _, real=release.stored_warnings: real(said, coding, 1),
            )
        ],
    ),
}
READERS = list(dict.fromkeys(reader for reader, _ in GUARDS.values()))


def is_read_back(reader, seed):
    rng = np.random.default_rng(seed)
    least = int(rng.choice([3, 10, 20]))
    rules = fs.Disclosure(min_cell=least, small_cells=str(rng.choice(["refuse", "drop"])))
    return reader(rng, int(rng.integers(1, least)), rules)


@pytest.mark.parametrize("reader", READERS, ids=lambda reader: reader.__name__)
@settings(max_examples=10)
@given(seed=st.integers(0, 2**32))
def test_planted_people_cannot_be_read_back(reader, seed):
    assert not is_read_back(reader, seed)


@pytest.mark.parametrize("guard", GUARDS)
def test_they_can_without_any_one_guard(guard, monkeypatch):
    reader, switches = GUARDS[guard]
    for switch in switches:
        monkeypatch.setattr(*switch)
    assert any(is_read_back(reader, seed) for seed in range(30))


def count_of_both(seed, rules):
    """From the information, the women with a rare condition, of whom there is one."""
    rng = np.random.default_rng(seed)
    rows = back.cohort(rng).assign(woman=lambda d: d["u"], rare=0)
    rows.loc[[*rows.index[rows["woman"] == 0][:24], rows.index[rows["woman"] == 1][0]], "rare"] = 1
    ((broadcast, reply),) = back.replies(rng, ["y ~ woman + rare"], rows, rules)
    return back.moments(broadcast, reply).loc["woman", "rare"] * len(rows)


def test_a_cell_that_no_term_sets_apart_gets_the_noise_of_several_people(monkeypatch):
    def error():
        return np.sqrt(
            np.mean([(count_of_both(seed, fs.Disclosure(min_cell=20)) - 1) ** 2 for seed in range(10)])
        )

    assert error() > 2
    monkeypatch.setattr(blur, "_small_overlaps", lambda design, _: np.zeros((3, 3)))
    assert error() < 1.2


def test_a_far_outcome_cannot_decide_a_custom_objectives_variance(monkeypatch):
    rows = back.cohort(np.random.default_rng(0), 1)
    squares = fs.Custom("y ~ a + b + c", lambda theta, x, y: (y - x @ theta) ** 2, name="squares")
    sent = fs.fit_target(squares, rows, **back.FAST).broadcast
    rows.loc[0, "y"] = 1e4
    for step in fs.fit_target, lambda model, rows, **_: fs.respond(sent, rows, site="s", model=model):
        with pytest.raises(fs.FedstanError, match="1 decide this objective's slope"):
            step(squares, rows, **back.FAST)
    absolute = fs.Custom(
        "y ~ a + b + c", lambda theta, x, y: np.abs(y - x @ theta), name="absolute", start=[0, 1, 1, 1]
    )
    assert fs.fit_target(absolute, rows, **back.FAST).broadcast.summary.performance is None

    monkeypatch.setattr(screening, "carried_by_few", lambda *_: iter(()))
    own = fs.respond(sent, rows, site="s", model=squares).summary.quadratic().covariance
    variance = np.array(sent.basis) @ own @ np.transpose(sent.basis)
    np.testing.assert_allclose(
        variance[0, 1:] / variance[0, 0], rows.loc[0, back.MARKERS].astype(float), atol=0.5
    )
