"""Score, curvature and score variance, against closed forms and against each other."""

import numpy as np
import pytest
from brute_force import rank_objective
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit, ndtri
from scipy.stats import norm

from fedstan.approximation.chart import Chart
from fedstan.approximation.influence import Influence
from fedstan.approximation.quadratic import Quadratic, positive_definite
from fedstan.approximation.regression import Points, fit_values
from fedstan.inference.literal import regress
from fedstan.inference.perturbation import Perturbation
from fedstan.inference.pilot import pilot
from fedstan.models.objective import Objective
from fedstan.models.quantile.objective import CheckLoss


class Rows(Objective):
    degree = 1
    start = density = None

    def __init__(self, n, function):
        self.n, self.function = n, function

    def contributions(self, coefficients):
        return self.function(coefficients)


def estimate_and_covariance(optimum, chart):
    z, derivative = chart.find(optimum.chart.centre)
    jacobian = derivative @ optimum.chart.basis
    return z, jacobian @ optimum.quadratic().covariance @ jacobian.T


def test_an_exactly_quadratic_objective_is_recovered_by_both_regressions():
    rng = np.random.default_rng(0)
    gradients, curvature = rng.normal(size=(50, 3)) + 1, np.array([[2, 0.5, 0], [0.5, 1, -0.3], [0, -0.3, 3]])
    objective = Rows(50, lambda b: gradients @ b + b @ curvature @ b / 2)
    chart, z, root = Chart(np.zeros(3), np.eye(3)), rng.normal(size=3), rng.normal(size=(3, 3))
    local = fit_values(objective.contributions, 1, chart.moved(z, root), Points.draw(3, rng))
    np.testing.assert_allclose(local.slopes.T, (gradients - gradients.mean(axis=0)) @ root, atol=1e-9)
    moved = Quadratic(50, local.score, local.curvature, local.slopes @ local.slopes.T / 50).carried(z, root)
    for fitted in moved, regress(objective, chart, rng.normal(size=(30, 3)), None):
        np.testing.assert_allclose(fitted.score, gradients.mean(axis=0))
        np.testing.assert_allclose(fitted.curvature, curvature, atol=1e-9)
        np.testing.assert_allclose(fitted.score_variance, np.cov(gradients.T, bias=True))
        assert not fitted.repaired


def test_the_check_loss_has_the_textbook_matrices():
    rng = np.random.default_rng(0)
    n, tau = 200_000, 0.9
    x = np.asfortranarray(np.column_stack([np.ones(n), rng.normal(size=(n, 2))]))
    own = pilot(CheckLoss(x, rng.normal(size=n) - norm.ppf(tau), tau), Points.draw(3, rng))
    fitted, density = own.quadratic.carried(own.chart.centre, own.chart.basis), norm.pdf(norm.ppf(tau))
    np.testing.assert_allclose(fitted.curvature / density, np.eye(3), atol=0.15)
    np.testing.assert_allclose(fitted.score_variance / (tau * (1 - tau)), np.eye(3), atol=0.05)
    assert np.all(np.abs(own.chart.centre) < 3.5 * np.sqrt(tau * (1 - tau) / n) / density)
    assert fitted.explained > 0.99


@pytest.mark.parametrize("kind", ["quantile", "binary", "ordinal"])
def test_closed_forms_agree_with_regression_on_the_exact_objective(kind):
    """The rank outcomes follow no logistic model: their noise grows with a predictor, and one effect is bent."""
    rng = np.random.default_rng(0)
    x = np.asfortranarray(rng.normal(size=(30_000, 3)))
    y = x @ [1, 0.5, -0.5] + 0.3 * x[:, 1] ** 2 + np.exp(0.4 * x[:, 2]) * rng.normal(size=len(x))
    objective = (
        CheckLoss(x, y, 0.7)
        if kind == "quantile"
        else rank_objective(x, np.digitize(y, [1] if kind == "binary" else [-1, 0, 1]))
    )
    chart = objective.chart(objective.start[0])
    points = Points.draw(chart.dimension, rng)
    fast, plain = (
        estimate_and_covariance(kind.optimum(objective, points), chart)
        for kind in (type(objective), Objective)
    )
    errors = np.sqrt(np.diag(plain[1]))
    assert np.all(np.abs(fast[0] - plain[0]) < 0.5 * errors)
    np.testing.assert_allclose(np.sqrt(np.diag(fast[1])), errors, rtol=0.15)


def test_the_rank_optimum_has_the_variance_that_theory_gives():
    """Sherman's formula, for a logistic model in which the second predictor has no effect."""
    rng = np.random.default_rng(0)
    x = np.asfortranarray(rng.normal(size=(100_000, 2)))
    chance = expit(1.5 * x[:, 0] - 1)
    optimum = rank_objective(x, (rng.random(len(x)) < chance).astype(float)).optimum(None)
    weight, spread = norm.pdf(x[:, 0]), chance * (1 - chance)
    expected = np.mean(weight**2 * spread) / np.mean(weight * 1.5 * spread) ** 2 / len(x)
    z, covariance = estimate_and_covariance(optimum, Chart(np.array([1.0, 0]), np.array([[0], [1.0]])))
    assert covariance.item() == pytest.approx(expected, rel=0.1)
    assert abs(z.item()) < 3.5 * np.sqrt(expected)


@settings(max_examples=40)
@given(st.integers(0, 10**6), st.integers(6, 9000), st.integers(1, 5))
def test_the_score_variance_is_the_covariance_of_the_rows_influence(seed, n, d):
    table = np.random.default_rng(seed).standard_t(2, size=(d, n)) * 10.0 ** np.arange(d)[:, None]
    leverage = np.sum(np.linalg.qr(table.T)[0] ** 2, axis=1)
    variance = Influence(n, lambda rows: table[:, rows].copy()).variance
    np.testing.assert_allclose(variance, table * (1 + leverage) ** 2 @ table.T / n, rtol=1e-6)
    assert positive_definite(variance)


@pytest.mark.parametrize("scheme", ["multinomial", "additive"])
@pytest.mark.parametrize("degree", [1, 2])
def test_drawn_weights_agree_with_the_closed_form(degree, scheme):
    """8000 draws give a variance to about 2%; the rest of 8% is for the terms of lower order."""
    rng = np.random.default_rng(0)
    x, beta = np.asfortranarray(rng.normal(size=(1500, 3))), np.ones(3)
    y = x @ beta + 2 * rng.normal(size=1500)
    objective, drawn = (
        CheckLoss(x, y, 0.5) if degree == 1 else rank_objective(x, y > 0),
        Perturbation(scheme, 8000, 1),
    )
    points = beta + 0.2 * np.array([[1.0, -1, 0], [0, 1, -1]])
    closed = [
        degree**2 * np.var(objective.contributions(b) - objective.contributions(beta)) / 1500 for b in points
    ]
    np.testing.assert_allclose(drawn.variance(objective, beta, points), closed, rtol=0.08)
    influence = objective.optimum(None).influence
    np.testing.assert_allclose(
        np.diag(drawn.score_variance(influence.corrected(), 1500)), np.diag(influence.variance), rtol=0.08
    )


def test_the_papers_regression_is_repaired_and_flagged_when_indefinite():
    rng = np.random.default_rng(0)
    noise = rng.normal(size=40)
    # The variance is b0^8 + b1^2 / 1e4, whose best quadratic falls along b1.
    objective = Rows(40, lambda b: noise * np.sqrt(b[0] ** 8 + b[1] ** 2 / 1e4) + b @ b)
    fitted = regress(objective, Chart(np.zeros(2), np.eye(2)), rng.normal(size=(300, 2)), None)
    assert fitted.repaired
    assert positive_definite(fitted.score_variance)


def test_a_tail_quantile_is_not_pushed_outwards_by_its_smoothing():
    """Thirty sources would share the bias. Its Monte Carlo error here is 0.04 standard errors."""
    rng, found = np.random.default_rng(0), []
    points = Points.draw(6, rng)
    for _ in range(600):
        x = np.column_stack([np.ones(500), rng.standard_normal((500, 5))])
        found.append(CheckLoss(x, rng.standard_normal(500) - ndtri(0.9), 0.9).optimum(points).chart.centre[0])
    assert abs(np.mean(found)) < 0.15 * np.std(found)
