"""Derivatives of the rank objective, from the pairs of rows whose scores lie within a window of each other."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fedstan.approximation import symmetric
from fedstan.common.arrays import Array
from fedstan.models.rank.comparisons import Comparisons
from fedstan.models.rank.pairs import REACH, WIDTH, add_close, binned, count_lags
from fedstan.runtime.threads import in_threads

# A triweight density with standard deviation 1, and its derivative, at a quarter of that apart.
_STEP = 0.25
_LAGS = np.arange(-REACH, REACH + 1) * _STEP
_DENSITY = (1 - _LAGS**2 / 9) ** 3 * 35 / 96
_DENSITY_SLOPE = -2 * _LAGS / 3 * (1 - _LAGS**2 / 9) ** 2 * 35 / 96


@dataclass(frozen=True)
class Window:
    """A pair counts by its rows' weights here, as well as by its own.

    Methods take the scores as log odds: a pair a gap g apart is expected to be in order with chance expit(g).
    """

    compared: Comparisons
    weight: Array
    width: float  # a standard deviation
    sign: float = 1.0

    @cached_property
    def weights(self) -> tuple[Array, Array]:
        """Of each member, as the higher and as the lower of a pair."""
        compared, row = self.compared.members
        if row is not None:
            weight = self.weight[row]
            return weight * compared.leading, weight * compared.trailing
        trailing = compared.sample.weighted(self.weight)
        return trailing if compared.event is None else self.weight * compared.leading, trailing

    @property
    def _expected(self) -> Array:
        """At each lag, the share of pairs in order less the share out of order."""
        return np.tanh(self.width * _LAGS / 2)

    @property
    def excess(self) -> Array:
        """The taps of the objective's slope."""
        return self.sign * _DENSITY / self.width * (1 - self._expected)

    @property
    def rate(self) -> Array:
        """Those of the curvature that it has if pairs are in order as often as expected."""
        return self.sign * _DENSITY / self.width * (1 - self._expected**2) / 2

    @property
    def departure(self) -> Array:
        """Those of its curvature less the expected one."""
        return -_DENSITY_SLOPE / self.width**2 * (1 - self._expected)

    def at(self, log_odds: Array) -> "ClosePairs":
        bins = binned(log_odds, _STEP * self.width)
        row = self.compared.members[1]
        return ClosePairs(self, bins if row is None else bins[row], int(bins.max()) + WIDTH)

    def steepness(self, score: Array, guess: float) -> float:
        """What turns a score into log odds, by logistic regression on the pairs that `guess` puts in the window."""
        counts = self.at(guess * score).by_lag() * _DENSITY

        def excess(ratio: float) -> float:
            return float(counts @ (_LAGS * (1 - np.tanh(ratio * self.width * _LAGS / 2))))

        low, high = 0.25, 4.0
        if not excess(low) > 0 > excess(high):
            return guess * (high if excess(high) > 0 else low)
        for _ in range(42):
            middle = (low + high) / 2
            low, high = (middle, high) if excess(middle) > 0 else (low, middle)
        return guess * low


@dataclass(frozen=True)
class ClosePairs:
    """A window at one score. Taps go by a pair's lag: its higher row's bin less its lower row's."""

    window: Window
    bins: Array
    size: int

    def by_lag(self) -> Array:
        compared, counts = self.window.compared.members[0], np.zeros(WIDTH)
        count_lags(
            *self.window.weights, self.bins, compared.starts, compared.strata, np.zeros(self.size), counts
        )
        return counts[: len(_LAGS)]

    def add(self, values: Array, taps: Array, out: Array, *, higher: float, lower: float) -> None:
        """Add to each row its partners' `tap * value`, times a factor for where it is the higher or lower row."""
        (compared, row), (leading, trailing) = self.window.compared.members, self.window.weights
        for factor, upwards in ((higher, True), (lower, False)):
            if factor:
                asking, giving = (leading, trailing) if upwards else (trailing, leading)
                padded = np.append(factor * (taps[::-1] if upwards else taps), 0.0)
                runs = self.bins, compared.starts, compared.strata
                add_close(values, asking, giving, *runs, upwards, padded, np.zeros(self.size), out, row)


Tapped = Sequence[tuple[ClosePairs, Array]]


def totals(tapped: Tapped, *, lower: float) -> Array:
    """Each row's sum of taps over its pairs, each of which counts `lower` times for its lower row."""
    n = len(tapped[0][0].window.weight)
    ones, out = np.ones(n), np.zeros(n)
    for pairs, taps in tapped:
        pairs.add(ones, taps, out, higher=1.0, lower=lower)
    return out


def _fill(out: Array, columns: Array, own: Array, tapped: Tapped, higher: float, lower: float) -> Array:
    def fill(first: int, stop: int) -> None:
        for column, line in zip(columns[first:stop], out[first:stop], strict=True):
            np.multiply(column, own, out=line)
            for pairs, taps in tapped:
                pairs.add(column, taps, line, higher=higher, lower=lower)

    in_threads(fill, len(columns), columns.size)
    return out


def differences(columns: Array, tapped: Tapped, out: Array) -> Array:
    """For each row, the sum over its pairs of `tap * (higher row - lower row)`."""
    return _fill(out, columns, totals(tapped, lower=-1.0), tapped, -1.0, 1.0)


def spread(columns: Array, tapped: Tapped, scratch: Array) -> Array:
    """The sum over pairs of `tap * outer(difference, difference)`."""
    return symmetric(_fill(scratch, columns, totals(tapped, lower=1.0), tapped, -2.0, 0.0) @ columns.T)
