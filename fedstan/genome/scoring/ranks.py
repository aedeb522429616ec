"""Regression rank scores: the a that maximise residual'a, with x a = 0 and each in [tau - 1, tau].

They are the dual of the exact quantile fit, which a few simplex steps reach from a fit nearby. A general solver would
take longer to import than the whole of this takes to run.
"""

import numpy as np

from fedstan.common.arrays import Array
from fedstan.errors import FedstanError

_ROWS_FOR_A_TERM, _STEPS_FOR_A_TERM = 30, 200
_ROUNDING = 1e-8


def rank_scores(x: Array, residual: Array, tau: float) -> tuple[Array, Array]:
    """The exact fit's residuals and rank scores, from a nearby fit's untied residuals. `x` is (terms, rows).

    Rows far from the fit keep their side, so only the near ones are searched, and more until no other has crossed.
    """
    n, distance = len(residual), np.abs(residual) / np.sqrt(np.einsum("ji,ji->i", x, x))
    size = _ROWS_FOR_A_TERM * len(x) + 2 * int(np.sqrt(n))
    while True:
        near = distance <= (np.partition(distance, size)[size] if size < n else np.inf)
        scores = np.where(near, 0.0, tau - (residual < 0))
        if (found := _simplex(x[:, near], residual[near], x @ scores, tau)) is not None:
            exact = residual - found[0] @ x
            if not (exact * scores < 0).any():
                scores[near] = found[1]
                return exact, scores
        if size >= n:
            raise FedstanError(f"The covariates could not be fitted at tau = {tau:g}. Use fewer of them.")
        size *= 3


def _simplex(x: Array, residual: Array, others: Array, tau: float) -> tuple[Array, Array] | None:
    """The change in the coefficients, and the scores; or None if the optimum lies beyond these rows.

    `others` is x a over the remaining rows. The fit passes through as many rows as it has terms, and starts with
    imaginary ones, whose scores must be 0. A step frees the one whose score is furthest out of bounds, and moves the
    fit until the loss stops falling, which is at the row that takes its place.
    """
    terms = len(x)
    through, rows, change = np.eye(terms), np.full(terms, -1), np.zeros(terms)
    for _ in range(_STEPS_FOR_A_TERM * terms):
        real, scores, inverse = rows >= 0, tau - (residual < 0), np.linalg.inv(through)
        scores[rows[real]] = 0
        own = -inverse @ (others + x @ scores)
        excess = own - np.clip(own, (tau - 1) * real, tau * real)
        freed = np.argmax(np.abs(excess))
        if abs(excess[freed]) < _ROUNDING:
            scores[rows[real]] = own[real]
            return change, scores
        direction = -np.sign(excess[freed]) * inverse[freed]
        moves = direction @ x
        met = np.flatnonzero(moves * scores > 0)
        met = met[np.argsort(residual[met] / moves[met], kind="stable")]
        last = np.searchsorted(np.cumsum(np.abs(moves[met])), abs(excess[freed]) - _ROUNDING / 2)
        if last == len(met):
            return None
        row = rows[freed] = met[last]
        through[:, freed], length = x[:, row], residual[row] / moves[row]
        change, residual = change + length * direction, residual - length * moves
    return None
