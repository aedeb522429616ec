"""Objectives on simulated rows, each with n times its value computed by brute force."""

import numpy as np

from fedstan.approximation.regression import Points
from fedstan.inference.pilot import pilot, quasi_posterior
from fedstan.models.quantile.objective import CheckLoss
from fedstan.models.rank.comparisons import Comparisons
from fedstan.models.rank.objective import Discordance


def rank_objective(x, y, **design):
    return Discordance(x, Comparisons.of(np.asarray(y, float), **design))


def calibrate(objective):
    d = objective.chart(objective.start[0]).dimension
    return quasi_posterior(objective, pilot(objective, Points.draw(d, np.random.default_rng(0))))


def discordant(score, y):
    """Pairs in which the first row has the higher outcome and no higher score."""
    return (y[:, None] > y) & (score[:, None] <= score)


def awkward_rows(rng, n, p, kind):
    x = {
        "normal": lambda: rng.normal(size=(n, p)),
        "tied": lambda: rng.integers(0, 3, (n, p)).astype(float),
        "outliers": lambda: rng.standard_cauchy((n, p)) ** 3,
        "clusters": lambda: 1e4 * rng.integers(0, 2, (n, p)) + rng.normal(size=(n, p)),
    }[kind]()
    return np.asfortranarray(x)


def check_loss_case(n, p=3, tau=0.3, digits=1):
    rng = np.random.default_rng(0)
    x = np.asfortranarray(np.column_stack([np.ones(n), rng.normal(size=(n, p - 1)).round(digits)]))
    y = (x.sum(axis=1) + rng.normal(size=n)).round(digits)

    def total(beta):
        residual = y - x @ beta
        return np.sum(np.maximum(tau * residual, (tau - 1) * residual))

    return CheckLoss(x, y, tau), total


def rank_case(levels, n=150):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(n // 3, 3)) * [1, 100, 0.01]
    x = np.asfortranarray(np.repeat(x, 3, axis=0))  # equal rows, so scores tie at every point
    latent = x @ [1, 0.01, -50] + rng.normal(size=n)
    y = np.digitize(latent, np.quantile(latent, np.linspace(0, 1, levels + 1)[1:-1] ** 2)).astype(float)

    def total(beta):
        score = (x * beta).sum(axis=1)
        return discordant(score, y).sum() / (n - 1)

    return rank_objective(x, y), total


CASES = {
    "quantile": lambda: check_loss_case(200),
    "quantile, folded": lambda: check_loss_case(20_000, digits=3),
    "binary": lambda: rank_case(2),
    "binary, many blocks": lambda: rank_case(2, n=900),
    "counts": lambda: rank_case(6),
    "continuous": lambda: rank_case(150),
    "binary, large": lambda: rank_case(2, n=1200),
    "counts, large": lambda: rank_case(6, n=1200),
    "continuous, large": lambda: rank_case(1200, n=1200),
}
