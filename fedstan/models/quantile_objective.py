"""The check loss."""

import numpy as np
from scipy.special import ndtri

from fedstan.arrays import Array
from fedstan.errors import FedstanError
from fedstan.models import quantile_kernels as kernels
from fedstan.models.linear import whitener
from fedstan.models.objective import Chart, Density, Objective, StanProgram, moments_from_sums
from fedstan.threads import in_threads

# A row this many quasi-posterior standard deviations from the fit is folded into the linear term.
_FOLD = 6.5
_FOLD_FROM_ROWS = 1500
_START_ITERATIONS = 15


class CheckLoss(Objective):
    degree = 1
    curvature_dispersion = 4.0
    score_dispersion = 1.25

    def __init__(self, x: Array, y: Array, tau: float) -> None:
        self.columns = np.ascontiguousarray(x.T)
        self.y = np.require(y, np.float64, ["C", "W"])
        self.tau = float(tau)
        self.n = len(y)

    def contributions(self, coefficients: Array) -> Array:
        residual = self.y - coefficients @ self.columns
        return residual * (self.tau - (residual < 0))

    def mirrored_moments(self, chart: Chart, offsets: Array) -> tuple[Array, Array]:
        axes, offsets = np.ascontiguousarray(chart.basis.T), np.array(offsets, order="C")

        def part(start: int, stop: int) -> Array:
            return kernels.mirrored_sums(
                self.columns, self.y, self.tau, chart.centre, axes, offsets, start, stop
            )

        return moments_from_sums(np.sum(in_threads(part, self.n, 20 * self.n), axis=0), self.n)

    def start(self) -> tuple[Array, Array]:
        """A few majorise-minimise steps from least squares, and the covariance for identical errors."""
        root = whitener(self.columns.T)
        q = root.T @ self.columns
        fit, pull = q @ self.y, (2 * self.tau - 1) * q.sum(axis=1)
        size = np.abs(self.y - fit @ q)
        if size.max() <= 1e-11 * np.abs(self.y).max():
            raise FedstanError(
                "The predictors give the outcome exactly, so there is no error to take a quantile of. "
                "Remove the term that repeats the outcome."
            )
        floor, sample = 1e-6 * size.mean(), slice(None, None, 1 + self.n // 5000)
        for _ in range(_START_ITERATIONS):
            gram, moment = kernels.reweighted_equations(q, self.y, fit, max(0.03 * np.median(size), floor))
            fit = np.linalg.solve(gram, moment + pull)
            size = np.abs(self.y[sample] - fit @ q[:, sample])
        band = min(self.tau, 1 - self.tau) * min(0.9, 4 * self.n**-0.33)
        low, high = np.quantile(self.y - fit @ q, [self.tau - band, self.tau + band])
        normal_sparsity = size.mean() * np.exp(ndtri(self.tau) ** 2 / 2) * np.pi
        sparsity = max((high - low) / (2 * band), 0.01 * normal_sparsity * (high - low <= floor))
        return root @ fit, root * sparsity * np.sqrt(self.tau * (1 - self.tau))

    def density(self, chart: Chart, temperature: float, *, shortcuts: bool = True) -> Density:
        residual = (self.y - chart.centre @ self.columns) / (2 * temperature)
        columns = chart.basis.T @ self.columns / (2 * temperature)
        length = np.sqrt(np.einsum("ji,ji->i", columns, columns))
        folded = (np.abs(residual) > _FOLD * length) & (shortcuts and self.n >= _FOLD_FROM_ROWS)
        folded[np.argmin(np.abs(residual))] = False
        linear = columns @ (2 * self.tau - 1 + np.sign(residual) * folded)
        near, near_residual = np.ascontiguousarray(columns[:, ~folded]), residual[~folded]

        def exact_at(draws: Array) -> bool:
            norms = np.linalg.norm(draws, axis=1)
            at_risk = folded & (np.abs(residual) <= norms.max() * length)
            rows, gap = columns[:, at_risk] * np.sign(residual[at_risk]), np.abs(residual[at_risk])
            return not any(np.any(z @ rows > gap) for z in draws[norms > _FOLD])

        data = {"d": len(near), "n": len(near_residual), "x": near.ravel(), "residual": near_residual}
        return Density(
            stan=lambda: StanProgram("quantile", {**data, "linear": linear}),
            metropolis=lambda plan: kernels.metropolis(near, near_residual, linear, plan),
            guided=False,
            cost=len(near_residual) // 8,
            exact_at=exact_at,
        )
