"""A saved risk model's linear predictors, with a line for each time."""

import numpy as np

from fedstan.common.arrays import Array
from fedstan.exchange.risk_messages import RiskRecord
from fedstan.risk.curve import basis


def scores(model: RiskRecord, x: Array) -> Array:
    """Not by BLAS: equal rows must get equal risks."""
    return np.einsum("ij,j->i", x - model.means, model.coefficients)


def linear(model: RiskRecord, u: Array) -> Array:
    """Each time has its own curve, so a risk that would be below that at an earlier time is raised to it."""
    return np.maximum.accumulate(np.einsum("tk,ki->ti", [curve.shape for curve in model.curves], basis(u)))


def variances(model: RiskRecord, x: Array) -> Array:
    """The curve's error given the score, plus the coefficients' error through both the score and the curve.

    The two are uncorrelated, since no change in the curve changes the direction that the coefficients estimate.
    """
    u, moves, found = scores(model, x), (x - model.means) @ np.array(model.loadings), []
    functions = basis(u).T
    for curve in model.curves:
        through = (curve.shape[1] + curve.shape[2] * np.tanh(u))[:, None] * moves + functions @ curve.response
        found.append(np.sum((functions @ curve.errors) ** 2, axis=1) + np.sum(through**2, axis=1))
    return np.array(found)
