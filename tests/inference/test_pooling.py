"""The hierarchical model's computation, against Stan and metafor."""

from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import norm
from simulated import ask_r

from fedstan.inference.pooling import Sites, _Chains, pool
from fedstan.results.mixture import Mixture
from fedstan.toolchain.chains import run_chains

TURN = np.array([[0.8, -0.6], [0.6, 0.8]])
SOURCES = {
    "one source": [[1.5, -1.0]],
    "spread out": [[1.5, -1.0], [-1.0, 0.5], [2.5, 2.0], [0.5, -2.5]],
    "some far off": [[0.9, -0.6], [1.1, -0.4], [0.8, -0.7], [12.0, 9.0], [6.0, 3.2]],
}


def sites(estimates):
    shape = np.array([[1.0, 0.4], [0.4, 0.7]])
    covariances = [np.eye(2), *(shape / (k + 1) for k in range(len(estimates)))]
    return Sites(np.array([[0, 0], *estimates]), np.array(covariances), TURN, 1.5, 6.0)


def interval(found):
    mean, root = found.means.mean(axis=0), np.linalg.cholesky(found.covariance)
    return np.array(Mixture.standardised(found.means, found.covariances).ends(mean, root, 0.95)[:2])


@pytest.mark.parametrize("case", SOURCES)
def test_the_posterior_is_that_of_the_same_model_in_stan(case):
    """In target standard errors. Stan's own 2.5% points have a Monte Carlo error of about 0.03."""
    given = sites(SOURCES[case])
    data = {"K": len(given.estimates), "y": given.estimates, "V": given.covariances}
    data |= {"axes": given.axes, "scale": given.scale, "far": given.far}
    program = Path(__file__).with_name("hierarchy.stan").read_text()
    options = {"draws": 8000, "warmup": 200, "step_size": 0.15, "max_depth": 5, "seed": 1}
    draws = run_chains(program, data, inits=np.zeros((2, 8)), **options)[0].reshape(-1, 8)
    found = pool(given)
    np.testing.assert_allclose(found.means.mean(axis=0), draws[:, :2].mean(axis=0), atol=0.06)
    np.testing.assert_allclose(interval(found), np.quantile(draws[:, :2], [0.025, 0.975], axis=0), atol=0.15)
    spreads = np.exp(np.median(draws[:, 4:5] + draws[:, 5:7], axis=0))
    np.testing.assert_allclose(np.median(found.spreads, axis=0), spreads, rtol=0.15)


@pytest.mark.parametrize("spread", [0.1, 0.7, 3.0])
def test_at_a_fixed_spread_the_target_is_shrunk_as_by_metafor(spread):
    y, v = np.array([0, 1.2, -0.4, 2.0]), np.array([1, 0.3, 2.0, 0.05])
    chains = _Chains(Sites(y[:, None], v[:, None, None], np.eye(1), 1.0, far=1e6), 1)
    chains.log_common[:] = np.log(spread)
    chains.refresh()
    mean, variance, _ = chains.target()
    code = "b <- metafor::blup(metafor::rma(y, v, tau2 = s^2)); c(b$pred[1], b$se[1]^2)"
    np.testing.assert_allclose([mean.item(), variance.item()], ask_r(code, y=y, v=v, s=spread), rtol=1e-7)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.lists(st.tuples(*[st.floats(-1e3, 1e3)] * 2), min_size=1, max_size=6))
def test_the_mean_is_the_weighted_sum_and_the_interval_holds_it(estimates):
    given = sites(estimates)
    found = pool(given)
    mean, (low, high) = found.means.mean(axis=0), interval(found)
    np.testing.assert_allclose(np.einsum("kij,kj->i", found.weights, given.estimates), mean, atol=1e-6)
    assert np.all((low < mean) & (mean < high))


def test_a_mixture_has_the_quantiles_of_its_definition():
    means, spreads = np.array([-1.0, 0.2, 3.0]), np.array([0.3, 1.0, 0.6])
    whole = np.sqrt(np.mean(spreads**2) + means.var())
    mixture = Mixture.standardised(means[:, None], spreads[:, None, None] ** 2)
    low, high, p_value = mixture.ends(np.array([means.mean()]), np.array([[whole]]), 0.9)
    below = [norm.cdf(at, means, spreads).mean() for at in (low, high, 0)]
    np.testing.assert_allclose(below, [0.05, 0.95, p_value[0] / 2], atol=1e-5)
