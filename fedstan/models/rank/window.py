"""Derivatives of the rank objective, from the pairs of rows whose scores lie within a window of each other."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from fedstan.approximation import symmetric
from fedstan.common.arrays import Array, sum_of_blocks
from fedstan.models.rank.pairs import binned, lag_counts, near_sums

# A triweight density with standard deviation 1, and its derivative, at a quarter of that apart.
_STEP = 0.25
_LAGS = np.arange(-11, 12) * _STEP
_DENSITY = (1 - _LAGS**2 / 9) ** 3 * 35 / 96
_DENSITY_SLOPE = -2 * _LAGS / 3 * (1 - _LAGS**2 / 9) ** 2 * 35 / 96


@dataclass(frozen=True)
class Window:
    """Rows come in runs of one outcome, highest first, which begin at `starts`. A pair counts by its rows' weights.

    Methods take the scores as log odds: a pair a gap g apart is expected to be in order with chance expit(g).
    """

    columns: Array
    starts: Array
    weight: Array
    width: float  # a standard deviation
    sign: float = 1.0

    @property
    def _expected(self) -> Array:
        """At each lag, the share of pairs in order less the share out of order."""
        return np.tanh(self.width * _LAGS / 2)

    @property
    def _excess(self) -> Array:
        return self.sign * _DENSITY / self.width * (1 - self._expected)

    def _bins(self, log_odds: Array) -> Array:
        return binned(log_odds, _STEP * self.width, len(_LAGS))

    def steepness(self, score: Array, guess: float) -> float:
        """What turns a score into log odds, by logistic regression on the pairs that `guess` puts in the window."""
        counts = lag_counts(self.weight, self._bins(guess * score), self.starts, len(_LAGS)) * _DENSITY

        def excess(ratio: float) -> float:
            return float(counts @ (_LAGS * (1 - np.tanh(ratio * self.width * _LAGS / 2))))

        low, high = 0.25, 4.0
        if not excess(low) > 0 > excess(high):
            return guess * (high if excess(high) > 0 else low)
        return guess * brentq(excess, low, high)

    def slope_and_spread(self, log_odds: Array) -> tuple[Array, Array]:
        """The objective's slope, and the curvature that it has if pairs are in order as often as expected."""
        bins = self._bins(log_odds)
        totals, _ = self._means(self.columns[:0], bins, self._excess, -1.0)
        rate = self.sign * _DENSITY / self.width * (1 - self._expected**2) / 2
        return -self.columns @ totals, self._spread(bins, rate)

    def departure(self, log_odds: Array) -> Array:
        """The objective's curvature less the expected one."""
        return self._spread(self._bins(log_odds), -_DENSITY_SLOPE / self.width**2 * (1 - self._expected))

    def add_influence(self, log_odds: Array, table: Array) -> None:
        """To each row's column of the table, add minus its pairs' sum in the slope."""
        near_sums(self.columns, self.weight, self._bins(log_odds), self.starts, self._excess, -1.0, table)

    def _means(self, columns: Array, bins: Array, taps: Array, sign: float) -> tuple[Array, Array]:
        n, nothing = len(bins), np.empty((0, 0), np.float32)
        return near_sums(columns, self.weight, bins, self.starts, taps / (n * (n - 1.0)), sign, nothing)

    def _spread(self, bins: Array, taps: Array) -> Array:
        """The mean over pairs of `tap * outer(difference, difference)`."""
        totals, cross = self._means(self.columns, bins, taps, 1.0)
        squares = sum_of_blocks(
            lambda rows: (block := self.columns[:, rows]) * totals[rows] @ block.T, len(totals)
        )
        return symmetric(squares - 2 * cross)
