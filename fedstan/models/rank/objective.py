"""The share of ordered pairs of rows that the score ranks against the outcome."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from fedstan.approximation import Chart, Optimum, Points
from fedstan.approximation.chart import STRETCHED
from fedstan.common.arrays import Array
from fedstan.common.special import chi_squared_tail
from fedstan.errors import UnsuitableDataError, warn
from fedstan.models.bulk import middle_and_fences, sample_of
from fedstan.models.objective import Density, Objective
from fedstan.models.rank.at_risk import AtRisk
from fedstan.models.rank.comparisons import Comparisons
from fedstan.models.rank.density import rank_density
from fedstan.models.rank.optimum import rank_optimum
from fedstan.models.rank.pairs import weighted_pairs
from fedstan.models.rank.simple_fit import Cox, FineGray, Logistic, Regression
from fedstan.notice import Notice
from fedstan.runtime.threads import in_threads
from fedstan.stored import Fixed

_WEAK = 3.5  # of signal for each coordinate: below it, the estimate's direction is about 30 degrees off
_ON_THE_WAY = (0.1, 0.4, 0.7)  # in standard deviations of the score
# In the information no row counts for less, or a group that is nearly certain of its outcome would have no say.
_LEAST_WEIGHT = 1e-3


class Discordance(Objective):
    """Rows are held in the order of their comparisons; nothing outside depends on which."""

    degree, searches, sized = 2, False, True

    def __init__(self, x: Array, compared: Comparisons) -> None:
        self.n, self.compared, self.sample = len(x), compared, compared.sample
        self.columns, self._fences = np.empty(x.T.shape), np.empty((x.shape[1], 2))

        def fill(first: int, stop: int) -> None:
            for j in range(first, stop):
                column = np.take(x[:, j], compared.order, out=self.columns[j], mode="clip")
                column *= compared.sign
                middle, low, high = middle_and_fences(column)
                column -= middle
                self._fences[j] = low - middle, high - middle

        in_threads(fill, x.shape[1], x.size)

    @cached_property
    def _bulk(self) -> Array:
        """The predictors with heavy tails pulled in. They never enter the objective."""
        heavy = np.isfinite(self._fences).any()
        return np.clip(self.columns, self._fences[:, :1], self._fences[:, 1:]) if heavy else self.columns

    @cached_property
    def _regression(self) -> Regression:
        if isinstance(self.compared, AtRisk):
            return FineGray(self.compared)
        return Logistic(self.compared) if self.compared.event is None else Cox(self.compared)

    @cached_property
    def covariance(self) -> Array:
        """Of the predictors, with heavy tails pulled in."""
        return self._regression.covariance(self._bulk)

    def scores(self, coefficients: Array) -> Array:
        """Not by BLAS, whose last rows round otherwise than its first: equal rows must get equal scores."""
        return np.einsum("ji,j->i", self.columns, coefficients)

    def contributions(self, coefficients: Array) -> Array:
        return self.compared.discordant(self.scores(coefficients)) / (2 * (self.n - 1))

    def value(self, coefficients: Array) -> float:
        return self.compared.total(self.scores(coefficients)) / (self.n * (self.n - 1))

    def values(self, points: Array) -> Array:
        parts = in_threads(lambda a, b: list(map(self.value, points[a:b])), len(points), len(points) * self.n)
        return np.concatenate(parts)

    def weighted_values(self, coefficients: Array, weights: Array) -> Array:
        order, pairs = np.argsort(self.scores(coefficients), kind="stable"), np.zeros(len(weights))
        tree = np.zeros((len(self.compared.starts) - 1, len(weights)))
        weighted_pairs(order, self.compared.level, np.ascontiguousarray(weights.T), tree, pairs)
        return pairs / (self.n * (self.n - 1))

    def check_signal(self) -> None:
        """Without signal every direction is as good as any other; with perfect separation, a whole cone is."""
        statistic, p = self._regression.signal(self._bulk), len(self.columns)
        if (p_value := chi_squared_tail(p, statistic)) > 0.05:
            raise UnsuitableDataError(
                Notice(
                    "The predictors show no signal for the outcome (p = {p_value:.2f}), so no score can be "
                    "identified.",
                    p_value=p_value,
                )
                + Notice(" Add a predictor known to matter."),
                shared=Fixed.NO_SIGNAL,
            )
        if statistic - p < _WEAK * (p - 1):
            warn(
                "The signal is weak: very different scores rank the outcome about as well, so the intervals are "
                "unreliable. Add a stronger predictor, or use fewer terms.",
                shared=Fixed.WEAK_SIGNAL,
            )
        if self.compared.total(self.scores(self.start[0])) < 0.005 * self.compared.possible.sum() / 2:
            warn(
                "The predictors separate the outcome perfectly, or nearly: many scores do equally well and the "
                "intervals are unreliable. Look for a predictor that repeats the outcome.",
                shared=Fixed.NEAR_SEPARATION,
            )

    @cached_property
    def start(self) -> tuple[Array, Array]:
        fit, covariance, _ = self._regression.fit(self._bulk, self.covariance)
        return fit, np.linalg.cholesky(covariance)

    def optimum(self, points: Points | None, start: Array | None = None) -> Optimum:
        simple, root = self.start
        return rank_optimum(
            self.columns, self.compared, self.chart(simple).whitened(root), self.covariance, start
        )

    def chart(self, coefficients: Array, specific: Sequence[int] = ()) -> Chart:
        """The plane of changes uncorrelated with the shared terms' score, given the site-specific terms."""
        p = len(coefficients)
        shared = [j for j in range(p) if j not in specific]
        spread = np.sqrt(np.diag(self.covariance))
        precision = np.linalg.inv(self.covariance / np.outer(spread, spread))
        normal = np.linalg.solve(precision[np.ix_(shared, shared)], (coefficients * spread)[shared])
        basis = np.zeros((p, p - 1))
        basis[list(specific), range(len(specific))] = 1
        basis[shared, len(specific) :] = np.linalg.svd(normal[None])[2][1:].T
        return Chart(coefficients, basis / spread[:, None])

    def information(self, coefficients: Array) -> Array:
        """That of the simple fit, given its intercepts and the slope of this score."""
        spread = np.atleast_2d(coefficients @ self.covariance @ coefficients)
        slope, _, linear = self._regression.fit((coefficients @ self._bulk)[None], spread)
        there, own = self._regression.local(self._bulk, linear, 0.0, _LEAST_WEIGHT), self.start[0]
        # A score far from this site's own has little slope. Its errors stretch no further than a chart lets them.
        squared = max(slope[0] ** 2, STRETCHED * (own @ self.covariance @ own) / spread.item())
        whole = there.information * squared / max(there.dispersion, 1 / self.n) / self.compared.scarcity
        linked = whole @ coefficients
        return whole - np.outer(linked, linked) / (linked @ coefficients)

    def rise(self, coefficients: Array, direction: Array) -> tuple[float, float]:
        """From several points on the way there, so that a pair counts more the further the limit must move it."""
        moves = self.scores(direction)
        moves = np.abs(moves - np.median(sample_of(moves)))
        moved = moves[moves > 1e-9 * moves.max()]
        step = direction * np.sqrt(coefficients @ self.covariance @ coefficients) / np.median(moved)
        far, *before = (self.contributions(coefficients + part * step) for part in (1e4, *_ON_THE_WAY))
        change = far - np.mean(before, axis=0)
        change[np.abs(change) < 1e-12] = 0.0  # rounding, which on a plateau would be all there is
        parts = change - change.mean() * self.compared.trailing
        return float(change.mean()), 2 * self.sample.error_of_sum(parts) / self.n

    def density(self, chart: Chart, temperature: float, *, shortcuts: bool = True) -> Density:
        return rank_density(self, chart, temperature, shortcuts)
