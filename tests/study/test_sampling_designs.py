"""Weights, clusters and strata, against quantreg and survey on NHANES, and against what must not change."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from simulated import QUANTILE, RANK, absolute, ask_r, both_models, site

import fedstan as fs
from fedstan.approximation import Quadratic
from fedstan.inference.calibrated import widened
from fedstan.inference.combination import Evidence, unpenalised


def quick(model, data, **options):
    return fs.fit_target(model, data, seed=1, sampler="metropolis", **options)


def families(model, seed=0, count=300, size=2):
    """Each row is repeated, so the rows are worth exactly as many as the families."""
    once = site(model, np.random.default_rng(seed), count)
    return once, once.assign(family=range(count)).loc[once.index.repeat(size)]


@pytest.fixture(scope="module")
def surveyed():
    """Real people, under a made-up design whose weights depend on the outcome."""
    people = fs.datasets.nhanes()[["waist", "age", "bmi", "hdl", "diabetes"]].dropna()
    people = people.sort_values("hdl", kind="stable")
    rng, n = np.random.default_rng(0), len(people)
    cluster = (
        (np.arange(n) + rng.normal(0, n / 3, n)).argsort(kind="stable").argsort(kind="stable") * 120 // n
    )
    weights = rng.uniform(0.5, 1.5, n) * (1 + 2 * (people["waist"] > 100))
    return people.assign(w=weights, psu=cluster // 40, stratum=cluster % 40)


def test_a_weighted_quantile_is_quantregs_and_its_errors_are_surveys(surveyed):
    model = fs.Quantile("waist ~ age + bmi + hdl", tau=0.6)
    ours = quick(model, fs.Table(surveyed, weights="w", cluster_by="psu", stratify_by="stratum")).summary()
    theirs = ask_r(
        """set.seed(1)
        design <- survey::svydesign(~psu, strata = ~stratum, weights = ~w, data = d, nest = TRUE)
        fit <- function(w, data) coef(quantreg::rq(waist ~ age + bmi + hdl, 0.6, data, weights = w, method = "fn"))
        found <- survey::withReplicates(survey::as.svrepdesign(design, "subbootstrap", replicates = 300),
          function(weights, data) fit(weights, transform(data, w = weights)))
        list(estimate = unname(coef(found)), error = unname(survey::SE(found)), df = survey::degf(design))""",
        d=surveyed,
    )
    assert np.abs((ours["estimate"] - theirs["estimate"]) / ours["std_error"]).max() < 0.4
    np.testing.assert_allclose(ours["std_error"], theirs["error"], rtol=0.2)
    unweighted = quick(model, surveyed).params
    assert np.abs((unweighted - theirs["estimate"]) / ours["std_error"]).max() > 2


def test_a_smooth_objective_has_surveys_linearised_errors(surveyed):
    model = fs.Custom("waist ~ age + hdl", lambda theta, x, y: (y - x @ theta) ** 2, name="squares")
    ours = quick(model, fs.Table(surveyed, weights="w", cluster_by="psu", stratify_by="stratum"))
    theirs = ask_r(
        """design <- survey::svydesign(~psu, strata = ~stratum, weights = ~w, data = d, nest = TRUE)
        unname(coef(summary(survey::svyglm(waist ~ age + hdl, design)))[, 1:2])""",
        d=surveyed,
    )
    estimate, error = np.transpose(theirs)
    assert np.abs((ours.params - estimate) / error).max() < 0.15
    # Ours allow for leverage too. Over 16 such designs that made them from 0 to 7% larger, and never smaller.
    assert (ours.summary()["std_error"] / error).between(0.97, 1.12).all()


@pytest.mark.parametrize(**both_models)
def test_equal_weights_clusters_of_one_and_the_scale_of_weights_change_nothing(model):
    rng = np.random.default_rng(0)
    rows = site(model, rng, 400).assign(same=7.0, own=range(400), w=rng.uniform(1, 3, 400), one="all")
    plain = quick(model, rows)
    stated = fs.Table(rows, weights="same", cluster_by="own", stratify_by="one")
    assert quick(model, stated).broadcast == plain.broadcast
    assert fs.respond(plain.broadcast, stated, site="s") == fs.respond(plain.broadcast, rows, site="s")
    weighted = [quick(model, fs.Table(rows.assign(w=rows["w"] * times), weights="w")) for times in (1, 1e-7)]
    pd.testing.assert_frame_equal(weighted[0].summary(), weighted[1].summary(), rtol=1e-6)
    assert not weighted[0].params.equals(plain.params)


@pytest.mark.parametrize("sampler", ["stan", "metropolis"])
@pytest.mark.parametrize(**both_models)
def test_repeating_each_row_within_its_cluster_adds_no_precision(model, sampler):
    once, repeated = families(model, count=1500, size=4)
    alone, clustered, naive = (
        fs.fit_target(model, data, seed=1, sampler=sampler).summary()["std_error"]
        for data in (once, fs.Table(repeated, cluster_by="family"), repeated)
    )
    np.testing.assert_allclose(clustered, alone, rtol=0.2)
    np.testing.assert_allclose(naive, clustered / 2, rtol=0.05)


@pytest.mark.parametrize("borrow", ["adaptive", "partial", "all"])
def test_few_clusters_give_students_intervals_and_a_large_source_relieves_them(borrow):
    rng = np.random.default_rng(0)
    target = fs.Table(site(QUANTILE, rng, 480).assign(ward=np.arange(480) % 16), cluster_by="ward")
    model = fs.Quantile("y ~ a + b + c", site_specific=["Intercept"])
    fit = fs.federate(model, target, {"large": site(QUANTILE, rng, 20_000)}, seed=1, borrow=borrow)

    def arms(table):
        return (table["conf_high"] - table["conf_low"]) / 2 / table["std_error"]

    np.testing.assert_allclose(arms(fit.target.summary()), 2.13145, rtol=1e-5)  # t on 15 degrees of freedom
    assert arms(fit.summary())["Intercept"] > 2.1
    # The lasso gives the source a weight that falls with its chance distance from the target.
    assert borrow == "partial" or arms(fit.summary())["a"] < (2.0 if borrow == "all" else 2.1)
    robust, own = fit.summary(interval="robust"), fit.target.summary()
    np.testing.assert_allclose(
        robust.loc["Intercept", "conf_low"], own.loc["Intercept", "conf_low"], rtol=1e-4
    )
    assert "16 clusters" in repr(fit)


@pytest.mark.parametrize(
    ("sites", "terms", "freedom"), [(4, 6, 12), (10, 6, 12), (2, 4, 8), (4, 12, 16), (4, 1, 6)]
)
def test_weights_from_few_clusters_do_not_understate_the_combined_variance(sites, terms, freedom):
    """Each site's true covariance is the identity, and it reports a Wishart's estimate of that."""
    rng, reported, actual = np.random.default_rng(0), 0.0, 0.0
    plan = SimpleNamespace(family=SimpleNamespace(sandwich_noise=lambda n, d: 0.0))
    for _ in range(600):
        own, *others = every = [
            Quadratic(1, np.zeros(terms), np.eye(terms), totals.T @ totals / freedom, freedom=freedom)
            for totals in rng.normal(size=(sites, freedom, terms))
        ]
        combined = widened(unpenalised(own, [Evidence.of(one, 0) for one in others], terms), every, plan)
        reported += np.trace(combined.covariance)
        actual += np.sum(combined.weights**2) + np.sum((np.eye(terms) - combined.weights.sum(axis=0)) ** 2)
    assert np.sqrt(reported / actual) == pytest.approx(1, abs=0.12)


def test_a_weighted_custom_objective_is_sampled_in_stan():
    rng = np.random.default_rng(0)
    rows = site(QUANTILE, rng, 150)
    table = fs.Table(rows.assign(w=1 + 3.0 * (rows["y"] > 2)), weights="w")
    stan = """real objective(vector theta, matrix x, vector y, matrix extra) {
      real total = 0;
      for (i in 1:rows(x)) total += sqrt(square(y[i] - x[i] * theta) + 1e-30) / 2;
      return total / rows(x);
    }"""
    custom = fs.fit_target(fs.Custom("y ~ a + b + c", absolute, name="absolute", stan=stan), table, seed=1)
    built_in = quick(QUANTILE, table).summary()
    assert np.abs((custom.params - built_in["estimate"]) / built_in["std_error"]).max() < 0.3


ROWS = site(QUANTILE, np.random.default_rng(0), 200).assign(
    w=1.0, g=np.arange(200) % 40, h=np.arange(200) % 2
)
FIRST = ROWS.index == 0


@pytest.mark.parametrize(
    ("changes", "stated", "message"),
    [
        ({"w": np.where(FIRST, np.nan, 2)}, {"weights": "w"}, "'w', which weights= names, is missing in 1 "),
        ({"w": np.where(FIRST, -1, 2)}, {"weights": "w"}, "'w' are negative or infinite in 1 "),
        ({"w": 0}, {"weights": "w"}, "'w' are all zero"),
        ({"w": np.where(FIRST, 500, 1)}, {"weights": "w"}, "a few rows dominate: the largest holds 72%"),
        ({"g": np.where(FIRST, np.nan, ROWS["g"])}, {"cluster_by": "g"}, "cluster_by= names, is missing"),
        ({"g": ROWS["g"] % 5}, {"cluster_by": "g"}, "Too few clusters: 5 "),
        ({"g": 1}, {"cluster_by": "g"}, "Too few clusters: 1 "),
        ({"g": ROWS["g"] % 10}, {"cluster_by": "g"}, "4 terms on 10 clusters"),
        (
            {"h": ROWS["g"].clip(upper=1) + 7},
            {"cluster_by": "g", "stratify_by": "h"},
            "stratum '7' has only one cluster",
        ),
        ({"c": 1.0 * (ROWS["g"] < 2)}, {"cluster_by": "g"}, r"needs 3 people in every group.*c = 1 \(2\)"),
        (
            {"c": 1.0 * (ROWS.index < 5), "w": np.where(FIRST, 4, np.where(ROWS.index < 5, 0.05, 1))},
            {"weights": "w"},
            r"c = 1 \(1\)",
        ),
        ({}, {"weights": "weight"}, "no column 'weight'"),
    ],
)
def test_a_bad_design_is_refused_with_its_cause(changes, stated, message):
    with pytest.raises(fs.FedstanError, match=message):
        quick(QUANTILE, fs.Table(ROWS.assign(**changes), **stated))


def test_rows_of_no_weight_are_left_out_and_a_dot_omits_the_designs_columns():
    spoiled = ROWS.assign(w=1.0 * (ROWS.index >= 40), a=ROWS["a"].where(ROWS.index >= 5))
    fit = quick(fs.Quantile("y ~ . - h"), fs.Table(spoiled, weights="w", cluster_by="g"))
    assert fit.broadcast.summary.rows.dropped == {"zero weight": 40}
    pd.testing.assert_series_equal(fit.params, quick(QUANTILE, fs.Table(ROWS[40:], cluster_by="g")).params)


def test_the_papers_algorithm_refuses_what_it_would_ignore():
    with pytest.raises(fs.FedstanError, match="independent rows"):
        quick(RANK, fs.Table(families(RANK)[1], cluster_by="family"), settings=fs.Settings.paper())


def test_an_offset_moves_the_outcome_and_the_prediction():
    shifted = quick(fs.Quantile("y ~ a + offset(b / 2) + offset(c)"), ROWS)
    by_hand = quick(fs.Quantile("I(y - b / 2 - c) ~ a"), ROWS)
    pd.testing.assert_frame_equal(shifted.summary(), by_hand.summary(), rtol=1e-6)
    np.testing.assert_allclose(
        shifted.predict(ROWS), by_hand.predict(ROWS) + ROWS["b"] / 2 + ROWS["c"], atol=1e-6
    )
    np.testing.assert_allclose(shifted.performance(ROWS), by_hand.performance(ROWS), rtol=1e-5)


def test_rows_outside_the_breaks_are_dropped_counted_and_said():
    with pytest.warns(fs.FedstanWarning, match="outside the breaks"):
        fit = quick(fs.Quantile("y ~ cut(a, [-1, 0, 1, Inf])"), ROWS)
    assert fit.broadcast.summary.rows.dropped == {"a: outside the breaks": (ROWS["a"] <= -1).sum()}
