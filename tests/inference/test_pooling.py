"""The hierarchical model: its computation against enumeration and metafor, and what each of its constants is for."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from reference.pooling import posterior
from scipy.optimize import brentq
from scipy.special import ndtr
from scipy.stats import norm
from simulated import ask_r

from fedstan.approximation import Quadratic
from fedstan.inference import partial, pooling
from fedstan.inference.combination import Evidence
from fedstan.inference.pooling import Sites, given_kind, pool
from fedstan.results.mixture import Mixture

ROWS, TURN = 500, np.array([[0.8, -0.6], [0.6, 0.8]])
SOURCES = {
    "one source": [[1.5, -1.0]],
    "two kinds": [[0.9, -0.6], [5.0, 4.0], [5.2, 3.7]],
    "odd one out": [[2.0, 1.5], [2.2, 1.4], [1.9, 1.6]],
    "one far off": [[0.9, -0.6], [12.0, 9.0]],
}


def sites(estimates):
    shape = np.array([[1.0, 0.4], [0.4, 0.7]])
    covariances = [np.eye(2), *(shape / (3 * k + 1) for k in range(len(estimates)))]
    return Sites(np.array([[0, 0], *estimates]), np.array(covariances), TURN, 0.07, np.sqrt(ROWS))


def interval(found):
    mean, root = found.means.mean(axis=0), np.linalg.cholesky(found.covariance)
    return np.array(Mixture.standardised(found.means, found.covariances).ends(mean, root, 0.95)[:2])


@pytest.mark.parametrize("case", SOURCES)
def test_the_posterior_is_that_of_every_partition_enumerated(case, monkeypatch):
    """In target standard errors. Longer chains must come closer, so what is left is Monte Carlo error."""
    given = sites(SOURCES[case])
    weights, means, covariances, same_kind = posterior(
        given.estimates, given.covariances, TURN, 0.07, ROWS, 8000, np.random.default_rng(0)
    )

    def quantile(p, j):
        return brentq(lambda x: weights @ ndtr((x - means[:, j]) / covariances[:, j, j] ** 0.5) - p, -9, 9)

    ends = [[quantile(p, j) for j in range(2)] for p in (0.025, 0.975)]
    for sweeps, error, of_chance in (pooling._SWEEPS, 0.15, 0.25), (400, 0.06, 0.06):
        monkeypatch.setattr(pooling, "_SWEEPS", sweeps)
        found = pool(given)
        np.testing.assert_allclose(found.means.mean(axis=0), weights @ means, atol=error)
        np.testing.assert_allclose(interval(found), ends, atol=error)
        np.testing.assert_allclose(found.same_kind, weights @ same_kind, atol=of_chance)


@pytest.mark.parametrize("spread", [0.1, 0.7, 3.0])
def test_at_a_fixed_spread_the_target_is_shrunk_as_by_metafor(spread):
    y, v = np.array([0, 1.2, -0.4, 2.0]), np.array([1, 0.3, 2.0, 0.05])
    mean, variance, _ = given_kind(
        y[:, None], 1 / (v + spread**2).reshape(1, -1, 1, 1), np.ones((1, 4), bool)
    )
    code = "b <- metafor::blup(metafor::rma(y, v, tau2 = s^2)); c(b$pred[1], b$se[1]^2)"
    np.testing.assert_allclose([mean.item(), variance.item()], ask_r(code, y=y, v=v, s=spread), rtol=1e-7)


def noise(count, q=6):
    """Standard normal errors whose columns have exactly the mean and variance that they should."""
    drawn = np.random.default_rng(0).standard_normal((count, q))
    return (drawn - drawn.mean(axis=0)) / drawn.std(axis=0, ddof=1)


def pooled(estimates, variance, scale=None):
    """The posterior mean and standard deviation of each term, for sources that each claim this variance."""
    eye = np.eye(estimates.shape[1])
    target = Quadratic(ROWS, np.zeros(len(eye)), eye, ROWS * eye)
    sources = [Evidence(one, variance * eye, eye) for one in estimates]
    found = pool(partial.hierarchy(target, sources, eye, scale))
    return found.means.mean(axis=0), np.sqrt(np.diag(found.covariance))


def two_kinds_lend_as_if_told():
    estimates = 0.5 * noise(7) + 3 * (np.arange(7) >= 3)[:, None]
    return pooled(estimates, 0.1)[1].mean() < 1.1 * pooled(estimates[:3], 0.1)[1].mean()


def a_term_that_differs_leaves_the_others_to_be_borrowed():
    return pooled(noise(6) * [8, 0.3, 0.3, 0.3, 0.3, 0.3], 0.1)[1][1:].max() < 0.4


def a_target_off_in_every_term_is_covered():
    mean, error = pooled(0.3 * noise(4) + 1.7, 0.1)
    return (mean < 1.2 * error).all()


def a_wild_source_changes_nothing():
    near = 0.3 * noise(4)
    return pooled(np.vstack([near, np.full(6, 300)]), 0.1)[1].mean() < 1.1 * pooled(near, 0.1)[1].mean()


def a_small_spread_among_large_sources_is_counted():
    """Knowing the spread, 0.4, and the mean, the posterior's standard deviation would be 0.37."""
    return abs(pooled(0.41 * noise(12), 0.01)[1].mean() - 0.37) < 0.06


def a_spread_is_seen_behind_sandwiches_that_err_wide():
    """The sources claim a variance of 1 and have 0.85. Knowing the spread, 0.5, the answer would be 0.45."""
    return pooled(np.sqrt(0.85 + 0.25) * noise(30), 1.0)[1].mean() == pytest.approx(0.45, rel=0.15)


@pytest.mark.parametrize(
    ("holds", "owner", "constant", "off"),
    [
        (two_kinds_lend_as_if_told, pooling, "_CONCENTRATION", 1e-300),
        (a_term_that_differs_leaves_the_others_to_be_borrowed, pooling, "_DEPARTING", 1e-12),
        (a_target_off_in_every_term_is_covered, pooling, "_FAR", 100.0),
        (a_wild_source_changes_nothing, pooling, "_FREEDOM", 1e6),
        (a_small_spread_among_large_sources_is_counted, partial, "PRIOR_SCALE", 1e-6),
        (a_spread_is_seen_behind_sandwiches_that_err_wide, partial, "_OF_THE_SANDWICH", 1.0),
    ],
)
def test_each_constant_earns_its_place(holds, owner, constant, off, monkeypatch):
    assert holds()
    monkeypatch.setattr(owner, constant, off)
    assert not holds()


def test_three_kinds_are_told_apart_in_twenty_terms():
    kind = np.arange(9) % 3
    estimates = 0.5 * noise(9, 20) + np.array([0, 3, -3])[kind, None]
    covariances = np.eye(20) * np.array([1, *[0.1] * 8])[:, None, None]
    found = pool(Sites(estimates - estimates[0], covariances, np.eye(20), 0.07, np.sqrt(ROWS)))
    np.testing.assert_allclose(found.same_kind, kind == 0, atol=0.05)


@settings(max_examples=8)
@given(st.lists(st.tuples(*[st.floats(-1e3, 1e3) | st.just(1e60)] * 2), min_size=1, max_size=6))
def test_the_mean_is_the_weighted_sum_and_the_interval_holds_it(estimates):
    given = sites(estimates)
    found = pool(given)
    mean, (low, high) = found.means.mean(axis=0), interval(found)
    np.testing.assert_allclose(np.einsum("kij,kj->i", found.weights, given.estimates), mean, atol=1e-6)
    assert np.all((low < mean) & (mean < high))


def test_an_absurdly_distant_source_leaves_the_target_where_it_is():
    """With a slab as wide as its distance, such a source is sometimes of the target's kind."""
    found = pool(sites([(191.0, 0.0), (0.0, 1e60)]))
    assert np.abs(found.means.mean(axis=0)).max() < 0.1
    assert np.abs(interval(found)).max() < 2.1


def test_a_mixture_has_the_quantiles_of_its_definition():
    means, spreads = np.array([-1.0, 0.2, 3.0]), np.array([0.3, 1.0, 0.6])
    whole = np.sqrt(np.mean(spreads**2) + means.var())
    mixture = Mixture.standardised(means[:, None], spreads[:, None, None] ** 2)
    low, high, p_value = mixture.ends(np.array([means.mean()]), np.array([[whole]]), 0.9)
    below = [norm.cdf(at, means, spreads).mean() for at in (low, high, 0)]
    np.testing.assert_allclose(below, [0.05, 0.95, p_value[0] / 2], atol=1e-5)
