"""Sums over the pairs of rows whose scores are close and whose outcomes differ, in time linear in the rows.

Scores are put in bins, and a pair counts by a table of `taps`, indexed by its lag: the bin of the row with the
higher outcome less that of the other. Rows come in runs of one outcome, highest first, which begin at `starts`.
"""

import numpy as np

from fedstan.common.arrays import Array
from fedstan.runtime.compiled import kernel


def binned(score: Array, step: float, taps: int) -> Array:
    """Bins from 0 up. Gaps that no pair spans are closed, so a far outlier costs no memory."""
    bins = np.rint(score / step)
    bins -= bins.min()
    if bins.max() > max(len(bins) // 8, 4000):
        distinct, position = np.unique(np.rint(score / step), return_inverse=True)
        bins = np.concatenate([[0], np.cumsum(np.minimum(np.diff(distinct), taps))])[position]
    return bins.astype(np.uint32)


@kernel(fastmath=True)
def _tally(
    columns: Array, weight: Array, bins: Array, start: int, stop: int, own: Array, seen: Array, used: Array
) -> int:
    """Put each bin's sums of the columns, and then its total weight, in `own`. `used` lists the bins."""
    p, count = len(columns), 0
    for i in range(start, stop):
        b = bins[i]
        if seen[b] != start:
            seen[b], used[count] = start, b
            own[b] = 0.0
            count += 1
        own[b, p] += weight[i]
    for j in range(p):
        column = columns[j]
        for i in range(start, stop):
            own[bins[i], j] += weight[i] * column[i]
    return count


@kernel(fastmath=True)
def lag_counts(weight: Array, bins: Array, starts: Array, taps: int) -> Array:
    """The number of pairs at each lag."""
    size = bins.max() + 1
    lower, own, counts = np.zeros(size + taps), np.empty((size, 1)), np.zeros(taps)
    seen, used, nothing = np.full(size, -1), np.empty(size, np.int64), np.empty((0, len(bins)))
    for run in range(len(starts) - 2, -1, -1):
        count = _tally(nothing, weight, bins, starts[run], starts[run + 1], own, seen, used)
        for b in used[:count]:
            for t in range(taps):
                counts[t] += own[b, 0] * lower[b + t]
        for b in used[:count]:
            lower[b + taps // 2] += own[b, 0]
    return counts[::-1]


@kernel(fastmath=True)
def near_sums(
    columns: Array, weight: Array, bins: Array, starts: Array, taps: Array, sign: float, by_row: Array
) -> tuple[Array, Array]:
    """Each row's sum of taps over its pairs, and the sum of `tap * outer(higher row, lower row)`.

    A pair counts `sign` times for its lower row. If `by_row` has columns, each gains the same sum of
    `tap * (own row - other row)`.
    """
    p, n = columns.shape
    size, width = bins.max() + 1, len(taps)
    totals, cross = np.zeros(n), np.zeros((p, p))
    own, near, used = np.empty((size, p + 1)), np.empty((size, p + 1)), np.empty(size, np.int64)
    for side in range(2):
        table = taps[::-1].copy() if side == 0 else sign * taps
        others, seen = np.zeros((size + width, p + 1)), np.full(size, -1)
        for turn in range(len(starts) - 1):
            run = len(starts) - 2 - turn if side == 0 else turn
            start, stop = starts[run], starts[run + 1]
            # The last run is no later one's partner, so only the cross product needs its sums.
            needed = columns if side == 0 or turn < len(starts) - 2 else columns[:0]
            count = _tally(needed, weight, bins, start, stop, own, seen, used)
            if turn:
                for b in used[:count]:
                    sums = near[b]
                    sums[:] = 0.0
                    for t in range(width):
                        partners = others[b + t]
                        for j in range(p + 1):
                            sums[j] += table[t] * partners[j]
                    for j in range(p if side == 0 else 0):
                        for k in range(p):
                            cross[j, k] += own[b, j] * sums[k]
                for i in range(start, stop):
                    totals[i] += weight[i] * near[bins[i], p]
                for j in range(p if by_row.shape[1] else 0):
                    for i in range(start, stop):
                        by_row[j, i] += weight[i] * (near[bins[i], p] * columns[j, i] - near[bins[i], j])
            for b in used[:count]:
                for j in range(p + 1):
                    others[b + width // 2, j] += own[b, j]
    return totals, cross
