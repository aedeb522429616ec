"""The share of ordered pairs of rows that the score ranks against the outcome."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import null_space
from scipy.special import chdtrc

from fedstan.arrays import Array
from fedstan.errors import FedstanError, UnsuitableDataError, warn
from fedstan.models import rank_kernels as kernels
from fedstan.models.bulk import middle_and_fences, usual_value
from fedstan.models.linear import whitener
from fedstan.models.objective import Chart, Density, Objective, StanProgram, moments_from_sums
from fedstan.threads import in_threads, thread_count

# The root mean square tangent of the angle between a draw and the centre, past which nothing is local.
_WIDEST = 0.8
_PLATEAU = 2.0  # standard deviations of the score
_CACHED_ROWS, _THIN_FROM_ROWS = 15_000, 100_000
_VAST_FROM_EVENTS = 150_000
_LARGE_PROGRAM_FROM_ROWS = 1000
_AUDITED_DRAWS, _LOG_DENSITY_ERROR = 7, 0.05


class Discordance(Objective):
    """Rows are held in an order of their own; nothing outside depends on which."""

    degree = 2
    score_dispersion = 1.0
    narrows_when_quadratic = False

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
        self.vast = bool(self.n - sizes.max() >= _VAST_FROM_EVENTS)

    @cached_property
    def covariance(self) -> Array:
        """Of the predictors with heavy tails pulled in. It shapes the chart, and never enters the objective."""
        sums, products = np.zeros(len(self.columns)), np.zeros((len(self.columns),) * 2)
        for first in range(0, self.n, _CACHED_ROWS):
            block = np.clip(self.columns[:, first : first + _CACHED_ROWS], *self.fences)
            sums += block.sum(axis=1)
            products += block @ block.T
        return (products - np.outer(sums, sums) / self.n) / self.n

    def _scores(self, coefficients: Array) -> Array:
        score = np.empty(self.n)
        kernels.scores(self.columns, np.ascontiguousarray(coefficients), 0, score)
        return score

    def _counts(self, score: Array) -> Array:
        work = kernels.scratch(self.level, self.anchors)
        return kernels.discordances(score, self.level, self.lower, self.anchors, work)

    def contributions(self, coefficients: Array) -> Array:
        return self._counts(self._scores(coefficients)) / (2 * (self.n - 1))

    def _order(self, centre: Array) -> Array:
        order = kernels.ordering(self._scores(centre), self.level)
        return order[np.argsort(self.level.astype(np.min_scalar_type(len(self.sizes)))[order], kind="stable")]

    def _arrange(self, centre: Array, step: Array) -> None:
        """Order each level's rows by score, unless they nearly are: sorting then stays in the cache."""
        last = self.columns[:, -1000:]
        if np.median(np.abs(np.diff(centre @ last))) < 6 * np.std(step @ last):
            return
        order = self._order(centre)
        for column in self.columns:
            column[:] = column[order]

    def thinned(self, centre: Array) -> "Discordance | None":
        if self.n < _THIN_FROM_ROWS or self.n - self.sizes.max() < _THIN_FROM_ROWS / 50:
            return None
        # Every eighth in order of score, so that the order of the file does not choose the sample.
        kept = self._order(centre)[::8]
        return Discordance(self.columns[:, kept].T, -self.level[kept].astype(float))

    def mirrored_moments(self, chart: Chart, offsets: Array) -> tuple[Array, Array]:
        if chart.hemisphere:
            return super().mirrored_moments(chart, offsets)
        steps = offsets @ chart.basis.T
        if self.n >= _CACHED_ROWS:
            self._arrange(chart.centre, steps[0])
        base = self._scores(chart.centre)
        rows = (self.columns, self.level, self.lower, self.anchors, base, self._counts(base))
        # Taken here, it reuses memory that this thread has freed; each worker would claim, and keep, its own.
        spaces = [kernels.mirrored_scratch(self.level, self.anchors) for _ in range(thread_count())]

        def part(start: int, stop: int) -> Array:
            return kernels.mirrored_sums(*rows, steps[start:stop], spaces.pop())

        sums = np.concatenate(in_threads(part, len(steps), 2 * len(steps) * self.n), axis=1)
        mean, variance = moments_from_sums(sums, self.n)
        return mean / (2 * (self.n - 1)), variance / (2 * (self.n - 1)) ** 2

    def weighted_values(self, coefficients: Array, weights: Array) -> Array:
        order = np.argsort(self._scores(coefficients), kind="stable")
        pairs = kernels.weighted_pairs(order, self.level, len(self.sizes), np.ascontiguousarray(weights.T))
        return pairs / (self.n * (self.n - 1))

    @cached_property
    def _least_squares(self) -> tuple[Array, Array, float]:
        """On the outcome's mid-ranks: the whitening of the predictors, the whitened fit and the noise."""
        centred = np.clip(self.columns, *self.fences)
        centred -= centred.mean(axis=1, keepdims=True)
        root = whitener(centred.T)
        ranks = (self.lower + self.sizes / 2)[self.level] - self.n / 2
        fit = root.T @ (centred @ ranks)
        return root, fit, float(np.sqrt(max(ranks @ ranks - fit @ fit, ranks @ ranks / self.n) / self.n))

    def check_signal(self) -> None:
        """Without signal every direction is as good as any other; with perfect separation, a whole cone is."""
        root, fit, noise = self._least_squares
        p_value = chdtrc(len(fit), fit @ fit / noise**2)
        if p_value > 0.05:
            raise UnsuitableDataError(
                f"The predictors show no signal for the outcome (p = {p_value:.2f}), so no score can be "
                "identified. Add a predictor known to matter."
            )
        comparable = self.sizes @ self.lower / (self.n * (self.n - 1))
        if self.value(root @ fit) < 0.005 * comparable:
            warn(
                "The predictors separate the outcome perfectly, or nearly: many scores do equally well and the "
                "intervals are unreliable. Look for a predictor that repeats the outcome."
            )

    def start(self) -> tuple[Array, Array]:
        root, fit, noise = self._least_squares
        size = np.linalg.norm(fit) / np.sqrt(self.n)
        return root @ fit / size, root * noise / size

    def directions(self, coefficients: Array, specific: Sequence[int]) -> Array:
        """The plane of changes uncorrelated with the shared terms' score, given the site-specific terms."""
        p = len(coefficients)
        shared = [j for j in range(p) if j not in specific]
        spread = np.sqrt(np.diag(self.covariance))
        precision = np.linalg.inv(self.covariance / np.outer(spread, spread))
        normal = np.linalg.solve(precision[np.ix_(shared, shared)], (coefficients * spread)[shared])
        basis = np.zeros((p, p - 1))
        basis[list(specific), range(len(specific))] = 1
        basis[shared, len(specific) :] = null_space(normal[None])
        return basis / spread[:, None]

    def literal_chart(self, coefficients: Array) -> Chart:
        free = np.eye(len(coefficients))[:, 1:]
        chart = Chart(coefficients / np.linalg.norm(coefficients), free, hemisphere=True)
        return chart.moved(np.zeros(chart.dimension), np.eye(chart.dimension))

    def breadth(self, chart: Chart) -> float:
        length = chart.centre @ self.covariance @ chart.centre
        along = chart.centre @ self.covariance @ chart.basis
        across = np.sum(chart.basis * (self.covariance @ chart.basis)) - along @ along / length
        return float(np.sqrt(max(across, 0.0) / length) / _WIDEST)

    def plateau_rises(self, coefficients: Array) -> Array:
        score, rises = self._scores(coefficients), np.full(len(coefficients), np.inf)
        here = self._counts(score).sum()
        for j, column in enumerate(self.columns):
            if usual_value(column) is not None:
                push = 1e4 * np.sqrt(coefficients @ self.covariance @ coefficients / self.covariance[j, j])
                there = min(self._counts(score + sign * push * column).sum() for sign in (1, -1))
                rises[j] = (float(there) - float(here)) / (2 * self.n * (self.n - 1))
        return rises

    def levels_off(self, chart: Chart, radius: float) -> bool:
        """Once a term has carried its rows past all the others, a larger coefficient costs nothing more."""
        ends = np.clip(np.column_stack([self.columns.min(axis=1), self.columns.max(axis=1)]), *self.fences)
        reach = radius * np.linalg.norm(chart.basis, axis=1) * np.ptp(ends, axis=1)
        return bool(reach.max() > _PLATEAU * np.sqrt(chart.centre @ self.covariance @ chart.centre))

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
