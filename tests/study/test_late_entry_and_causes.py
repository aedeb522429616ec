"""Late entry and competing risks, from a table to a fit."""

import numpy as np
import pandas as pd
import pytest
from simulated import RATES, ask_r, followed

import fedstan as fs

LATE = fs.Rank("Surv(entry, time, status) ~ a + b + c", scale="unit")
BOTH = fs.Rank(LATE.formula, scale="unit", cause=1)
QUICK = {"seed": 1, "sampler": "metropolis"}


def split(rows, pieces=3):
    """Each person's follow-up as several spells."""
    cuts = np.linspace(rows["entry"], rows["time"], pieces + 1)
    spells = [
        rows.assign(id=rows.index, entry=cuts[k], time=cuts[k + 1], status=rows["status"] * (k == pieces - 1))
        for k in range(pieces)
    ]
    return pd.concat(spells, ignore_index=True)


@pytest.mark.parametrize(
    ("strata", "horizon", "stated", "arguments"),
    [("", None, {}, ""), (" + strata(sex)", 85, {"weights": "w"}, ", weights = w, ymax = 85")],
)
def test_c_on_the_scale_of_age_is_survivals(strata, horizon, stated, arguments):
    rows = pd.DataFrame(ask_r("na.omit(survival::mgus2[c('age', 'sex', 'hgb', 'creat', 'futime', 'death')])"))
    rows = rows.assign(exit=rows["age"] + np.ceil(rows["futime"] / 12), w=1 + rows.index % 3)
    table = fs.Table(rows, **stated)
    model = fs.Rank(f"Surv(age, exit, death) ~ hgb + log(creat){strata}", horizon=horizon)
    fit = fs.fit_target(model, table, **QUICK)
    theirs = ask_r(
        f"""library(survival)
        found <- concordance(Surv(age, exit, death) ~ score{strata}, d, reverse = TRUE{arguments})
        c(found$concordance, sqrt(found$var))""",
        d=rows.assign(score=fit.predict(rows)),
    )
    ours = fit.performance(table).loc["target"]
    assert ours["estimate"] == pytest.approx(theirs[0], abs=1e-9)
    if horizon is None:
        assert ours["std_error"] == pytest.approx(theirs[1], rel=2e-3)


@pytest.mark.parametrize(
    ("sampler", "borrow"), [("stan", "all"), ("metropolis", "partial"), ("metropolis", "adaptive")]
)
def test_sites_whose_competing_events_differ_estimate_one_score(sampler, borrow):
    rng = np.random.default_rng(0)
    sources = {f"{share}": followed(rng, 4000, share=share, late=True) for share in (0.3, 0.8)}
    fit = fs.federate(BOTH, followed(rng, 600, late=True), sources, seed=1, sampler=sampler, borrow=borrow)
    table = fit.summary()
    assert (table["std_error"] < fit.target.summary()["std_error"]).all()
    assert np.abs((table["estimate"] - RATES / np.linalg.norm(RATES)) / table["std_error"]).max() < 3


def test_a_persons_spells_count_as_one_person():
    rows = followed(np.random.default_rng(0), 500, late=True)
    exact = {"disclosure": fs.Disclosure(min_cell=1), **QUICK}
    whole, spells = (fs.fit_target(BOTH, one, **exact) for one in (rows, fs.Table(split(rows), id="id")))
    found = [whole.performance(one).loc["target"] for one in (rows, fs.Table(split(rows), id="id"))]
    assert found[1]["estimate"] == pytest.approx(found[0]["estimate"], abs=1e-9)
    assert found[1]["std_error"] == pytest.approx(found[0]["std_error"], rel=2e-3)
    for fit in (whole, spells):
        table = fit.describe_sites().iloc[:, 0]
        counts = [table[f"status = {kind}", "count"] for kind in ("censored", "event", "competing")]
        assert counts == np.bincount(rows["status"]).tolist()
        assert table["time - entry", "median"] == pytest.approx(
            (rows["time"] - rows["entry"]).median(), abs=1e-3
        )
    assert spells.broadcast.version == 3

    two = split(rows.assign(c=rows.index < 2))
    with pytest.raises(fs.FedstanError, match="min_cell"):
        fs.respond(
            whole.broadcast, fs.Table(two.astype({"c": float}), id="id"), site="six rows of two people"
        )


def test_a_source_with_two_competing_events_says_nothing_of_them():
    rows = followed(np.random.default_rng(0), 400, late=True)
    broadcast = fs.fit_target(BOTH, rows, **QUICK).broadcast
    rows.loc[rows.index[rows["status"] == 2][2:], "status"] = 0
    with pytest.raises(fs.FedstanError, match=r"a competing cause \(2\)"):
        fs.respond(broadcast, rows, site="few")


@pytest.mark.filterwarnings("error::fedstan.FedstanWarning")
def test_a_few_who_enter_long_after_the_rest_are_not_taken_for_errors():
    rows = followed(np.random.default_rng(0), 400)
    rows["entry"] = 0.8 * (rows["time"] > 2) + rows.index / 1e6 * (rows["time"] > 1)
    rows.loc[rows.index[rows["time"] > 2][6:], "entry"] = 0
    assert fs.check(fs.fit_target(BOTH, rows, **QUICK).broadcast, rows).empty


def test_codes_are_not_read_as_rs_one_and_two():
    rows = followed(np.random.default_rng(0), 400, late=True)
    swapped = rows.assign(status=rows["status"].map({0: 0, 1: 7, 2: 1}))
    fit = fs.fit_target(fs.Rank(BOTH.formula, scale="unit", cause=7), swapped, **QUICK)
    np.testing.assert_allclose(fit.params, fs.fit_target(BOTH, rows, **QUICK).params)
    with pytest.warns(fs.FedstanWarning, match="holds no 0"):
        fs.respond(fit.broadcast, swapped[swapped["status"] > 0], site="all ended")


@pytest.mark.parametrize(
    ("model", "change", "message"),
    [
        (
            BOTH,
            lambda r: r.assign(time=r["time"].mask(r.index == 4, 0), entry=r["entry"] + 1e-9),
            "before the entry.*row 5",
        ),
        (BOTH, lambda r: r.assign(time=r["time"].mask(r.index < 2, r["entry"])), "equal to it in 2"),
        (BOTH, lambda r: r.assign(status=r["status"] * 2), "No row has cause=1"),
        (BOTH, lambda r: r.assign(status=r["status"].mask(r.index < 3, -9)), "'-9' in 3 of its rows"),
        (
            BOTH,
            lambda r: r.assign(status=r["status"].map({0: "alive", 1: "cancer", 2: "other"})),
            "Give each a code",
        ),
        (LATE, lambda r: r, "names its code in cause="),
        (
            BOTH,
            lambda r: fs.Table(pd.concat([s := split(r), s[:1]]), id="id"),
            r"1 of the IDs \('0'\), spells overlap",
        ),
        (
            BOTH,
            lambda r: fs.Table(split(r).assign(status=np.arange(900) % 3), id="id"),
            "a spell follows an event",
        ),
        (
            BOTH,
            lambda r: fs.Table(split(r).assign(g=np.arange(900) // 9), id="id", cluster_by="g"),
            "two clusters",
        ),
        (
            BOTH,
            lambda r: r.assign(entry=r["entry"] + 9 * (r.index > 3), time=r["time"] + 9 * (r.index > 3)),
            "Start follow-up after",
        ),
        (fs.Rank("Surv(time, status == 1) ~ a + b"), lambda r: fs.Table(split(r), id="id"), "duplicate IDs"),
    ],
)
def test_faulty_rows_are_named(model, change, message):
    with pytest.raises(fs.FedstanError, match=message):
        fs.fit_target(model, change(followed(np.random.default_rng(0), 300, late=True)), **QUICK)


@pytest.mark.parametrize(
    ("formula", "cause"), [("y ~ a + b", 1), ("Surv(t, s == 1) ~ a + b", 1), ("Surv(t, s) ~ a + b", 0)]
)
def test_a_cause_needs_a_column_of_codes(formula, cause):
    with pytest.raises(fs.FedstanError, match="cause"):
        fs.Rank(formula, cause=cause)
