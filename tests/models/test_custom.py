"""The user's own objective."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from pandas.testing import assert_frame_equal
from simulated import QUANTILE, SLOPES, TRUTH, absolute, site, study

import fedstan as fs
from fedstan.formulas.encode import code_target
from fedstan.models.custom.objective import choose_subsets
from fedstan.models.families import freeze

FAST = {"seed": 1, "sampler": "metropolis"}


def wilcoxon(theta, x, y):
    first, second = y - x @ theta
    return np.abs(first - second)


def powell(theta, x, y, extra):
    return np.abs(y - np.maximum(extra[:, 0], x @ theta))


def spread_of_three(theta, x, y):
    return np.ptp(y - x @ theta, axis=0)


POWELL_STAN = """
real objective(vector theta, matrix x, vector y, matrix extra) {
  vector[rows(x)] fitted = x * theta;
  real total = 0;
  for (i in 1:rows(x)) {
    real residual = y[i] - fmax(extra[i, 1], fitted[i]);
    total += fmax(residual, -residual);
  }
  return total / rows(x);
}
"""
MEDIAN = fs.Custom("y ~ a + b + c", absolute, name="median")
WILCOXON = fs.Custom("y ~ a + b + c", wilcoxon, name="wilcoxon", degree=2, intercept=False, subsets=5000)


def test_the_check_loss_as_a_custom_objective_matches_the_built_in_model():
    ours, built_in = (fs.federate(model, *study(QUANTILE, n=1000), **FAST) for model in (MEDIAN, QUANTILE))
    errors = built_in.summary()["std_error"]
    assert np.all(np.abs(ours.params - built_in.params) < 0.5 * errors)
    np.testing.assert_allclose(ours.summary()["std_error"], errors, rtol=0.15)
    assert ours.sites.loc["unlike", "weight"] == 0


def test_wilcoxon_regression_has_its_known_standard_error_and_ignores_row_order():
    """For normal errors its variance is pi / 3 times that of least squares.

    Averaging only 40 pairs for each row adds 5 / 40 to the estimate of it: a pair's score has six times the
    variance of its projection.
    """
    data = site(QUANTILE, np.random.default_rng(0), 1000)
    table = fs.fit_target(WILCOXON, data, **FAST).summary()
    np.testing.assert_allclose(table["std_error"], np.sqrt(np.pi / 3 * (1 + 5 / 40) / 1000), rtol=0.2)
    assert np.all(np.abs(table["estimate"] - SLOPES) < 4 * table["std_error"])
    assert_frame_equal(fs.fit_target(WILCOXON, data.sample(frac=1, random_state=0), **FAST).summary(), table)


def test_powells_estimator_in_stan_undoes_censoring_and_a_wrong_stan_function_is_caught():
    data, sources = study(QUANTILE)
    censored = {
        name: f.assign(y=f["y"].clip(lower=1.5), floor=1.5) for name, f in {"own": data, **sources}.items()
    }
    own = censored.pop("own")
    model = fs.Custom("y ~ a + b + c", powell, name="powell", extra=["floor"], stan=POWELL_STAN)
    table = fs.federate(model, own, censored, seed=1).summary()
    assert np.all(np.abs(table["estimate"] - TRUTH[QUANTILE]) < 4 * table["std_error"])
    assert table["std_error"].max() < 0.06
    with pytest.raises(fs.FedstanError, match="not the same objective"):
        fs.fit_target(replace(model, function=lambda *rows: powell(*rows) / 2), own, seed=1)


def test_degree_three_contributions_equal_a_loop_over_triples():
    data = site(QUANTILE, np.random.default_rng(0), 20)
    model = replace(WILCOXON, function=spread_of_three, degree=3)
    family, _, design = freeze(model, data)
    residual = design.y - design.x @ SLOPES
    triples = list(itertools.combinations(range(20), 3))
    expected = [np.mean([np.ptp(residual[list(t)]) for t in triples if i in t]) for i in range(20)]
    np.testing.assert_allclose(family.objective(design, model, sampled=True).contributions(SLOPES), expected)


def test_an_incomplete_design_is_balanced_and_repeats_no_row_in_a_subset():
    _, design = code_target("y ~ a", site(QUANTILE, np.random.default_rng(0), 100), outcome="numeric")
    members = choose_subsets(design, 3, 2000)
    assert members.shape == (3, 2000)
    assert set(np.bincount(members.ravel())) == {60}
    assert np.all(np.diff(np.sort(members, axis=0), axis=0) > 0)


def test_a_source_must_bring_the_same_function():
    data, sources = study(QUANTILE)
    broadcast = fs.fit_target(MEDIAN, data, **FAST).broadcast
    with pytest.raises(fs.FedstanError, match="Code never travels"):
        fs.respond(broadcast, sources["like"], site="like")
    squared = replace(MEDIAN, function=lambda *rows: absolute(*rows) ** 2)
    with pytest.raises(fs.FedstanError, match="gives other values"):
        fs.respond(broadcast, sources["like"], site="like", model=squared)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (MEDIAN, "no Stan function.*sampler='metropolis'"),
        (replace(MEDIAN, function=lambda *rows: absolute(*rows).mean()), "one loss for each row"),
        (replace(MEDIAN, function=lambda theta: theta), "raised TypeError"),
        (replace(MEDIAN, function=lambda theta, x, y: np.where(y > 3, np.nan, y)), "NaN or infinity"),
        (replace(MEDIAN, start=[1, 2]), "one number for each of Intercept, a, b, c"),
        (replace(WILCOXON, intercept=True), "does not depend on the coefficient of 'Intercept'"),
        (replace(WILCOXON, function=lambda theta, x, y: (y - x @ theta)[0] ** 2), "change places"),
    ],
)
def test_faulty_objectives_are_named(model, message):
    with pytest.raises(fs.FedstanError, match=message):
        fs.fit_target(model, study(QUANTILE)[0], seed=1)
