"""Censored times and strata, against survival on its own clinical data, and against a known truth."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from simulated import SLOPES, ask_r

import fedstan as fs


@pytest.fixture(scope="module")
def breast():
    """The Rotterdam tumour bank, as the survival package ships it. Times in months are heavily tied."""
    rows = pd.DataFrame(
        ask_r("survival::rotterdam[c('dtime', 'death', 'age', 'nodes', 'pgr', 'grade', 'year')]")
    )
    rng = np.random.default_rng(0)
    return rows.assign(
        months=rows["dtime"] // 30, w=rng.uniform(0.5, 2, len(rows)), family=rng.integers(900, size=len(rows))
    )


RIGHT = "age + log1p(nodes) + log1p(pgr)"


@pytest.mark.parametrize(
    ("strata", "horizon", "stated", "arguments"),
    [
        ("", None, {}, ""),
        ("", 60, {}, ", timewt = 'n/G2', ymax = 60"),
        (" + strata(grade)", None, {}, ""),
        ("", None, {"weights": "w"}, ", weights = w"),
        ("", None, {"cluster_by": "family"}, ", cluster = family"),
    ],
)
def test_the_c_index_and_its_error_are_survivals(breast, strata, horizon, stated, arguments):
    table = fs.Table(breast, **stated)
    fit = fs.fit_target(fs.Rank(f"Surv(months, death) ~ {RIGHT}{strata}", horizon=horizon), table, seed=1)
    theirs = ask_r(
        f"""library(survival)
        found <- concordance(Surv(months, death) ~ score{strata}, d, reverse = TRUE{arguments})
        cox <- predict(coxph(Surv(months, death) ~ {RIGHT}{strata}, d))
        of_cox <- concordance(Surv(months, death) ~ cox{strata}, d, reverse = TRUE{arguments})
        c(found$concordance, sqrt(found$var), of_cox$concordance)""",
        d=breast.assign(score=fit.predict(breast)),
    )
    ours = fit.performance(table).loc["target"]
    assert ours["estimate"] == pytest.approx(theirs[0], abs=1e-9)
    assert ours["std_error"] == pytest.approx(theirs[1], rel=2e-3)
    assert ours["estimate"] > theirs[2] - 2e-4  # it is at least as concordant as Cox's score
    assert 0 < ours["estimate"] - fit.performance().loc["target", "estimate"] < 0.003


def timed(rng, n, censoring):
    x = rng.normal(size=(n, 3))
    time, leaving = rng.exponential(size=n) / np.exp(x @ SLOPES), rng.exponential(censoring, n)
    return pd.DataFrame(x, columns=list("abc")).assign(time=np.minimum(time, leaving), event=time <= leaving)


TIMED = fs.Rank("Surv(time, event) ~ a + b + c", scale="unit")


@pytest.mark.parametrize("sampler", ["stan", "metropolis"])
def test_sites_that_censor_differently_estimate_one_score(sampler):
    rng = np.random.default_rng(0)
    sources = {"long": timed(rng, 4000, 10), "short": timed(rng, 4000, 0.2)}
    table = fs.federate(TIMED, timed(rng, 600, 1), sources, seed=1, sampler=sampler, borrow="all").summary()
    assert table["std_error"].max() < 0.025
    assert np.abs((table["estimate"] - SLOPES / np.linalg.norm(SLOPES)) / table["std_error"]).max() < 3


def test_strata_remove_a_confounding_centre_whose_names_stay_home():
    rng = np.random.default_rng(0)
    centre, x = rng.integers(4, size=4000), rng.normal(size=(4000, 3))
    x[:, 0] -= centre
    rows = pd.DataFrame(x, columns=list("abc")).assign(
        y=rng.random(4000) < expit(x @ SLOPES + 1.5 * centre - 1),
        centre=np.char.add("secret", centre.astype(str)),
    )
    within, across = (
        fs.fit_target(fs.Rank(f"y ~ a + b + c{more}", scale="unit"), rows, seed=1)
        for more in (" + strata(centre)", "")
    )
    errors = [
        np.abs((f.params - SLOPES / np.linalg.norm(SLOPES)) / f.summary()["std_error"]).max()
        for f in (within, across)
    ]
    assert errors[0] < 3 < 10 < errors[1]
    assert "secret" not in within.broadcast.model_dump_json()
    assert within.predict(rows[["a", "b", "c"]]).notna().all()
    with pytest.raises(fs.FedstanError, match="'b' is constant within each stratum"):
        fs.fit_target(fs.Rank("y ~ a + b + c + strata(centre)"), rows.assign(b=centre * 0.3))
    reply = fs.respond(within.broadcast, rows.assign(b=centre * 0.3), site="flat")
    assert reply.summary.uninformed == ("b",)


def test_a_status_of_1_and_2_is_read_as_r_does_and_said():
    rows = timed(np.random.default_rng(0), 300, 1)
    with pytest.warns(fs.FedstanWarning, match="2 was taken as the event"):
        coded = fs.fit_target(TIMED, rows.assign(event=rows["event"] + 1), seed=1)
    pd.testing.assert_series_equal(coded.params, fs.fit_target(TIMED, rows, seed=1).params)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"event": np.arange(300) % 3}, "holds '0', '1', '2'"),
        ({"time": -1.0}, "negative"),
        ({"event": 0}, "Too few events"),
    ],
)
def test_bad_times_are_refused(changes, message):
    with pytest.raises(fs.FedstanError, match=message):
        fs.fit_target(TIMED, timed(np.random.default_rng(0), 300, 1).assign(**changes))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: fs.Quantile("Surv(t, e) ~ a"), "Only the rank model"),
        (lambda: fs.Quantile("y ~ a + strata(g)"), "Only the rank model"),
        (lambda: fs.Rank("y ~ a + b", horizon=5), "needs a censored outcome"),
        (lambda: fs.Rank("y ~ a + b + offset(c)"), "no offset"),
        (lambda: fs.Rank("y ~ a + b:strata(g)"), "interaction"),
        (lambda: fs.Rank("Surv(t, e) ~ a + t"), "also a predictor"),
        (lambda: fs.Rank("Surv(r, s, t, e) ~ a + b"), r"write Surv\(time, event\)"),
        (lambda: fs.Rank("y ~ a + cut(b, 3)"), "three or more breaks"),
    ],
)
def test_a_model_that_cannot_be_meant_is_refused(make, message):
    with pytest.raises(fs.FedstanError, match=message):
        make()
