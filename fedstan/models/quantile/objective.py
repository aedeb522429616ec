"""The check loss."""

from functools import cached_property

import numpy as np

from fedstan.approximation import Chart, Optimum, Points
from fedstan.common.arrays import Array, median, sum_of_blocks
from fedstan.common.sample import INDEPENDENT, Sample
from fedstan.common.special import normal_quantile
from fedstan.errors import FedstanError
from fedstan.models.linear import whitener
from fedstan.models.metropolis_kernel import Walk
from fedstan.models.objective import Density, Objective, StanProgram
from fedstan.models.quantile.optimum import check_loss_optimum

# A row this many quasi-posterior standard deviations from the fit is folded into the linear term. A draw that flips
# one means sampling again with every row, which on few rows is cheap enough to risk now and then.
_FOLD, _BOLD_FOLD, _BOLD_UNDER_ROWS = 6.5, 5.0, 5000
_FOLD_FROM_ROWS = 1500
_START_ITERATIONS, _START_ROWS = 10, 2500


class CheckLoss(Objective):
    """A weight scales its row's predictors and outcome, which scales its loss by as much."""

    degree, searches = 1, False

    def __init__(
        self, x: Array, y: Array, tau: float, gram: Array | None = None, sample: Sample = INDEPENDENT
    ) -> None:
        self.columns = np.ascontiguousarray(sample.weighted(x.T))
        self.y = np.require(sample.weighted(y), np.float64, ["C", "W"])
        self.tau, self.n, self.sample = float(tau), len(y), sample
        self._whitening = whitener(self.columns.T, gram if sample.weights is None else None)
        # With weights, the curvature goes with the sum of w x x', and the score's variance with that of w² x x'.
        self._curving = None if sample.weights is None else self.columns @ x

    def contributions(self, coefficients: Array) -> Array:
        residual = self.y - coefficients @ self.columns
        return residual * (self.tau - (residual < 0))

    def values(self, points: Array) -> Array:
        def total(rows: slice) -> Array:
            residuals = points @ self.columns[:, rows]
            residuals -= self.y[rows]
            ones = np.ones(residuals.shape[1])  # a product is quicker than a sum
            return (0.5 - self.tau) * (residuals @ ones) + np.abs(residuals, out=residuals) @ ones / 2

        return sum_of_blocks(total, self.n) / self.n

    @cached_property
    def start(self) -> tuple[Array, Array]:
        """A few majorise-minimise steps from least squares, and the covariance for identical errors."""
        root = self._whitening
        least = root @ (root.T @ (self.columns @ self.y))
        sample = slice(None, None, 1 + self.n // _START_ROWS)
        q, y = root.T @ self.columns[:, sample], self.y[sample] - least @ self.columns[:, sample]
        if np.abs(y).max() <= 1e-11 * np.abs(self.y[sample]).max():
            raise FedstanError(
                "The predictors give the outcome exactly, so there is no error to take a quantile of. "
                "Remove the term that repeats the outcome."
            )
        values, seen = np.linalg.eigh(q @ q.T)
        seen = seen[:, values > 1e-10 * values[-1]]  # a term that the sample lacks stays at least squares
        q = seen.T @ q
        size, floor, pull = np.abs(y), 1e-6 * np.abs(y).mean(), (2 * self.tau - 1) * q.sum(axis=1)
        for _ in range(_START_ITERATIONS):
            weighted = q / np.maximum(size, max(0.03 * median(size), floor))
            fit = np.linalg.solve(weighted @ q.T, weighted @ y + pull)
            size = np.abs(y - fit @ q)
        band = min(self.tau, 1 - self.tau) * min(0.9, 4 * len(y) ** -0.33)
        weights = 1.0 if self.sample.weights is None else self.sample.weights[sample]
        low, high = np.quantile((y - fit @ q) / weights, [self.tau - band, self.tau + band])
        normal_sparsity = size.mean() * np.exp(normal_quantile(self.tau) ** 2 / 2) * np.pi
        sparsity = max((high - low) / (2 * band), 0.01 * normal_sparsity * (high - low <= floor))
        shape = root if self._curving is None else np.linalg.solve(self._curving, np.linalg.inv(root).T)
        return least + root @ seen @ fit, shape * sparsity * np.sqrt(self.tau * (1 - self.tau))

    def optimum(self, points: Points, start: Array | None = None) -> Optimum:
        simple, root = self.start
        chart = Chart(simple if start is None else start, root)
        return check_loss_optimum(self.columns, self.y, self.tau, self._whitening, chart)

    def information(self, coefficients: Array) -> Array:
        factor = (
            np.linalg.inv(self._whitening) if self._curving is None else self._whitening.T @ self._curving
        )
        return factor.T @ factor

    def rise(self, coefficients: Array, direction: Array) -> tuple[float, float]:
        """The slope out there, where every row that moves is on one side: a sign test of the group's quantile."""
        moves = direction @ self.columns
        half_a_row = moves @ moves / np.abs(moves).sum() / 2  # the continuity correction
        slope = np.abs(moves).sum() / 2 + (0.5 - self.tau) * moves.sum() - half_a_row
        error = np.sqrt(self.tau * (1 - self.tau) * (moves @ moves))
        if self.sample.cluster is not None:
            error = max(
                error, self.sample.error_of_sum(moves * (self.tau - (self.y < coefficients @ self.columns)))
            )
        return float(slope / self.n), float(error / self.n)

    def density(self, chart: Chart, temperature: float, *, shortcuts: bool = True) -> Density:
        residual = (self.y - chart.centre @ self.columns) / (2 * temperature)
        columns = chart.basis.T @ self.columns / (2 * temperature)
        length = np.sqrt(np.einsum("ji,ji->i", columns, columns))
        fold = _BOLD_FOLD if self.n < _BOLD_UNDER_ROWS else _FOLD
        folded = (np.abs(residual) > fold * length) & (shortcuts and self.n >= _FOLD_FROM_ROWS)
        folded[np.argmin(np.abs(residual))] = False
        linear = columns @ (2 * self.tau - 1 + np.sign(residual) * folded)
        near, near_residual = np.ascontiguousarray(columns[:, ~folded]), residual[~folded]

        def exact_at(draws: Array) -> bool:
            norms = np.linalg.norm(draws, axis=1)
            at_risk = folded & (np.abs(residual) <= norms.max() * length)
            rows, gap = columns[:, at_risk] * np.sign(residual[at_risk]), np.abs(residual[at_risk])
            return not any(np.any(z @ rows > gap) for z in draws[norms > fold])

        def metropolis(plan: Walk) -> tuple[Array, float]:
            import fedstan.models.quantile.kernels as kernels  # and so numba, which Stan does without

            return kernels.metropolis(near, near_residual, linear, plan)

        def stan() -> StanProgram:
            # In units of log density. CmdStan reads short numbers much faster, and does so for every chain.
            rows = {"x": near.ravel().round(12), "residual": near_residual.round(12)}
            return StanProgram(
                "quantile", {"d": len(near), "n": len(near_residual), **rows, "linear": linear}
            )

        return Density(
            stan=stan,
            metropolis=metropolis,
            guided=False,
            cost=len(near_residual) // 8,
            exact_at=exact_at,
        )
