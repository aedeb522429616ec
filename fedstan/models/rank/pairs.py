"""Compiled sums over pairs of rows. They hold only plain loops, so that a source compiles them in a second or two.

Rows come in runs of one outcome, highest first, which begin at `starts`. A stratum is a range of runs, which begins
at `strata`. A pair weighs its higher row's leading weight times its lower row's trailing weight.
"""

import numpy as np

from fedstan.common.arrays import Array
from fedstan.runtime.compiled import kernel

REACH = 11  # bins on either side that hold close pairs
WIDTH = 24  # a table of taps has 2 REACH + 1 of them, and a zero to fill the processor's vectors


def binned(score: Array, step: float) -> Array:
    """Bins from 0 up. Gaps that no close pair spans are closed, so a far outlier costs no memory."""
    bins = np.rint(score / step)
    low = bins.min()
    if bins.max() - low <= max(len(bins) // 8, 4000):
        return (bins - low).astype(np.uint32)
    distinct, position = np.unique(bins, return_inverse=True)
    return np.concatenate([[0], np.cumsum(np.minimum(np.diff(distinct), WIDTH))]).astype(np.uint32)[position]


@kernel(fastmath=True)
def add_close(
    values: Array,
    asking: Array,
    giving: Array,
    bins: Array,
    starts: Array,
    strata: Array,
    upwards: bool,
    taps: Array,
    table: Array,
    out: Array,
    row: Array | None,
) -> None:
    """Add to each row the sum of `tap * value` over its close partners: those above it, or if `upwards` below.

    A partner that is k bins further on takes tap REACH + k. `table` is zeros, WIDTH longer than the bins.
    If a row may be several members, `row` gives each member's place in `values` and `out`.
    """
    reach = np.uint64(REACH)
    for stratum in range(len(strata) - 1):
        first, last = strata[stratum], strata[stratum + 1] - 1
        for turn in range(last - first + 1):
            run = last - turn if upwards else first + turn
            begin, end = np.uint64(starts[run]), np.uint64(starts[run + 1])
            if turn > 0:
                for i in range(begin, end):
                    if row is not None and asking[i] == 0.0:
                        continue
                    total, base = 0.0, np.uint64(bins[i])
                    for t in range(WIDTH):
                        total += taps[t] * table[base + np.uint64(t)]
                    out[i if row is None else np.uint64(row[i])] += asking[i] * total
            if turn < last - first:
                for i in range(begin, end):
                    table[bins[i] + reach] += giving[i] * values[i if row is None else np.uint64(row[i])]
        if stratum < len(strata) - 2:
            for member in range(starts[first], starts[last + 1]):
                table[bins[member] + reach] = 0.0


@kernel(fastmath=True)
def count_lags(
    leading: Array, trailing: Array, bins: Array, starts: Array, strata: Array, table: Array, counts: Array
) -> None:
    """Add to count REACH + k the weight of the pairs whose higher row is k bins further on."""
    reach = np.uint64(REACH)
    for stratum in range(len(strata) - 1):
        for run in range(strata[stratum], strata[stratum + 1]):
            begin, end = np.uint64(starts[run]), np.uint64(starts[run + 1])
            for i in range(begin, end):
                weight, base = trailing[i], np.uint64(bins[i])
                for t in range(WIDTH):
                    counts[t] += weight * table[base + np.uint64(t)]
            for i in range(begin, end):
                table[bins[i] + reach] += leading[i]
        for row in range(starts[strata[stratum]], starts[strata[stratum + 1]]):
            table[bins[row] + reach] = 0.0


@kernel()
def sum_above(level: Array, weight: Array, ends: Array, tree: Array, out: Array) -> None:
    """For each row, the weight of those with a lower `level` in its own group or an earlier one.

    Groups end at `ends`. `tree` is zeros, one more than the levels: a Fenwick tree.
    """
    begin = 0
    for group in range(len(ends)):
        for i in range(begin, ends[group]):
            k = level[i] + 1
            while k < len(tree):
                tree[k] += weight[i]
                k += k & -k
        for i in range(begin, ends[group]):
            k, total = level[i], 0.0
            while k > 0:
                total += tree[k]
                k &= k - 1
            out[i] = total
        begin = ends[group]


@kernel(fastmath=True)
def weighted_pairs(order: Array, level: Array, weights: Array, tree: Array, totals: Array) -> None:
    """The paper's perturbation: discordant pairs by the product of their rows' weights, for each column of those."""
    for row in order:
        k = level[row]
        while k > 0:
            for draw in range(len(totals)):
                totals[draw] += weights[row, draw] * tree[k, draw]
            k &= k - 1
        k = level[row] + 1
        while k < len(tree):
            for draw in range(len(totals)):
                tree[k, draw] += weights[row, draw]
            k += k & -k
