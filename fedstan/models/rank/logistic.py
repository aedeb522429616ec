"""Logistic regression of an outcome between 0 and 1: the simple fit that a rank model starts from."""

from collections.abc import Callable, Iterator

import numpy as np
from scipy.special import expit, logit

from fedstan.common.arrays import Array

Blocks = Callable[[], Iterator[tuple[slice, Array]]]  # each block's rows, and its columns after one of ones

_ITERATIONS = 30
_LONGEST = (
    3.0  # the most that one step may change a row's log odds: a rare group's first step is far too long
)


def logistic_fit(blocks: Blocks, outcome: Array) -> tuple[Array, Array]:
    """The coefficients and their covariance, with the intercept first.

    As in Firth's method, each row gains half an event and half a non-event times its leverage, so a group
    with one outcome has a finite coefficient.
    """
    n, mean = len(outcome), outcome.mean()
    gram = sum((x @ x.T for _, x in blocks()), np.zeros(()))
    scale = np.sqrt(np.diag(gram))

    def inverse(matrix: Array) -> Array:
        return np.linalg.inv(matrix / scale / scale[:, None]) / scale / scale[:, None]

    hat, added = inverse(gram) * outcome.var() / (mean * (1 - mean)), np.empty(n)
    for rows, x in blocks():
        added[rows] = np.einsum("ji,ji->i", hat @ x, x)
    fit = np.zeros(len(gram))
    fit[0] = logit(mean)
    for _ in range(_ITERATIONS):
        information, slope, squares, total = np.zeros_like(gram), np.zeros(len(gram)), 0.0, 0.0
        for rows, x in blocks():
            chance = expit(fit @ x)
            weight, residual = chance * (1 - chance) * (1 + added[rows]), outcome[rows] - chance
            information += x * weight @ x.T
            slope += x @ (residual + added[rows] * (0.5 - chance))
            squares, total = squares + residual @ residual, total + weight.sum()
        covariance = inverse(information)
        step = covariance @ slope
        fit += step * _LONGEST / max(_LONGEST, *(np.abs(step @ x).max() for _, x in blocks()))
        if step @ slope < 0.1 * squares / total:
            break
    return fit, covariance * max(squares / total, 1 / n)
