"""Kernel-weighted sums over the pairs of rows whose scores are close. docs/mathematics/rank.md defines them."""

from dataclasses import dataclass

import numpy as np

from fedstan.approximation import symmetric
from fedstan.common.arrays import Array
from fedstan.models.rank.comparisons import Comparisons
from fedstan.models.rank.pairs import REACH, WIDTH, add_close, binned, count_lags
from fedstan.runtime.threads import in_threads

# Gaps are rounded to this share of the bandwidth, so a kernel is a table with an entry for each lag.
_STEP = 0.25
LAGS = np.arange(-REACH, REACH + 1) * _STEP
# The triweight density with standard deviation 1, and its first two derivatives.
KERNEL = (1 - LAGS**2 / 9) ** 3 * 35 / 96
KERNEL_SLOPE = KERNEL * -6 * LAGS / (9 - LAGS**2)
KERNEL_BEND = KERNEL * (30 * LAGS**2 - 54) / (9 - LAGS**2) ** 2
KERNEL_BEND -= KERNEL * KERNEL_BEND.sum() / KERNEL.sum()  # so that the table, like the function, adds up to 0


@dataclass(frozen=True)
class ClosePairs:
    """The pairs at one score. A pair's lag is the bin of its row with the higher outcome, less the other's."""

    compared: Comparisons
    leading: Array  # each member's weight as the row with the higher outcome
    trailing: Array  # and as the other
    bins: Array

    @classmethod
    def of(cls, compared: Comparisons, weight: Array, score: Array, bandwidth: float) -> "ClosePairs":
        """A pair counts by the product of its rows' `weight`, as well as by its own weight."""
        (members, row), bins = compared.members, binned(score, _STEP * bandwidth)
        if row is not None:
            return cls(compared, weight[row] * members.leading, weight[row] * members.trailing, bins[row])
        trailing = compared.sample.weighted(weight)
        return cls(
            compared, trailing if compared.event is None else weight * compared.leading, trailing, bins
        )

    def _table(self) -> Array:
        return np.zeros(int(self.bins.max()) + WIDTH)

    def by_lag(self) -> Array:
        members, counts = self.compared.members[0], np.zeros(WIDTH)
        count_lags(
            self.leading, self.trailing, self.bins, members.starts, members.strata, self._table(), counts
        )
        return counts[: len(LAGS)]

    def _add(self, values: Array, kernel: Array, out: Array, higher: float, lower: float) -> None:
        """Add to each row its partners' `kernel * value`, times a factor for its side of the pair."""
        members, row = self.compared.members
        runs = self.bins, members.starts, members.strata
        for factor, upwards in ((higher, True), (lower, False)):
            if factor:
                asking, giving = (self.leading, self.trailing) if upwards else (self.trailing, self.leading)
                padded = np.append(factor * (kernel[::-1] if upwards else kernel), 0.0)
                add_close(values, asking, giving, *runs, upwards, padded, self._table(), out, row)

    def _totals(self, kernel: Array, lower: float) -> Array:
        n = len(self.compared.order)
        self._add(np.ones(n), kernel, out := np.zeros(n), 1.0, lower)
        return out

    def _fill(
        self, out: Array, columns: Array, own: Array, kernel: Array, higher: float, lower: float
    ) -> Array:
        def fill(first: int, stop: int) -> None:
            for column, line in zip(columns[first:stop], out[first:stop], strict=True):
                self._add(column, kernel, np.multiply(column, own, out=line), higher, lower)

        in_threads(fill, len(columns), columns.size)
        return out

    def first_moment(self, columns: Array, kernel: Array) -> Array:
        """The sum over pairs of `kernel * difference`, where the difference is the higher row less the other."""
        return columns @ self._totals(kernel, -1.0)

    def first_moment_by_row(self, columns: Array, kernel: Array, out: Array) -> Array:
        """The same sum over each row's own pairs."""
        return self._fill(out, columns, self._totals(kernel, -1.0), kernel, -1.0, 1.0)

    def second_moment(self, columns: Array, kernel: Array, scratch: Array) -> Array:
        """The sum over pairs of `kernel * outer(difference, difference)`."""
        return symmetric(
            self._fill(scratch, columns, self._totals(kernel, 1.0), kernel, -2.0, 0.0) @ columns.T
        )
