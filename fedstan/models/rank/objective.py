"""The share of ordered pairs of rows that the score ranks against the outcome."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import null_space
from scipy.special import chdtrc, expit

import fedstan.models.rank.kernels as kernels
from fedstan.approximation import Chart, Optimum, Points
from fedstan.common.arrays import Array, blocks
from fedstan.errors import FedstanError, UnsuitableDataError, warn
from fedstan.models.bulk import middle_and_fences, sample_of
from fedstan.models.objective import Density, Objective, StanProgram
from fedstan.models.rank.logistic import logistic_fit
from fedstan.models.rank.optimum import rank_optimum
from fedstan.runtime.threads import in_threads

_WEAK = 3.5  # of signal for each coordinate: below it, the estimate's direction is about 30 degrees off
_ON_THE_WAY = (0.1, 0.4, 0.7)  # in standard deviations of the score
_LARGE_PROGRAM_FROM_ROWS = 1000
_AUDITED_DRAWS, _LOG_DENSITY_ERROR = 7, 0.05


class Discordance(Objective):
    """Rows are held in an order of their own; nothing outside depends on which."""

    degree = 2

    def __init__(self, x: Array, y: Array) -> None:
        self.n = len(y)
        values = np.unique(y)
        level = len(values) - 1 - np.searchsorted(values, y)
        sizes = np.bincount(level)
        # Negating outcome and predictors together leaves the objective as it is and puts the rarer class first.
        sign = -1.0 if len(sizes) == 2 and sizes[0] > sizes[1] else 1.0
        if sign < 0:
            level, sizes = 1 - level, sizes[::-1]
        level = level.astype(np.min_scalar_type(len(sizes)))
        order = np.argsort(level, kind="stable")
        self.columns = np.empty(x.T.shape)
        self.fences = np.empty((2, len(self.columns), 1))
        for j, column in enumerate(self.columns):
            np.take(x[:, j], order, out=column, mode="clip")
            column *= sign
            middle, low, high = middle_and_fences(column)
            column -= middle
            self.fences[:, j, 0] = low - middle, high - middle
        self.level = level[order].astype(np.uint32)
        self.lower = self.n - np.cumsum(sizes)
        self.anchors = int(sizes[0]) if len(sizes) == 2 else 0
        self.sizes = sizes

    def _blocks(self) -> Iterator[tuple[slice, Array]]:
        """A constant, and the predictors with heavy tails pulled in. They never enter the objective."""
        heavy = np.flatnonzero(np.isfinite(self.fences[0]))
        for rows in blocks(self.n):
            block = np.vstack([np.ones(rows.stop - rows.start), self.columns[:, rows]])
            block[heavy + 1] = np.clip(block[heavy + 1], *self.fences[:, heavy])
            yield rows, block

    @cached_property
    def covariance(self) -> Array:
        """Of the predictors, with heavy tails pulled in."""
        gram = sum((block @ block.T for _, block in self._blocks()), np.zeros(())) / self.n
        return gram[1:, 1:] - np.outer(gram[0, 1:], gram[0, 1:])

    @cached_property
    def _ranks(self) -> Array:
        """The outcome's mid-ranks, from 0 to 1."""
        middles = self.lower + self.sizes / 2
        return ((middles - middles[-1]) / np.ptp(middles))[self.level]

    def _scores(self, coefficients: Array) -> Array:
        score = np.empty(self.n)
        kernels.scores(self.columns, np.ascontiguousarray(coefficients), score)
        return score

    def _counts(self, score: Array) -> Array:
        work = kernels.scratch(self.level, self.anchors)
        return kernels.discordances(score, self.level, self.lower, self.anchors, work)

    def contributions(self, coefficients: Array) -> Array:
        return self._counts(self._scores(coefficients)) / (2 * (self.n - 1))

    def _order(self, centre: Array) -> Array:
        order = kernels.ordering(self._scores(centre), self.level)
        return order[np.argsort(self.level.astype(np.min_scalar_type(len(self.sizes)))[order], kind="stable")]

    def values(self, points: Array) -> Array:
        parts = in_threads(lambda a, b: list(map(self.value, points[a:b])), len(points), len(points) * self.n)
        return np.concatenate(parts)

    def weighted_values(self, coefficients: Array, weights: Array) -> Array:
        order = np.argsort(self._scores(coefficients), kind="stable")
        pairs = kernels.weighted_pairs(order, self.level, len(self.sizes), np.ascontiguousarray(weights.T))
        return pairs / (self.n * (self.n - 1))

    def check_signal(self) -> None:
        """Without signal every direction is as good as any other; with perfect separation, a whole cone is."""
        centred, spread = self._ranks - self._ranks.mean(), np.sqrt(np.diag(self.covariance))
        moments = sum((block[1:] @ centred[rows] for rows, block in self._blocks()), np.zeros(())) / spread
        fitted = moments @ np.linalg.solve(self.covariance / np.outer(spread, spread), moments) / self.n
        statistic, p = self.n * fitted / max(centred @ centred - fitted, 1e-300), len(spread)
        if (p_value := chdtrc(p, statistic)) > 0.05:
            raise UnsuitableDataError(
                f"The predictors show no signal for the outcome (p = {p_value:.2f}), so no score can be "
                "identified. Add a predictor known to matter."
            )
        if statistic - p < _WEAK * (p - 1):
            warn(
                "The signal is weak: very different scores rank the outcome about as well, so the intervals are "
                "unreliable. Add a stronger predictor, or use fewer terms."
            )
        if self.value(self.start[0]) < 0.005 * self.sizes @ self.lower / (self.n * (self.n - 1)):
            warn(
                "The predictors separate the outcome perfectly, or nearly: many scores do equally well and the "
                "intervals are unreliable. Look for a predictor that repeats the outcome."
            )

    @cached_property
    def start(self) -> tuple[Array, Array]:
        fit, covariance = logistic_fit(self._blocks, self._ranks)
        return fit[1:], np.linalg.cholesky(covariance[1:, 1:])

    def optimum(self, points: Points, start: Array | None = None) -> Optimum:
        simple, root = self.start
        starts = np.concatenate([[0], np.cumsum(self.sizes)])
        return rank_optimum(self.columns, starts, self.chart(simple).whitened(root), self.covariance, start)

    def chart(self, coefficients: Array, specific: Sequence[int] = ()) -> Chart:
        """The plane of changes uncorrelated with the shared terms' score, given the site-specific terms."""
        p = len(coefficients)
        shared = [j for j in range(p) if j not in specific]
        spread = np.sqrt(np.diag(self.covariance))
        precision = np.linalg.inv(self.covariance / np.outer(spread, spread))
        normal = np.linalg.solve(precision[np.ix_(shared, shared)], (coefficients * spread)[shared])
        basis = np.zeros((p, p - 1))
        basis[list(specific), range(len(specific))] = 1
        basis[shared, len(specific) :] = null_space(normal[None])
        return Chart(coefficients, basis / spread[:, None])

    def information(self, coefficients: Array) -> Array:
        """That of logistic regression, given an intercept and the slope of this score."""
        frame = np.zeros((2, len(coefficients) + 1))
        frame[0, 0], frame[1, 1:] = 1, coefficients
        lines = [(rows, frame @ block) for rows, block in self._blocks()]
        fit, _ = logistic_fit(lambda: iter(lines), self._ranks)
        gram = np.zeros((len(coefficients) + 1,) * 2)
        for (_, block), (_, line) in zip(self._blocks(), lines, strict=True):
            chance = expit(fit @ line)
            # No row counts for nothing, or a group that is nearly certain of its outcome would have no say.
            gram += block * np.maximum(chance * (1 - chance), 1e-3) @ block.T
        linked = frame @ gram
        return (gram - linked.T @ np.linalg.solve(linked @ frame.T, linked))[1:, 1:]

    def rise(self, coefficients: Array, direction: Array) -> tuple[float, float]:
        """From several points on the way there, so that a pair counts more the further the limit must move it."""
        moves = np.abs(self._scores(direction) - np.median(sample_of(self._scores(direction))))
        moved = moves[moves > 1e-9 * moves.max()]
        step = direction * np.sqrt(coefficients @ self.covariance @ coefficients) / np.median(moved)
        far, *before = (
            self._counts(self._scores(coefficients + part * step)) for part in (1e4, *_ON_THE_WAY)
        )
        change = (far - np.mean(before, axis=0)) / (2 * (self.n - 1))
        return float(change.mean()), float(2 * change.std() / np.sqrt(self.n))

    def density(self, chart: Chart, temperature: float, *, shortcuts: bool = True) -> Density:
        weight = 1 / ((self.n - 1) * temperature)
        rows = (self.columns, self.level, self.lower, self.anchors)
        basis = np.ascontiguousarray(chart.basis)

        def stan() -> StanProgram:
            large = shortcuts and self.n >= _LARGE_PROGRAM_FROM_ROWS and not chart.hemisphere
            name, data = (
                ("rank_large", self._large_data(chart)) if large else ("rank", self._stan_data(chart))
            )
            return StanProgram(name, {"d": chart.dimension, "weight": weight, **data})

        def audit(draws: Array, log_density: Array) -> None:
            """The programs round the coefficients and rely on the user's compiler, so check a few draws."""
            every = slice(None, None, 1 + log_density.size // _AUDITED_DRAWS)
            points = chart.coefficients(draws.reshape(-1, chart.dimension)[every])
            ours = np.array([self.value(point) for point in points]) * self.n / temperature
            if not np.median(np.abs(ours + log_density.ravel()[every])) < _LOG_DENSITY_ERROR:
                raise FedstanError(
                    "Stan's count of discordant pairs differs from fedstan's own, so its draws cannot be trusted. "
                    "Look for extreme values or nearly collinear terms, or pass sampler='metropolis'."
                )

        return Density(
            stan=stan,
            metropolis=lambda plan: kernels.metropolis(
                rows, chart.centre, basis, chart.hemisphere, weight, plan
            ),
            guided=True,
            cost=self.n,
            audit=audit,
        )

    def _stan_order(self, centre: Array) -> Array:
        """Both programs sort more quickly rows that are nearly in order."""
        return self._order(centre) if self.anchors else np.argsort(self._scores(centre), kind="stable")

    def _stan_data(self, chart: Chart) -> dict[str, Any]:
        spread, order = np.sqrt(np.diag(self.covariance)), self._stan_order(chart.centre)
        x = self.columns.T[order] / spread
        return {
            "p": len(spread),
            "n": self.n,
            "levels": len(self.sizes),
            "x": x.round(10),  # finer than the program holds the coefficients, and quicker to read
            "level": self.level[order].astype(int) + 1,
            "centre": chart.centre,
            "basis": chart.basis,
            "spread": spread,
            "hemisphere": int(chart.hemisphere),
        }

    def _large_data(self, chart: Chart) -> dict[str, Any]:
        """The file that stan/discordant_pairs.hpp reads."""
        order = self._stan_order(chart.centre)
        head = np.concatenate([[self.n, chart.dimension + 1, len(self.sizes)], self.level[order]])
        columns = (self._scores(axis)[order] for axis in (chart.centre, *chart.basis.T))
        return {"rows": b"".join(part.tobytes() for part in (head.astype(np.int32), *columns))}
