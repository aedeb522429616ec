"""Compiled counts of discordant pairs, by one bucket sort per point.

Rows arrive in descending order of outcome and sorts are stable, so a pair tied in score is discordant.
A two-valued outcome has `anchors` > 0: only that many leading rows are sorted and the rest are located
among them.
"""

import math

import numpy as np

from fedstan.arrays import Array
from fedstan.models.compiled import kernel
from fedstan.models.metropolis_kernel import Walk, inlined_walk

_BLOCK = 1024
_CROWDED = 32  # a bucket with more rows is merge-sorted, so outliers and clusters cost n log n at worst

# Bucket starts, sorted scores, their rows, a tally, and each row's count.
Scratch = tuple[Array, Array, Array, Array, Array]


@kernel()
def scratch(level: Array, anchors: int) -> Scratch:
    size = anchors if anchors else len(level)
    return (
        np.empty((4 if anchors else 2) * size + 2, np.uint32),
        np.empty(size + 3),
        np.empty(size, np.uint32),
        np.empty(size + 2, np.uint32),
        np.empty(len(level), np.uint32),
    )


@kernel()
def scores(columns: Array, coefficients: Array, out: Array) -> None:
    """Not BLAS and not fast-math: equal rows must get equal scores wherever they stand."""
    p, n = columns.shape
    for first in range(0, n, _BLOCK):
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
def _sort(score: Array, work: Scratch) -> None:
    """Sort the leading rows that `work` has room for; leave every row's bucket in the counts."""
    starts, ordered, order, _, bucket = work
    size, last = len(order), len(starts) - 3
    sample = score[: size : max(1, size // 256)]
    middle, spread = np.mean(sample), np.std(sample)
    low, scale = middle - 3.0 * spread, last / (6.0 * spread) if spread > 0.0 else 0.0
    for i in range(len(score)):
        bucket[i] = np.int32(min(max((score[i] - low) * scale, 0.0), float(last)))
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


@kernel()
def _count_two_levels(score: Array, work: Scratch) -> None:
    starts, ordered, order, tally, counts = work
    anchors = len(order)
    tally[:] = 0
    others, theirs = score[anchors:], counts[anchors:]
    one, two = np.uint64(1), np.uint64(2)
    for i in range(len(others)):
        value, b = others[i], np.uint64(theirs[i])
        k = np.uint64(starts[b])
        if ordered[k + two] <= value:
            k += np.uint64(np.searchsorted(ordered[k : starts[b + one]], value, side="right"))
        else:
            k += np.uint64(ordered[k] <= value) + np.uint64(ordered[k + one] <= value)
        theirs[i] = k
        tally[k] += 1
    above = len(others)
    for at in range(anchors):
        above -= tally[at]
        counts[order[at]] = above


@kernel()
def _count_many_levels(level: Array, lower: Array, work: Scratch) -> None:
    seen, _, order, tree, counts = work
    levels = len(lower)
    tree[: levels + 1] = 0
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
    _sort(score, work)
    if anchors:
        _count_two_levels(score, work)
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


@kernel(fastmath=True)
def _sum_changes(counts: Array, reference: Array) -> tuple[float, float]:
    total = square = 0.0
    for i in range(len(counts)):
        change = np.float64(np.int32(counts[i])) - np.float64(np.int32(reference[i]))
        total += change
        square += change * change
    return total, square


@kernel()
def mirrored_sums(
    columns: Array, level: Array, lower: Array, anchors: int, base: Array, reference: Array, steps: Array
) -> Array:
    """Sums of each row's change in count, and of its square, shape (2, steps, 2)."""
    n = len(level)
    work = scratch(level, anchors)
    score = np.empty(n)
    move = np.empty(n)
    sums = np.empty((2, len(steps), 2))
    for m in range(len(steps)):
        scores(columns, steps[m], move)
        for side in range(2):
            sign = 1.0 - 2.0 * side
            for i in range(n):
                score[i] = base[i] + sign * move[i]
            counts = discordances(score, level, lower, anchors, work)
            sums[0, m, side], sums[1, m, side] = _sum_changes(counts, reference)
    return sums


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
