"""The lowest point of the rank objective, from the pairs of rows that are nearly tied in score.

Only such pairs change order when the coefficients move. The equations, under the same names, are in
docs/mathematics/rank.md. Everything is on the simple fit's chart, where that fit is zero and has unit covariance.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fedstan.approximation import Chart, Influence, Optimum, symmetric
from fedstan.common.arrays import Array, blocks
from fedstan.errors import UnsuitableDataError
from fedstan.models.rank.close_pairs import KERNEL, KERNEL_BEND, KERNEL_SLOPE, LAGS, ClosePairs
from fedstan.models.rank.comparisons import Comparisons
from fedstan.stored import Fixed

_BANDWIDTH = 0.7  # times the square root of a typical gap's standard error, in log odds
_RIDGE = 1.5  # of the mean curvature, for each unit of a gap's standard error in one direction
_RIDGE_LEFT = 1 / 6  # the share of it that the last step keeps, in a direction with no curvature of its own
_HALF_TRUSTED = 20.0  # rows behind a direction at which its observed curvature gets half the weight
_FLATTEST = 0.5  # of the expected curvature: where less is observed, the ridge makes up the rest
_NOISIEST = 4.0  # of the simple fit's standard errors: a noisier direction falls back on that fit
_STEPS, _CONVERGED = 10, 0.01


@dataclass(frozen=True)
class _Equation:
    """Logistic regression of a pair's order on its gap in score, with kernel weights that keep the close pairs."""

    columns: Array
    compared: Comparisons
    simple: Chart
    weight: Array  # of each row
    scale: float  # turns a gap in score into the log odds that the pair is in order
    error: float  # the standard error of a typical pair's log odds

    @cached_property
    def bandwidth(self) -> float:
        return _BANDWIDTH * np.sqrt(self.error) * self.compared.scarcity

    @cached_property
    def _residual(self) -> Array:
        """At each lag, twice the fitted chance that a pair is out of order."""
        return 1 - np.tanh(self.bandwidth * LAGS / 2)

    @cached_property
    def _scratch(self) -> Array:
        return np.empty(self.columns.shape)

    @cached_property
    def _steps(self) -> Array:
        """The change in log odds with each coordinate, for a unit of each predictor."""
        return self.scale * self.simple.basis.T

    @cached_property
    def _per_pair(self) -> float:
        return 1 / (len(self.weight) * (len(self.weight) - 1.0) * self.bandwidth)

    @cached_property
    def corrected_kernel(self) -> Array:
        """Without the bias of smoothing: by the kernel itself, and by the estimate's own error."""
        own_error = self.error * self.compared.scarcity**2
        return KERNEL - (1 + (own_error / self.bandwidth) ** 2) / 2 * KERNEL_BEND

    def pairs(self, z: Array) -> ClosePairs:
        log_odds = self.scale * self.simple.coefficients(z) @ self.columns
        return ClosePairs.of(self.compared, self.weight, log_odds, self.bandwidth)

    def gradient(self, pairs: ClosePairs, kernel: Array = KERNEL) -> Array:
        return -self._per_pair * self._steps @ pairs.first_moment(self.columns, kernel * self._residual)

    def _curvature(self, pairs: ClosePairs, kernel: Array) -> Array:
        moment = pairs.second_moment(self.columns, kernel * self._residual, self._scratch)
        return symmetric(self._per_pair * self._steps @ moment @ self._steps.T)

    def expected_curvature(self, pairs: ClosePairs) -> Array:
        """If close pairs are in order as often as the fitted chance says. It is never indefinite."""
        return self._curvature(pairs, KERNEL * (1 - self._residual / 2))

    def departure(self, pairs: ClosePairs) -> Array:
        """The derivative of the corrected gradient, less the expected curvature."""
        correction = (self.corrected_kernel - KERNEL) * (1 - self._residual / 2)
        return self._curvature(pairs, correction - KERNEL_SLOPE / self.bandwidth)

    def influence(self, pairs: ClosePairs, kernel: Array, gradient: Array) -> Influence:
        """Of each row on the gradient with that kernel. It is kept in the scratch space, so it must come last."""
        kernel, n = kernel * self._residual, len(self.weight)
        table = pairs.first_moment_by_row(self.columns, kernel, self._scratch)
        onto, parts = -n * self._per_pair * self._steps, table[: len(gradient)]
        for rows in blocks(n):  # each block is read before it is overwritten
            parts[:, rows] = onto @ table[:, rows] - np.outer(2 * gradient, self.compared.trailing[rows])
        return Influence(n, lambda rows: parts[:, rows].copy())


def rank_optimum(
    columns: Array, compared: Comparisons, simple: Chart, covariance: Array, start: Array | None
) -> Optimum:
    """`simple` is centred on the simple fit and whitened by its errors; `covariance` is the predictors'."""
    d, n, weight = simple.dimension, columns.shape[1], _row_weights(columns, simple.basis)
    scale = _scale(compared, weight, simple.centre @ columns)
    error = scale * np.sqrt(2 * np.sum(simple.basis * (covariance @ simple.basis)))
    equation = _Equation(columns, compared, simple, weight, scale, error)

    z, pairs, expected, ridge = _ridge_root(equation, np.zeros(d) if start is None else simple.find(start)[0])
    gradient, departure = equation.gradient(pairs, equation.corrected_kernel), equation.departure(pairs)
    influence = equation.influence(pairs, equation.corrected_kernel, gradient)
    expected += 1e-4 * ridge * np.eye(d)  # a direction may have no close pair at all
    values, axes = np.linalg.eigh(_observed(expected, departure, influence))
    noise = np.sqrt(_along(axes, influence.variance) / n)

    # One Newton step along each axis of the curvature, under only as much ridge as that axis needs.
    held = np.maximum(values, np.maximum(_FLATTEST * _along(axes, expected), _RIDGE_LEFT * ridge))
    held *= np.maximum(noise / held / (_NOISIEST * compared.scarcity), 1) ** 3
    left = held - np.maximum(values, 0)
    z = z - axes @ ((gradient @ axes + left * (z @ axes)) / held)
    # The simple fit's error enters through that ridge. It is taken to be fully correlated with the gradient's.
    added = n * left * (left + 2 * noise)
    curvature, other = (symmetric(axes * part @ axes.T) for part in (held, added))

    def smoothed_variance() -> Array:  # a copy of the equation has scratch space of its own
        return replace(equation).influence(pairs, KERNEL, equation.gradient(pairs)).raw_variance

    chart = simple.moved(z, np.eye(d))
    return Optimum(chart, curvature, influence, other, levels_off=True, smoothed_variance=smoothed_variance)


def _along(axes: Array, matrix: Array) -> Array:
    return np.abs(np.sum(axes * (matrix @ axes), axis=0))  # rounding may leave a zero negative


def _row_weights(columns: Array, root: Array) -> Array:
    """A row whose log odds are uncertain by whole units is one step in the objective, however far out it lies."""
    variances = np.empty(columns.shape[1])
    for rows in blocks(len(variances)):
        white = root.T @ columns[:, rows]
        variances[rows] = np.einsum("ji,ji->i", white, white)
    return 1 / (1 + variances**2)


def _scale(compared: Comparisons, weight: Array, score: Array) -> float:
    """The slope of a logistic regression of a pair's order on its gap, with a bandwidth of 1. Found by bisection."""
    counts, low, high = ClosePairs.of(compared, weight, score, 1.0).by_lag() * KERNEL, 0.25, 8.0
    for _ in range(42):
        middle = (low + high) / 2
        low, high = (
            (middle, high) if counts @ (LAGS * (1 - np.tanh(middle * LAGS / 2))) > 0 else (low, middle)
        )
    return low


def _ridge_root(equation: _Equation, z: Array) -> tuple[Array, ClosePairs, Array, float]:
    """Fisher scoring under a ridge penalty, which holds the directions that few close pairs speak to.

    Gives the root, and the pairs, expected curvature and ridge there.
    """
    d, step, share = len(z), np.zeros(len(z)), 1.0
    for taken in range(1, _STEPS + 1):
        pairs = equation.pairs(z)
        expected = equation.expected_curvature(pairs)
        ridge = _RIDGE * equation.error / np.sqrt(d) * np.trace(expected) / d
        if not ridge > 0:
            raise UnsuitableDataError(
                "The predictors separate the outcome perfectly, so many scores do equally well and none can be "
                "estimated. Look for a predictor that repeats the outcome, and remove it.",
                shared=Fixed.NOT_IDENTIFIED,
            )
        last, step = (
            step,
            -np.linalg.solve(expected + ridge * np.eye(d), equation.gradient(pairs) + ridge * z),
        )
        if step @ step < _CONVERGED * d or taken == _STEPS:
            break
        if step @ last < 0:  # it overshot, as it does where the curvature is well above the expected one
            share /= 2
        z = z + share * step
    return z, pairs, expected, ridge


def _observed(expected: Array, departure: Array, influence: Influence) -> Array:
    """The expected curvature, moved by its departure as far as there are rows to measure it."""
    lower = np.linalg.cholesky(expected)
    whitening = np.linalg.inv(lower)
    values, axes = np.linalg.eigh(influence.mean_leverage(whitening))
    trust = lower @ (axes / np.sqrt(1 + _HALF_TRUSTED * values) @ axes.T) @ whitening
    return symmetric(expected + trust @ departure @ trust.T)
