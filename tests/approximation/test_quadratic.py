"""Score, curvature and score variance, against closed forms."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import norm

from fedstan.approximation.locate import Location, refine
from fedstan.approximation.perturbation import Perturbation
from fedstan.approximation.quadratic import Points, Quadratic, fit_literal, fit_quadratic, positive_definite
from fedstan.inference.source import summarise_source
from fedstan.models.objective import Chart, Objective
from fedstan.models.quantile_objective import CheckLoss
from fedstan.models.rank_objective import Discordance


class Rows(Objective):
    degree = 1
    start = density = None

    def __init__(self, n, function):
        self.n, self.function = n, function

    def contributions(self, coefficients):
        return self.function(coefficients)


def test_an_exactly_quadratic_objective_is_recovered_by_both_regressions():
    rng = np.random.default_rng(0)
    gradients, curvature = rng.normal(size=(50, 3)) + 1, np.array([[2, 0.5, 0], [0.5, 1, -0.3], [0, -0.3, 3]])
    objective = Rows(50, lambda b: gradients @ b + b @ curvature @ b / 2)
    chart, z, root = Chart(np.zeros(3), np.eye(3)), rng.normal(size=3), rng.normal(size=(3, 3))
    for fitted in (
        fit_quadratic(objective, chart, Points.draw(3, rng)),
        fit_quadratic(objective, chart.moved(z, root), Points.draw(3, rng)).at_origin(z, root),
        fit_literal(objective, chart, rng.normal(size=(30, 3)), None),
    ):
        np.testing.assert_allclose(fitted.score, gradients.mean(axis=0))
        np.testing.assert_allclose(fitted.curvature, curvature, atol=1e-9)
        np.testing.assert_allclose(fitted.score_variance, np.cov(gradients.T, bias=True))
        assert fitted.explained == pytest.approx(1)
        assert not fitted.repaired


def test_a_large_source_matches_the_textbook_score_and_matrices():
    """The broadcast comes from a target 500 times smaller, whose estimate is two standard errors off."""
    rng = np.random.default_rng(0)
    n, tau = 200_000, 0.9
    x = np.asfortranarray(np.column_stack([np.ones(n), rng.normal(size=(n, 2))]))
    density = norm.pdf(norm.ppf(tau))
    error = np.sqrt(tau * (1 - tau) / 400) / density
    chart = Chart(np.array([2, -2, 2]) * error, error * np.eye(3))
    curvature, variance = density * error**2 * np.eye(3), tau * (1 - tau) * error**2 * np.eye(3)
    target = Quadratic(400, np.zeros(3), curvature, variance)
    objective = CheckLoss(x, rng.normal(size=n) - norm.ppf(tau), tau)
    fitted = summarise_source(objective, chart, Points.draw(3, rng), target, specific=0, perturbation=None)
    np.testing.assert_allclose(fitted.curvature / curvature[0, 0], np.eye(3), atol=0.15)
    np.testing.assert_allclose(fitted.score_variance / variance[0, 0], np.eye(3), atol=0.05)
    own = chart.coefficients(-np.linalg.solve(fitted.curvature, fitted.score))
    assert np.all(np.abs(own) < 3.5 * error * np.sqrt(400 / n))


@pytest.mark.parametrize(("error", "settles"), [(1, True), (1.3, True), (0.4, False)])
def test_refining_reaches_the_balance_or_says_that_it_did_not(error, settles):
    """The objective is (b - 30)' A (b - 30) / 2, and the anchor pulls half as hard towards zero."""
    curvature = np.array([[2.0, 1], [1, 3]])
    objective = Rows(50, lambda b: np.full(50, (b - 30) @ curvature @ (b - 30) / 2))
    rough = Location(np.array([40.0, 0]), np.array([[1, 0.5], [0, 1]]), 100.0, 1.0, error * curvature)
    found = refine(objective, Chart(np.zeros(2), np.eye(2)), rough, dispersion=2, anchor=curvature / 2)
    if settles:
        np.testing.assert_allclose(found.z, 20, atol=1e-9 if error == 1 else 0.5)
    else:
        assert found is None


def test_a_vast_source_needs_few_of_the_points(monkeypatch):
    rng = np.random.default_rng(0)
    x = np.asfortranarray(rng.normal(size=(320_000, 8)))
    objective, points = Discordance(x, x.sum(axis=1) + 4 * rng.normal(size=len(x)) > 0), Points.draw(7, rng)
    chart = Chart(np.ones(8), 0.1 * objective.directions(np.ones(8), ()))
    target = Quadratic(400, np.zeros(7), np.eye(7), 400 * np.eye(7))

    def own():
        fitted = summarise_source(objective, chart, points, target, specific=0, perturbation=None)
        return -np.linalg.solve(fitted.curvature, fitted.score), np.sqrt(np.diag(fitted.covariance))

    fast = own()
    monkeypatch.setattr(points, "fewest", points)
    estimate, error = own()
    assert 0 < np.max(np.abs(fast[0] - estimate) / error) < 0.05
    np.testing.assert_allclose(fast[1], error, rtol=0.03)


def test_finding_the_way_on_a_sample_of_rows_changes_no_result(monkeypatch):
    rng = np.random.default_rng(0)
    x = np.asfortranarray(rng.normal(size=(120_000, 3)))
    y = x.sum(axis=1) + 2 * rng.normal(size=len(x)) > 1
    chart = Chart(np.array([1.2, 0.9, 0.9]), 0.1 * np.array([[1, 0], [-1, 1], [0, -1.0]]))
    target, points = Quadratic(400, np.zeros(2), np.eye(2), 400 * np.eye(2)), Points.draw(2, rng)

    def own(rows):
        fitted = summarise_source(
            Discordance(x[rows], y[rows]), chart, points, target, specific=0, perturbation=None
        )
        return -np.linalg.solve(fitted.curvature, fitted.score), np.sqrt(np.diag(fitted.covariance))

    assert Discordance(x, y).thinned(chart.centre).n == 15_000
    fast = own(slice(None))
    np.testing.assert_allclose(own(rng.permutation(len(x))), fast)
    with monkeypatch.context() as patch:
        asked = []
        patch.setattr("fedstan.inference.source.refine", lambda *given, **options: asked.append(given))
        unrefined = own(slice(None))
    assert asked
    assert np.all(np.abs(fast[0] - unrefined[0]) < 0.05 * fast[1])
    monkeypatch.setattr(Discordance, "thinned", Objective.thinned)
    estimate, error = own(slice(None))
    assert np.all(np.abs(fast[0] - estimate) < 0.2 * error)
    np.testing.assert_allclose(fast[1], error, rtol=0.1)


@pytest.mark.parametrize("scheme", ["multinomial", "additive"])
@pytest.mark.parametrize("degree", [1, 2])
def test_drawn_weights_agree_with_the_closed_form(degree, scheme):
    """8000 draws give a variance to about 2%; the rest of 8% is for the terms of lower order."""
    rng = np.random.default_rng(0)
    x, beta = np.asfortranarray(rng.normal(size=(1500, 3))), np.ones(3)
    y = x @ beta + 2 * rng.normal(size=1500)
    objective = CheckLoss(x, y, 0.5) if degree == 1 else Discordance(x, y > 0)
    chart, offsets = Chart(beta, 0.2 * np.eye(3)), np.array([[1.0, -1, 0], [0, 1, -1]])
    closed = degree**2 * objective.moments(chart, offsets)[1] / 1500
    np.testing.assert_allclose(
        Perturbation(scheme, 8000, 1).variance(objective, chart, offsets), closed, rtol=0.08
    )


def test_an_indefinite_score_variance_is_repaired_and_flagged():
    noise = np.random.default_rng(0).normal(size=40)
    # The variance is b0^8 + b1^2 / 1e4, whose best quadratic falls along b1.
    objective = Rows(40, lambda b: noise * np.sqrt(b[0] ** 8 + b[1] ** 2 / 1e4) + b @ b)
    fitted = fit_quadratic(objective, Chart(np.zeros(2), np.eye(2)), Points.draw(2, np.random.default_rng(0)))
    assert fitted.repaired
    assert positive_definite(fitted.score_variance)
    assert not replace(fitted, curvature=np.diag([1.0, -1e-3])).convex
