"""The fast code against the slow versions that were written from docs/mathematics/."""

from types import SimpleNamespace

import numpy as np
import pytest
from brute_force import rank_objective
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from reference import combining, custom, quantile, rank

import fedstan as fs
from fedstan.approximation import Chart, Points, Quadratic
from fedstan.approximation.regression import fit_values
from fedstan.inference.calibrated import adaptive
from fedstan.inference.combination import Evidence, Penalty
from fedstan.inference.intervals import robust_interval
from fedstan.models.quantile import optimum
from fedstan.models.quantile.objective import CheckLoss

quick = settings(max_examples=8)
seeds = st.integers(0, 10**6)


def fitted(objective):
    found = objective.optimum(None)
    return found.chart.centre, found.chart.basis @ found.quadratic().covariance @ found.chart.basis.T


def assert_agree(ours, theirs, within):
    """In standard errors."""
    errors = np.sqrt(np.diag(theirs[1]))
    assert_allclose((ours[0] - theirs[0]) / errors, 0, atol=within)
    assert_allclose((ours[1] - theirs[1]) / np.outer(errors, errors), 0, atol=within)


@quick
@given(seeds, st.sampled_from([0.2, 0.5, 0.9]))
def test_the_quantile_estimate_is_the_pages_once_its_iteration_has_settled(seed, tau):
    rng = np.random.default_rng(seed)
    x = np.column_stack([np.ones(600), rng.normal(size=600), rng.random(600) < 0.3])
    y = x @ [1, 2, -1] + np.exp(0.3 * x[:, 1]) * rng.gamma(3, size=600)
    theirs = quantile.estimate(x, y, tau)
    assert_allclose((fitted(CheckLoss(x, y, tau))[0] - theirs[0]) / np.sqrt(np.diag(theirs[1])), 0, atol=0.2)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(optimum, "_SETTLED", 1.0)
        patch.setattr(optimum, "_RESCALINGS", 40)
        assert_agree(fitted(CheckLoss(x, y, tau)), theirs, 0.002)


@quick
@given(seeds, st.sampled_from([2, 4]), st.sampled_from([0.5, 3.0]), st.sampled_from([300, 5]))
def test_the_rank_estimate_is_the_pages(seed, levels, step, size):
    rng = np.random.default_rng(seed)
    x = np.column_stack([rng.normal(size=(300, 3)), rng.random(300) < 0.5])
    y = np.digitize(
        x @ [0.8, -0.4, 0, step] - step / 2 + rng.logistic(size=300), [0, -1, -2][: levels - 1][::-1]
    )
    strata = np.arange(300) // size
    objective = rank_objective(x, y, strata=strata if strata.any() else None)
    simple, root = objective.start
    assert_agree(fitted(objective), rank.estimate(x, y, simple, root @ root.T, strata), 1e-6)
    if levels == 2 and not strata.any():
        assert_allclose(np.linalg.solve(root, simple - rank.simple_fit(x, y)), 0, atol=0.05)


@quick
@given(seeds)
def test_the_adaptive_combination_is_the_pages(seed):
    rng, n = np.random.default_rng(seed), 400
    v, m = ([np.cov(rng.normal(size=(3, 30))) / size for size in (1, 1, 3, 0.5, 2)] for _ in "vm")
    y = [
        rng.multivariate_normal(np.full(3, shift), one) for one, shift in zip(v, (0, 0, 0, 1, 4), strict=True)
    ]
    y = [one - y[0] for one in y]
    target = Quadratic(n, y[0], np.eye(3), n * v[0], information=np.linalg.inv(m[0]))
    sources = [Evidence(y[k], v[k], np.eye(3), m[k]) for k in range(1, 5)]
    ours, _ = adaptive(target, sources, Penalty(True, None), SimpleNamespace(settings=fs.Settings(), seed=1))
    assert_agree((ours.z, ours.covariance), combining.adaptive(y, v, m, n), 0.005)


@quick
@given(seeds)
def test_a_custom_objectives_regressions_are_the_pages(seed):
    rng = np.random.default_rng(seed)
    x, y, points = rng.normal(size=(80, 3)), rng.normal(size=80), Points.draw(3, rng)
    chart = Chart(np.zeros(3), 0.2 * np.eye(3))

    def losses(coefficients):
        residuals = y - x @ coefficients
        return np.abs(residuals[:, None] - residuals).mean(axis=1)

    ours = fit_values(losses, 2, chart, points)
    theirs = custom.regressions(lambda z: losses(chart.coefficients(z)), 2, points.offsets)
    for found, expected in zip((ours.score, ours.curvature, ours.slopes), theirs, strict=True):
        assert_allclose(found, expected, atol=1e-10)


@quick
@given(seeds, st.sampled_from([0.8, 0.95]))
def test_the_robust_interval_is_the_pages(seed, level):
    rng = np.random.default_rng(seed)
    y, errors = rng.normal(rng.normal(), 0.7, size=3), rng.uniform(0.2, 1, 3)
    ours = robust_interval(10, 2, 10 + 2 * y, 2 * errors, 10 + 2 * y.mean(), level)
    assert_allclose(
        (np.array(ours[:2]) - 10) / 2, combining.robust(y, errors, y.mean(), 1 - level), atol=0.02
    )
