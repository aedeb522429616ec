"""Compiled counts of discordant pairs, by one bucket sort per point.

Rows arrive in descending order of outcome and sorts are stable, so a pair tied in score is discordant.
A two-valued outcome has `anchors` > 0: only that many leading rows are sorted and the rest are located
among them.
"""

import math

import numpy as np

from fedstan.common.arrays import Array
from fedstan.models.metropolis_kernel import Walk, inlined_walk
from fedstan.runtime.compiled import kernel

_BLOCK = 2048
_CROWDED = 32  # a bucket with more rows is merge-sorted, so outliers and clusters cost n log n at worst

# Bucket starts, sorted scores, their rows, a tally, and each row's count.
Scratch = tuple[Array, Array, Array, Array, Array]
Grid = tuple[float, float, float]  # the lowest bucket's edge, buckets per unit of score, the last bucket


@kernel()
def scratch(level: Array, anchors: int) -> Scratch:
    size = anchors if anchors else len(level)
    return (
        np.empty(2 * size + 2, np.uint32),
        np.empty(size + 3),
        np.empty(size, np.uint32),
        np.empty(size + 2, np.uint32),
        np.empty(len(level), np.uint32),
    )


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
    starts, ordered, order, _, bucket = work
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
    work[3][:] = 0
    return grid


@kernel()
def ordering(score: Array, level: Array) -> Array:
    """A stable argsort, in about linear time."""
    work = scratch(level, 0)
    _sort(score, work)
    return work[2]


@kernel()
def _locate(others: Array, grid: Grid, work: Scratch, counts: Array) -> None:
    """Count the sorted anchors at or below each of these scores, and tally the answers."""
    starts, ordered, _, tally, _ = work
    _buckets(others, grid, counts)
    one, two = np.uint64(1), np.uint64(2)
    for i in range(len(others)):
        value, b = others[i], np.uint64(counts[i])
        k = np.uint64(starts[b])
        if ordered[k + two] <= value:
            low, high = k + two, np.uint64(starts[b + one])
            while high - low > one:
                middle = (low + high) >> one
                low, high = (middle, high) if ordered[middle] <= value else (low, middle)
            k = high
        else:
            k += np.uint64(ordered[k] <= value) + np.uint64(ordered[k + one] <= value)
        counts[i] = k
        tally[k] += 1


@kernel()
def _count_anchors(others: int, work: Scratch) -> None:
    _, _, order, tally, counts = work
    for at in range(len(order)):
        others -= tally[at]
        counts[order[at]] = others


@kernel()
def _count_many_levels(level: Array, lower: Array, work: Scratch) -> None:
    seen, _, order, tree, counts = work
    levels = len(lower)
    seen[:levels] = 0
    for at in range(len(order)):
        row = order[at]
        own = level[row]
        higher = 0  # earlier rows with a higher outcome, from a Fenwick tree over levels
        k = np.int64(own)
        while k > 0:
            higher += tree[np.uint64(k)]
            k &= k - 1
        k = np.int64(own) + 1
        while k <= levels:
            tree[np.uint64(k)] += 1
            k += k & -k
        counts[row] = higher + lower[own] - (at - higher - seen[own])
        seen[own] += 1


@kernel()
def discordances(score: Array, level: Array, lower: Array, anchors: int, work: Scratch) -> Array:
    """Each row's number of discordant pairs. Level 0 is the highest outcome; `lower` counts rows below each."""
    grid = _sort(score, work)
    if anchors:
        _locate(score[anchors:], grid, work, work[4][anchors:])
        _count_anchors(len(score) - anchors, work)
    else:
        _count_many_levels(level, lower, work)
    return work[4]


@kernel(fastmath=True)
def weighted_pairs(order: Array, level: Array, levels: int, weights: Array) -> Array:
    """Discordant pairs, each weighted by the product of its rows' weights, for each column of `weights`."""
    draws = weights.shape[1]
    totals, tree = np.zeros(draws), np.zeros((levels + 1, draws))
    for row in order:
        weight = weights[row]
        k = np.int64(level[row])
        while k > 0:
            node = tree[k]
            for draw in range(draws):
                totals[draw] += weight[draw] * node[draw]
            k &= k - 1
        k = np.int64(level[row]) + 1
        while k < levels:
            node = tree[k]
            for draw in range(draws):
                node[draw] += weight[draw]
            k += k & -k
    return totals


@kernel()
def _energy(z: Array, data: tuple) -> float:
    columns, level, lower, anchors, centre, basis, hemisphere, weight, score, work = data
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
    return 0.5 * weight * np.sum(discordances(score, level, lower, anchors, work))


@kernel()
def metropolis(
    rows: tuple[Array, Array, Array, int],
    centre: Array,
    basis: Array,
    hemisphere: bool,
    weight: float,
    plan: Walk,
) -> tuple[Array, float]:
    """One chain on the density of stan/rank.stan."""
    columns, level, lower, anchors = rows
    score, work = np.empty(len(level)), scratch(level, anchors)
    data = (columns, level, lower, anchors, centre, basis, hemisphere, weight, score, work)
    return inlined_walk(_energy, data, plan)
