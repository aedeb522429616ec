"""Borrowing for one coefficient, against a general solver, numerical integration and a known truth."""

import cvxpy as cp
import numpy as np
import pytest
from scipy import stats

from fedstan.genome import borrowing
from fedstan.genome.borrowing import Cells, Prediction
from fedstan.genome.combining import WINDOW, leads


def papers_weights(variances, costs):
    """The paper's regression of the target's error on the sources' scores, whose covariance is its Omega."""
    omega = 1 + np.diag(np.append(0, variances))
    weights = cp.Variable(len(variances))
    loss = cp.quad_form(cp.hstack([1, -weights]), omega) + np.minimum(costs, 10) @ cp.abs(weights)
    cp.Problem(cp.Minimize(loss)).solve(solver=cp.CLARABEL)
    return weights.value


def test_the_lasso_solves_the_papers_problem():
    rng = np.random.default_rng(1)
    precision, costs = np.exp(rng.normal(1, 1.5, (5, 25))), np.exp(rng.normal(-2, 2, (5, 25)))
    found = borrowing.lasso(precision, costs)
    expected = np.transpose(
        [papers_weights(1 / one, cost) for one, cost in zip(precision.T, costs.T, strict=True)]
    )
    np.testing.assert_allclose(found, expected, atol=1e-4)
    assert 0.2 < np.mean(found == 0) < 0.8


def test_with_one_source_the_adaptive_estimate_is_the_papers():
    gaps, variance, people = np.array([0.0, 1.5, 2.5, 2.8, 6.0]), 0.25, 400
    found = borrowing.adaptive(
        Cells(np.array([0 * gaps, gaps]), np.outer([1, 1 / variance], gaps * 0 + 1)), people
    )
    costs = 1 / (2 * np.sqrt(people)) / stats.chi2.sf(gaps**2 / (1 + variance), 1)
    weights = np.concatenate([papers_weights([variance], cost[None]) for cost in costs])
    np.testing.assert_allclose(found.estimate, weights * gaps, atol=1e-4)
    assert (found.error**2 >= (1 - weights) ** 2 + weights**2 * variance - 1e-5).all()
    assert (found.estimate[-1], found.error[-1]) == (0, 1)


@pytest.mark.parametrize(
    "method",
    [
        borrowing.unpenalised,
        lambda cells: borrowing.adaptive(cells, 1000),
        lambda cells: borrowing.partial(cells, borrowing.learn_spread(*np.ones((3, 40)))),
    ],
)
def test_an_absent_source_changes_nothing_and_signs_and_order_do_not_matter(method):
    rng = np.random.default_rng(2)
    estimate, precision = rng.normal(0, 2, (4, 200)), np.vstack([np.ones(200), rng.uniform(0.2, 9, (3, 200))])
    found = method(Cells(estimate, precision))
    order = [0, 3, 4, 1, 2]
    padded = method(
        Cells(-np.vstack([estimate, np.zeros(200)])[order], np.vstack([precision, np.zeros(200)])[order])
    )
    np.testing.assert_allclose([-padded.estimate, padded.error], found, atol=1e-9)
    alone = method(Cells(estimate * [[1], [0], [0], [0]], precision * [[1], [0], [0], [0]]))
    np.testing.assert_allclose(alone, [estimate[0], np.ones(200)], atol=1e-9)


@pytest.mark.parametrize("own", [2.0, 4.5, 30.0])
def test_partial_pooling_gives_the_moments_of_its_posterior(own):
    estimates, variances = np.array([1.0, 2.0, 3.5]), np.array([0.1, 0.2, 0.4])
    q = np.sum((estimates - np.average(estimates, weights=1 / variances)) ** 2 / variances)
    between = (q - 2) / (np.sum(1 / variances) - np.sum(variances**-2) / np.sum(1 / variances))
    weights = 1 / (variances + between)
    mean, variance = np.average(estimates, weights=weights), 1 / weights.sum() + between + 0.3
    grid = np.linspace(-20, 50, 20_001)
    prior = np.array([0.979, 0.02, 0.001]) @ stats.norm.pdf(
        grid, mean, np.sqrt(variance + np.c_[[0, 25, 1e4]])
    )
    posterior = prior * stats.norm.pdf(own, grid)
    centre = np.average(grid, weights=posterior)
    found = borrowing.partial(Cells(np.c_[[own, *estimates]], np.c_[[1, *1 / variances]]), np.full(50, 0.3))
    expected = centre, np.sqrt(np.average((grid - centre) ** 2, weights=posterior))
    np.testing.assert_allclose(np.ravel(found), expected, rtol=1e-6)


@pytest.mark.parametrize(("correlation", "widest"), [(1, 0.6), (0.8, 0.9), (0.3, 1)])
def test_partial_pooling_covers_at_causal_variants_when_the_target_is_the_odd_one_out(correlation, widest):
    rng, covered, widths = np.random.default_rng(3), [], []
    precision = np.outer([1, 8, 8, 4], np.ones(150))
    for _ in range(15):
        theirs, other = rng.normal(0, 2, (2, 150))
        ours = correlation * theirs + np.sqrt(1 - correlation**2) * other
        cells = Cells(
            [ours, theirs, theirs, theirs] + rng.normal(size=(4, 150)) / np.sqrt(precision), precision
        )
        hits = np.abs(np.divide(*borrowing.unpenalised(cells))) > 5.45
        found = borrowing.partial(cells, borrowing.learn_spread(*Prediction.of(cells.at(hits))))
        covered.append(np.abs(found.estimate - ours) < 1.96 * found.error)
        widths.append(found.error)
    assert np.mean(covered) > 0.93
    assert np.mean(widths) < widest


@pytest.mark.parametrize("correlation", [0, 0.7, 1])
def test_the_cauchy_combination_holds_its_level_under_any_correlation(correlation):
    noise = np.random.default_rng(5).normal(size=(100_000, 4))
    z = np.sqrt(correlation) * noise[:, :1] + np.sqrt(1 - correlation) * noise[:, 1:]
    assert np.mean(borrowing.cauchy(2 * stats.norm.sf(np.abs(z))) < 0.005) == pytest.approx(0.005, rel=0.25)


def test_leads_are_those_of_greedy_clumping():
    rng = np.random.default_rng(4)
    chromosome, position, p = (
        rng.choice(["1", "X"], 300),
        rng.integers(1, 40, 300) * WINDOW // 2,
        rng.random(300),
    )
    expected = []
    for at in np.argsort(p, kind="stable"):
        if all(chromosome[at] != chromosome[k] or abs(position[at] - position[k]) > WINDOW for k in expected):
            expected.append(at)
    assert leads(chromosome, position, p).tolist() == expected
