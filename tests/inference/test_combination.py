"""The combination, against the paper's formulas written out."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.linalg import inv
from scipy.linalg import block_diag
from scipy.stats import chi2

from fedstan import FedstanError, Settings
from fedstan.approximation.quadratic import Quadratic
from fedstan.inference.algorithm import Plan
from fedstan.inference.borrowing import algorithm
from fedstan.inference.combination import Evidence, Penalty, dissimilarity, unpenalised
from fedstan.inference.lasso import Regression, solve_group_lasso_directly, solve_lasso

quick = settings(max_examples=15)
cases = given(st.integers(0, 10**6), st.integers(1, 4), st.integers(1, 4))
LITERAL = Settings(literal=True)


def covariance(rng, d):
    root = rng.normal(size=(d, 2 * d + 2))
    return root @ root.T / (2 * d + 2)


def sites(seed, d, count):
    """A target, and sources whose estimates are as far from it as chance would put them."""
    rng = np.random.default_rng(seed)
    target = Quadratic(300, np.zeros(d), covariance(rng, d), covariance(rng, d))
    sources = []
    for n in rng.integers(100, 3000, count):
        blank = Quadratic(int(n), np.zeros(d), covariance(rng, d), covariance(rng, d))
        gap = rng.multivariate_normal(np.zeros(d), blank.covariance + target.covariance)
        sources.append(Quadratic(blank.n, blank.curvature @ gap, blank.curvature, blank.score_variance))
    return target, sources, [Evidence.of(source, 0) for source in sources]


def combined(target, evidence, *, group=True, level=None, options=LITERAL):
    plan = Plan(options, 1, "stan", None, ())
    return algorithm(options).adaptive(target, evidence, Penalty(group, level), plan)[0]


@quick
@cases
def test_the_statistic_is_the_papers(seed, d, count):
    target, sources, evidence = sites(seed, d, count)
    sandwich = inv(target.curvature) @ target.score_variance @ inv(target.curvature)
    for s, own in zip(sources, evidence, strict=True):
        middle = s.score_variance + s.n / target.n * s.curvature @ sandwich @ s.curvature
        assert dissimilarity(target, own) == pytest.approx(s.n * s.score @ inv(middle) @ s.score)


def test_the_statistic_is_infinite_without_positive_curvature():
    target, _, _ = sites(0, 2, 1)
    saddle = Quadratic(100, np.zeros(2), np.diag([1.0, -1.0]), np.eye(2))
    assert dissimilarity(target, Evidence.of(saddle, 0)) == np.inf


@quick
@cases
def test_unpenalised_weights_are_the_papers_closed_form(seed, d, count):
    target, sources, evidence = sites(seed, d, count)
    information = sum(
        s.n / target.n * s.curvature @ inv(s.score_variance) @ s.curvature for s in (target, *sources)
    )
    optimal = [inv(information) @ (s.n / target.n * s.curvature) @ inv(s.score_variance) for s in sources]
    for found in (
        unpenalised(target, evidence, d),
        combined(target, evidence, level=0.0, options=Settings()),
        combined(target, evidence, level=0.0, group=False),
    ):
        for weight, paper, source in zip(found.weights, optimal, sources, strict=True):
            np.testing.assert_allclose(weight, paper @ source.curvature, atol=5e-4)
        np.testing.assert_allclose(found.covariance * target.n, inv(information), rtol=1e-4, atol=1e-6)
        correction = sum(paper @ s.score for paper, s in zip(optimal, sources, strict=True))
        assert np.all(np.abs(found.z + correction) < 1e-3 * np.sqrt(np.diag(target.covariance)))


@pytest.mark.parametrize("group", [True, False])
@quick
@cases
def test_literal_weights_meet_the_optimality_conditions_of_the_papers_lasso(group, seed, d, count):
    target, sources, evidence = sites(seed, d, count)
    levels = np.full(d, 0.05) if group else np.linspace(0.02, 0.2, d)
    found = combined(target, evidence, group=group, level=tuple(levels))
    lift = np.vstack([np.eye(d), *(s.curvature for s in sources)])
    noise = block_diag(np.zeros((d, d)), *(s.score_variance / s.n for s in sources))
    omega = target.n * (lift @ target.covariance @ lift.T + noise)
    lambdas = [weight @ inv(s.curvature) for weight, s in zip(found.weights, sources, strict=True)]
    stacked = np.hstack([np.eye(d), *(-part for part in lambdas)])
    np.testing.assert_allclose(found.covariance, stacked @ omega @ stacked.T / target.n, atol=1e-10)
    pulls = np.hsplit(2 * stacked @ omega[:, d:], count)
    slack = 2e-3 * np.abs(omega).max()
    for part, pull, own in zip(lambdas, pulls, evidence, strict=True):
        cost = levels[:, None] / chi2.sf(dissimilarity(target, own), d)
        size = np.full((d, d), np.linalg.norm(part)) if group else np.abs(part)
        active = size > 1e-3
        np.testing.assert_allclose(pull[active], (cost * part)[active] / size[active], atol=slack)
        assert np.all((np.linalg.norm(pull) if group else np.abs(pull)) <= cost + slack)


@quick
@cases
def test_the_solver_for_large_problems_matches_cvxpy(seed, d, count):
    rng = np.random.default_rng(seed)
    noise = np.array([covariance(rng, d) * 10 ** rng.uniform(-2, 1) for _ in range(2 * count)])
    penalties = 0.05 / rng.random(2 * count) ** 3
    problem = Regression.exact(np.eye(d), [np.eye(d)] * len(noise), list(np.linalg.cholesky(noise)))
    plain = solve_lasso(problem, np.repeat(penalties[:, None], d, axis=1), group=True)
    fast = solve_group_lasso_directly(noise, penalties)
    np.testing.assert_allclose(fast, plain, atol=1e-3)
    assert fast.any(axis=(1, 2)).tolist() == plain.any(axis=(1, 2)).tolist()


def test_finite_q_approaches_the_exact_weights():
    target, _, evidence = sites(3, 3, 3)
    exact = combined(target, evidence, level=0.001, options=Settings()).weights
    gaps = [
        np.abs(
            combined(target, evidence, level=0.001, options=Settings(normal_draws=q)).weights - exact
        ).max()
        for q in (100, 100_000)
    ]
    assert gaps[1] < 0.03 < gaps[0]


@pytest.mark.parametrize("group", [True, False])
@pytest.mark.parametrize("distance", [8, 1e3, 1e60])
def test_a_distant_source_gets_exactly_zero_and_changes_nothing(group, distance):
    target, _, evidence = sites(1, 3, 2)
    far = Evidence(distance * np.sqrt(2 * np.diag(target.covariance)), target.covariance, target.curvature)
    with_far = combined(target, [*evidence, far], group=group, options=Settings())
    assert not with_far.weights[2].any()
    np.testing.assert_allclose(
        with_far.z, combined(target, evidence, group=group, options=Settings()).z, atol=1e-6
    )


def test_penalties_by_component_need_the_element_wise_lasso():
    target, _, evidence = sites(1, 3, 2)
    found = combined(target, evidence, group=False, level=(0.0, 1e5, 0.0))
    assert not found.weights[:, 1].any()
    assert found.weights[:, 0].all()
    for group, level in (True, (0.0, 1.0, 0.0)), (False, (0.1, 0.2)):
        with pytest.raises(FedstanError, match="one for each of the 3 components"):
            combined(target, evidence, group=group, level=level)
