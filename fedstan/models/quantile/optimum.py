"""The lowest point of the check loss, by Newton's method on its average over a normal spread of coefficients.

That average has a closed form: each row's kink is smoothed over the standard error of its own fitted value.
"""

import numpy as np

from fedstan.approximation import Chart, Influence, Optimum, symmetric
from fedstan.common.arrays import Array, blocks
from fedstan.common.special import normal_below, normal_quantile

# Standard errors over which a kink is smoothed. Width steadies the curvature but would bias the score.
_NARROW, _WIDE = 1.1, 2.0
_BLURRED = (
    0.3  # a width, in standard deviations of the errors. Up to it, blur offsets the noise in the curvature
)
_REACH = 4.5  # standard deviations, past which a kink's share is under 1e-4
_FLATTEST = 0.05  # of the curvature for identical errors: what a group with no row near its fit is given
_RESCALINGS, _STEPS, _HALVINGS = 4, 50, 12
_SMOOTH_FROM_ROWS = 200_000  # with so many, a step of one standard error can be the last; with fewer, less


def _bell(t: Array | float) -> Array:
    return np.exp(-t * t / 2) / np.sqrt(2 * np.pi)


class _Smoothed:
    """The check loss, smoothed for coefficients whose covariance has the square root `root`."""

    def __init__(self, columns: Array, y: Array, tau: float, root: Array, weights: Array | None) -> None:
        self.columns, self.y, self.tau, self.root, self.weights = columns, y, tau, root, weights
        # Held for reuse: on millions of rows, fresh memory costs more than the arithmetic.
        self.errors, self.residual, self._work = np.empty((3, len(y)))
        for rows in blocks(len(y)):
            white = root.T @ columns[:, rows]
            np.sqrt(np.einsum("ji,ji->i", white, white) + 1e-300, out=self.errors[rows])

    def go(self, coefficients: Array) -> float:
        """Move to these coefficients, and give the sum of the loss there."""
        np.subtract(self.y, np.matmul(coefficients, self.columns, out=self.residual), out=self.residual)
        size = np.abs(self.residual, out=self._work)
        loss = size.sum() / 2 + (self.tau - 0.5) * self.residual.sum()
        size /= self.errors
        self.near = np.flatnonzero(size < _REACH * _WIDE)
        t = size[self.near] / _NARROW
        return float(loss + _NARROW * self.errors[self.near] @ (_bell(t) - t * normal_below(-t)))

    def pulls(self) -> Array:
        """Tau less each row's chance of lying below the fit. The next call overwrites it."""
        np.subtract(self.tau, self.residual < 0, out=self._work)
        self._work[self.near] = self.tau - normal_below(
            -self.residual[self.near] / (_NARROW * self.errors[self.near])
        )
        return self._work

    def tilt(self) -> Array:
        """What smoothing adds to the summed pulls where the errors' density slopes, as it does in a tail.

        Doubling the smoothing variance adds as much again. That is measured over all rows, and shared among them
        by their variances.
        """
        t = self.residual[self.near] / (_NARROW * self.errors[self.near])
        variances = np.square(self.errors, out=self._work)
        added = normal_below(-t) - normal_below(-t / np.sqrt(2))
        if self.weights is None:
            return added.sum() / variances.sum() * (self.columns @ variances)
        variances /= self.weights**2
        return added @ self.weights[self.near] / (variances @ self.weights) * (self.columns @ variances)

    def _blur(self, leverage: Array) -> Array:
        """How far smoothing lowers a normal density, at rows whose leverage makes it very wide, as in a rare group."""
        z = normal_quantile(self.tau)
        width = _WIDE**2 * self.tau * (1 - self.tau) * leverage / _bell(z) ** 2
        stretch = np.sqrt((1 + np.maximum(width, _BLURRED**2)) / (1 + _BLURRED**2))
        return np.minimum(_bell(z / stretch) / (stretch * _bell(z)), 1.0)

    def curvature(self, gram: Array) -> Array:
        """Summed over rows, on the chart with basis `root`. `gram` is that of the predictors there."""
        width, white = _WIDE * self.errors[self.near], self.columns.take(self.near, axis=1)
        lower = np.linalg.cholesky(gram)
        white = np.linalg.solve(lower, self.root.T) @ white
        density = _bell(self.residual[self.near] / width) / width
        leverage = np.einsum("ji,ji->i", white, white)
        if self.weights is not None:  # a row's own weight does not make its fitted value less sure
            leverage *= (np.mean(self.weights**2) / self.weights[self.near]) ** 2
        values, axes = np.linalg.eigh(white * (density / self._blur(leverage)) @ white.T)
        axes = lower @ axes
        # If the standard errors are right, the second is the curvature that they imply.
        typical = max(
            values.mean(), _FLATTEST * np.sqrt(self.tau * (1 - self.tau) * len(gram) / np.trace(gram))
        )
        return symmetric(axes * np.maximum(values, _FLATTEST * typical) @ axes.T)


def check_loss_optimum(
    columns: Array, y: Array, tau: float, whitening: Array, start: Chart, weights: Array | None
) -> Optimum:
    """`whitening` makes the predictors orthonormal. On the chart `start`, the estimate is about standard normal."""
    chart, d = start, start.dimension
    for rescaling in range(_RESCALINGS):
        loss, white = (
            _Smoothed(columns, y, tau, chart.basis, weights),
            np.linalg.solve(whitening, chart.basis),
        )
        gram = white.T @ white
        chart, curvature = _descend(loss, chart, gram)
        inverse = np.linalg.inv(curvature)
        spread = inverse * tau * (1 - tau) * np.sum(inverse * gram) / d
        if np.abs(np.log(np.linalg.eigvalsh(spread))).max() < np.log(1.5) or rescaling == _RESCALINGS - 1:
            break
        chart = chart.moved(np.zeros(d), np.linalg.cholesky(spread))
    if tau != 0.5:
        # Many sources would share this bias. Near the median the density is flat, and the correction only noise.
        step = np.linalg.solve(curvature, chart.basis.T @ loss.tilt())
        chart = chart.moved(-abs(2 * tau - 1) * step, np.eye(d))
    # A row near the fit could have fallen on either side. The estimate averages over that, but only in part.
    size, near = loss.pulls(), loss.near
    below = tau - size[near]
    size[near] = np.copysign(np.sqrt(size[near] ** 2 + below * (1 - below) / 2), loss.residual[near])
    leverage = np.square(np.multiply(size, loss.errors, out=loss.errors), out=loss.errors)
    leverage *= d / leverage.sum()

    def of(rows: slice) -> Array:
        block = -chart.basis.T @ columns[:, rows]
        return np.multiply(block, size[rows], out=block)

    influence = Influence(len(y), of, np.minimum(leverage, 1, out=leverage))
    return Optimum(chart, curvature / len(y), influence)


def _descend(loss: _Smoothed, chart: Chart, gram: Array) -> tuple[Chart, Array]:
    identity, value = np.eye(chart.dimension), loss.go(chart.centre)
    for _ in range(_STEPS):
        curvature = loss.curvature(gram)
        step = np.linalg.solve(curvature, chart.basis.T @ (loss.columns @ loss.pulls()))
        if step @ step < len(step) * np.clip(len(loss.y) / _SMOOTH_FROM_ROWS, 0.01, 1):
            return chart.moved(step, identity), curvature
        for _ in range(_HALVINGS):
            if (trial := loss.go(chart.coefficients(step))) <= value:
                break
            step /= 2
        chart, value = chart.moved(step, identity), trial
    return chart, curvature
