"""The lowest point of the check loss, by induced smoothing: Newton's method on its average over the estimate's error.

The equations, under the same names, are in docs/mathematics/quantile.md.
"""

import numpy as np

from fedstan.approximation import Chart, Influence, Optimum, symmetric
from fedstan.common.arrays import Array, blocks
from fedstan.common.special import normal_below

_BANDWIDTH = 1.5  # of the density's estimate, in standard errors of the row's fitted value
_FLATTEST = 0.05  # of the mean density: what a group with no row near its fit is given
_RESCALINGS, _SETTLED = 4, 1.5  # the covariance is found again until no variance changes by this factor
_REACH = 4.5  # bandwidths, past which a row's share is under 1e-4
_STEPS, _HALVINGS = 50, 12
_SMOOTH_FROM_ROWS = 200_000  # with so many, a step of one standard error can be the last; with fewer, less


def _bell(t: Array) -> Array:
    return np.exp(-t * t / 2) / np.sqrt(2 * np.pi)


class _Smoothed:
    """The check loss, summed over rows, and smoothed for coefficients whose covariance has the square root `root`.

    Derivatives are on the chart with that basis.
    """

    def __init__(self, columns: Array, y: Array, tau: float, root: Array) -> None:
        self.columns, self.y, self.tau, self.root = columns, y, tau, root
        # Held for reuse: on millions of rows, fresh memory costs more than the arithmetic.
        self.errors, self.residual, self._work = np.empty((3, len(y)))
        for rows in blocks(len(y)):
            white = root.T @ columns[:, rows]
            np.sqrt(np.einsum("ji,ji->i", white, white) + 1e-300, out=self.errors[rows])

    def go(self, coefficients: Array) -> float:
        """Move to these coefficients, and give the loss there."""
        np.subtract(self.y, np.matmul(coefficients, self.columns, out=self.residual), out=self.residual)
        size = np.abs(self.residual, out=self._work)
        loss = size.sum() / 2 + (self.tau - 0.5) * self.residual.sum()
        size /= self.errors
        self.near = np.flatnonzero(size < _REACH * _BANDWIDTH)
        errors = self.errors[self.near]
        self.t = self.residual[self.near] / errors
        self.below = normal_below(-self.t)  # each near row's chance of lying below the fit
        self.density = _bell(self.t / _BANDWIDTH) / (_BANDWIDTH * errors)
        return float(loss + errors @ (_bell(self.t) + self.t * (self.t < 0) - self.t * self.below))

    def signs(self, near: Array) -> Array:
        """Tau, less 1 for a row below the fit; but these values for the near rows. The next call overwrites it."""
        np.subtract(self.tau, self.residual < 0, out=self._work)
        self._work[self.near] = near
        return self._work

    def gradient(self) -> Array:
        return -self.root.T @ (self.columns @ self.signs(self.tau - self.below))

    def curvature(self, gram: Array) -> Array:
        """Powell's kernel estimate. `gram` is that of the predictors on the chart."""
        lower = np.linalg.cholesky(gram)
        white = np.linalg.solve(lower, self.root.T) @ self.columns.take(self.near, axis=1)
        values, axes = np.linalg.eigh(white * self.density @ white.T)
        axes = lower @ axes
        # If the standard errors are right, the second is the density that they imply.
        typical = max(
            values.mean(), _FLATTEST * np.sqrt(self.tau * (1 - self.tau) * len(gram) / np.trace(gram))
        )
        return symmetric(axes * np.maximum(values, _FLATTEST * typical) @ axes.T)

    def bias(self, curvature: Array) -> Array:
        """Of order 1/n, which sites share: from the slope of the density, and from each row's pull on its own fit."""
        x, inverse = self.root.T @ self.columns.take(self.near, axis=1), np.linalg.inv(curvature)
        sloping = self.t * self.errors[self.near] / _BANDWIDTH**2
        own = (self.tau - 0.5) * np.einsum("ji,ji->i", x, inverse @ x)
        return -inverse @ (x @ (self.density * (sloping + own)))

    def hidden_variance(self) -> Array:
        """What smoothing takes from the gradient's variance."""
        x = self.root.T @ self.columns.take(self.near, axis=1)
        return x * (self.below * (1 - self.below)) @ x.T

    def influence(self) -> Influence:
        """A near row could have fallen on either side, so its sign counts by its root mean square. Comes last."""
        tau, d = self.tau, len(self.root)
        signs = self.signs(np.copysign(np.sqrt(tau**2 + (1 - 2 * tau) * self.below), self.t))
        leverage = np.square(np.multiply(signs, self.errors, out=self.errors), out=self.errors)
        leverage *= d / leverage.sum()
        root, columns = self.root, self.columns

        def of(rows: slice) -> Array:
            block = -root.T @ columns[:, rows]
            return np.multiply(block, signs[rows], out=block)

        return Influence(len(signs), of, np.minimum(leverage, 1, out=leverage))


def check_loss_optimum(columns: Array, y: Array, tau: float, whitening: Array, start: Chart) -> Optimum:
    """`whitening` makes the predictors orthonormal. On the chart `start`, the estimate is about standard normal."""
    chart, d = start, start.dimension
    for rescaling in range(1, _RESCALINGS + 1):
        loss, white = _Smoothed(columns, y, tau, chart.basis), np.linalg.solve(whitening, chart.basis)
        gram = white.T @ white
        chart, curvature = _descend(loss, chart, gram)
        inverse = np.linalg.inv(curvature)
        # The sandwich's size, in the shape of the inverse curvature, which is steadier.
        covariance = inverse * tau * (1 - tau) * np.sum(inverse * gram) / d
        if (
            np.abs(np.log(np.linalg.eigvalsh(covariance))).max() < np.log(_SETTLED)
            or rescaling == _RESCALINGS
        ):
            break
        chart = chart.moved(np.zeros(d), np.linalg.cholesky(covariance))
    bias, influence = loss.bias(curvature), loss.influence()
    return Optimum(
        chart.moved(-bias, np.eye(d)),
        curvature / len(y),
        influence,
        bias=chart.basis @ bias,
        smoothed_variance=lambda: influence.raw_variance - loss.hidden_variance() / len(y),
    )


def _descend(loss: _Smoothed, chart: Chart, gram: Array) -> tuple[Chart, Array]:
    identity, value = np.eye(chart.dimension), loss.go(chart.centre)
    for _ in range(_STEPS):
        curvature = loss.curvature(gram)
        step = -np.linalg.solve(curvature, loss.gradient())
        if step @ step < len(step) * np.clip(len(loss.y) / _SMOOTH_FROM_ROWS, 0.01, 1):
            return chart.moved(step, identity), curvature
        for _ in range(_HALVINGS):
            if (trial := loss.go(chart.coefficients(step))) <= value:
                break
            step /= 2
        chart, value = chart.moved(step, identity), trial
    return chart, curvature
