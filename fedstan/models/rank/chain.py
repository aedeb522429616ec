"""The compiled Metropolis chain of the rank objective, which counts discordant pairs by one bucket sort a point.

Rows arrive in descending order of outcome and sorts are stable, so a pair tied in score is discordant.
A two-valued outcome has `anchors` > 0: only that many leading rows are sorted and the rest are located
among them.
"""

import math

import numpy as np

from fedstan.approximation import Chart
from fedstan.common.arrays import Array
from fedstan.models.metropolis_kernel import Walk, walk
from fedstan.models.rank.comparisons import Comparisons
from fedstan.runtime.compiled import inlined, kernel

inlined_walk = inlined(walk)

_BLOCK = 2048
_CROWDED = 32  # a bucket with more rows is merge-sorted, so outliers and clusters cost n log n at worst

Scratch = tuple[Array, Array, Array, Array]  # bucket starts, sorted scores, their rows, and each row's bucket
# By row: its level, its stratum's first level and the end of those, and its leading and trailing weights.
Rows = tuple[Array, Array, Array, Array, Array]
Grid = tuple[float, float, float]  # the lowest bucket's edge, buckets per unit of score, the last bucket


def prepared(compared: Comparisons) -> tuple[Rows, int, Scratch, Array]:
    """The arguments of `discordance`, after the score."""
    n, sizes = len(compared.level), np.diff(compared.edges)
    anchors = int(compared.starts[1]) if compared.plain and len(compared.starts) == 3 else 0
    size, (first, end) = (
        anchors or n,
        (np.repeat(at, sizes) for at in (compared.strata[:-1], compared.strata[1:])),
    )
    work = (
        np.empty(2 * size + 2, np.uint32),
        np.empty(size + 3),
        np.empty(size, np.uint32),
        np.empty(n, np.uint32),
    )
    rows = compared.level, first, end, compared.leading, compared.trailing
    return rows, anchors, work, np.empty(len(compared.starts))


@kernel()
def scores(columns: Array, coefficients: Array, out: Array) -> None:
    """Not BLAS and not fast-math: equal rows must get equal scores."""
    p = len(columns)
    for first in range(0, len(out), _BLOCK):
        part = out[first : first + _BLOCK]
        part[:] = 0.0
        for j in range(0, p - 1, 2):
            a, b = columns[j, first:], columns[j + 1, first:]
            wa, wb = coefficients[j], coefficients[j + 1]
            for i in range(len(part)):
                part[i] += wa * a[i] + wb * b[i]
        if p % 2:
            a, wa = columns[p - 1, first:], coefficients[p - 1]
            for i in range(len(part)):
                part[i] += wa * a[i]


@kernel()
def _buckets(score: Array, grid: Grid, out: Array) -> None:
    low, scale, last = grid
    for i in range(len(score)):
        out[i] = np.int32(min(max((score[i] - low) * scale, 0.0), last))


@kernel()
def _sort(score: Array, work: Scratch) -> Grid:
    """Sort the leading rows that `work` has room for."""
    starts, ordered, order, bucket = work
    size, last = len(order), len(starts) - 3
    sample = score[: size : max(1, size // 256)]
    middle, spread = float(np.mean(sample)), float(np.std(sample))
    grid = middle - 3.0 * spread, last / (6.0 * spread) if spread > 0.0 else 0.0, float(last)
    _buckets(score[:size], grid, bucket)
    starts[:] = 0
    tail = starts[2:]
    for i in range(size):
        tail[bucket[i]] += 1
    running, largest = np.uint32(0), np.uint32(0)
    for b in range(len(tail)):
        largest = max(largest, tail[b])
        running += tail[b]
        tail[b] = running
    cursor = starts[1:]
    for i in range(size):
        at = cursor[bucket[i]]
        cursor[bucket[i]] = at + 1
        ordered[at], order[at] = score[i], i
    if largest > _CROWDED:
        for b in range(last + 1):
            begin, end = starts[b], starts[b + 1]
            if end > begin + _CROWDED:
                inner = np.argsort(ordered[begin:end], kind="mergesort")
                ordered[begin:end] = ordered[begin:end][inner]
                order[begin:end] = order[begin:end][inner]
    one = np.uint64(1)
    for i in range(1, size):
        k = np.uint64(i)
        value = ordered[k]
        if value < ordered[k - one]:
            row = order[k]
            while k > 0 and value < ordered[k - one]:
                ordered[k], order[k] = ordered[k - one], order[k - one]
                k -= one
            ordered[k], order[k] = value, row
    ordered[size:] = np.inf
    return grid


@kernel()
def _count_among_anchors(others: Array, grid: Grid, work: Scratch) -> float:
    """The sorted anchors at or below each of these scores, in all."""
    starts, ordered, _, buckets = work
    _buckets(others, grid, buckets)
    one, two, pairs = np.uint64(1), np.uint64(2), np.uint64(0)
    for i in range(len(others)):
        value, b = others[i], np.uint64(buckets[i])
        k = np.uint64(starts[b])
        if ordered[k + two] <= value:
            low, high = k + two, np.uint64(starts[b + one])
            while high - low > one:
                middle = (low + high) >> one
                low, high = (middle, high) if ordered[middle] <= value else (low, middle)
            k = high
        else:
            k += np.uint64(ordered[k] <= value) + np.uint64(ordered[k + one] <= value)
        pairs += k
    return float(pairs)


@kernel()
def _count_by_levels(order: Array, rows: Rows, tree: Array) -> float:
    """Each stratum has its own stretch of the array for a Fenwick tree over its levels."""
    level, first, end, leading, trailing = rows
    tree[:] = 0.0
    pairs = 0.0
    for row in order:
        base, own, above = first[row], level[row] - first[row], 0.0
        k = own
        while k > 0:
            above += tree[np.uint64(base + k)]
            k &= k - 1
        pairs += above * trailing[row]
        k = own + 1
        while base + k < end[row]:
            tree[np.uint64(base + k)] += leading[row]
            k += k & -k
    return pairs


@kernel()
def discordance(score: Array, rows: Rows, anchors: int, work: Scratch, tree: Array) -> float:
    grid = _sort(score, work)
    if anchors:
        return _count_among_anchors(score[anchors:], grid, work)
    return _count_by_levels(work[2], rows, tree)


@kernel()
def _energy(z: Array, data: tuple) -> float:
    columns, centre, basis, hemisphere, weight, score, rows, anchors, work, tree = data
    coefficients = centre.copy()
    for j in range(len(centre)):
        for k in range(len(z)):
            coefficients[j] += basis[j, k] * z[k]
    if hemisphere:
        rest = 1.0 - np.sum(coefficients[1:] ** 2)
        if rest <= 0.0:
            return math.inf
        coefficients[0] = math.sqrt(rest)
    scores(columns, coefficients, score)
    return weight * discordance(score, rows, anchors, work, tree)


@kernel()
def _metropolis(data: tuple, plan: Walk) -> tuple[Array, float]:
    return inlined_walk(_energy, data, plan)


def run(
    columns: Array, compared: Comparisons, chart: Chart, weight: float, plan: Walk
) -> tuple[Array, float]:
    """One chain on the density of stan/rank.stan."""
    compared, row = compared.members
    columns = columns if row is None else np.ascontiguousarray(columns[:, row])
    place = chart.centre, np.ascontiguousarray(chart.basis), chart.hemisphere
    return _metropolis((columns, *place, weight, np.empty(columns.shape[1]), *prepared(compared)), plan)
