"""Compiled sums of the check loss.

Around a centre, a row's loss is linear in the step until its residual changes sign. So each sum is a linear
part over all rows plus a correction from the few rows near the fitted plane.
"""

import numpy as np

from fedstan.arrays import Array
from fedstan.models.compiled import kernel
from fedstan.models.metropolis_kernel import Walk, inlined_walk

_BLOCK = 512  # rows handled at once: their whitened copy stays in the first-level cache


@kernel(fastmath=True)
def _combine_columns(columns: Array, weights: Array, start: int, size: int, out: Array) -> None:
    """out = weights @ columns[:, start:start + size]"""
    p = len(weights)
    out[:size] = 0.0
    for j in range(0, p - 2, 3):
        a, b, c = columns[j, start:], columns[j + 1, start:], columns[j + 2, start:]
        wa, wb, wc = weights[j], weights[j + 1], weights[j + 2]
        for i in range(size):
            out[i] += wa * a[i] + wb * b[i] + wc * c[i]
    for j in range(p - p % 3, p):
        a, wa = columns[j, start:], weights[j]
        for i in range(size):
            out[i] += wa * a[i]


@kernel(fastmath=True)
def _dot(a: Array, b: Array, size: int) -> float:
    total = 0.0
    for i in range(size):
        total += a[i] * b[i]
    return total


@kernel(fastmath=True)
def _add_kinks(rows: Array, gap: Array, slope: Array, size: int, offsets: Array, sums: Array) -> None:
    """Add what crossing rows contribute to the sums of g and g squared, at each offset and its mirror."""
    move = np.empty(size)
    for m in range(len(offsets)):
        _combine_columns(rows, offsets[m], 0, size, move)
        plus = minus = plus_square = minus_square = 0.0
        for i in range(size):
            twice_linear = 2.0 * slope[i] * move[i]
            over = max(move[i] - gap[i], 0.0)
            under = max(-move[i] - gap[i], 0.0)
            plus += over
            minus += under
            plus_square += over * (over - twice_linear)
            minus_square += under * (under + twice_linear)
        sums[0, m, 0] += plus
        sums[0, m, 1] += minus
        sums[1, m, 0] += plus_square
        sums[1, m, 1] += minus_square


@kernel(fastmath=True)
def mirrored_sums(
    columns: Array, y: Array, tau: float, centre: Array, axes: Array, offsets: Array, start: int, stop: int
) -> Array:
    """Sums of g and g squared over rows start..stop, shape (2, offsets, 2). `axes` is the basis transposed."""
    d = len(axes)
    reach = np.max(np.sum(offsets * offsets, axis=1))
    sums = np.zeros((2, len(offsets), 2))
    gradient, gram = np.zeros(d), np.zeros((d, d))
    whitened, near = np.empty((d, _BLOCK)), np.empty((d, 2 * _BLOCK))
    residual, length, psi = np.empty(_BLOCK), np.empty(_BLOCK), np.empty(_BLOCK)
    gap, slope = np.empty(2 * _BLOCK), np.empty(2 * _BLOCK)
    chosen = np.empty(_BLOCK + 1, np.uint32)
    held = 0
    for first in range(start, stop, _BLOCK):
        size = min(_BLOCK, stop - first)
        _combine_columns(columns, centre, first, size, residual)
        outcome = y[first:]
        for i in range(size):
            residual[i] = outcome[i] - residual[i]
            psi[i] = 1.0 - tau if residual[i] < 0.0 else -tau
            length[i] = 0.0
        for j in range(d):
            row = whitened[j]
            _combine_columns(columns, axes[j], first, size, row)
            for i in range(size):
                length[i] += row[i] * row[i]
        count = 0
        for i in range(size):
            chosen[count] = i
            count += residual[i] * residual[i] <= reach * length[i]
        for k in range(count):
            at = chosen[k]
            sign = -1.0 if residual[at] < 0.0 else 1.0
            gap[held], slope[held] = abs(residual[at]), abs(psi[at])
            for j in range(d):
                near[j, held] = sign * whitened[j, at]
            held += 1
        if held >= _BLOCK or first + size == stop:
            _add_kinks(near, gap, slope, held, offsets, sums)
            held = 0
        for j in range(d):
            row = whitened[j]
            total = 0.0
            for i in range(size):
                row[i] *= psi[i]
                total += row[i]
            gradient[j] += total
            for k in range(j + 1):
                gram[j, k] += _dot(row, whitened[k], size)
    for m in range(len(offsets)):
        linear = square = 0.0
        for j in range(d):
            linear += gradient[j] * offsets[m, j]
            square += offsets[m, j] * (2.0 * _dot(gram[j], offsets[m], j) + gram[j, j] * offsets[m, j])
        sums[0, m, 0] += linear
        sums[0, m, 1] -= linear
        sums[1, m, 0] += square
        sums[1, m, 1] += square
    return sums


@kernel(fastmath=True)
def reweighted_equations(columns: Array, y: Array, fit: Array, floor: float) -> tuple[Array, Array]:
    """The normal equations with each row weighted by one over its absolute residual, or over `floor`."""
    p, n = columns.shape
    gram, moment = np.zeros((p, p)), np.zeros(p)
    weight, weighted = np.empty(_BLOCK), np.empty(_BLOCK)
    for first in range(0, n, _BLOCK):
        size, outcome = min(_BLOCK, n - first), y[first:]
        _combine_columns(columns, fit, first, size, weight)
        for i in range(size):
            weight[i] = 1.0 / max(abs(outcome[i] - weight[i]), floor)
        for j in range(p):
            column = columns[j, first:]
            for i in range(size):
                weighted[i] = weight[i] * column[i]
            moment[j] += _dot(weighted, outcome, size)
            for k in range(j + 1):
                gram[j, k] += _dot(weighted, columns[k, first:], size)
                gram[k, j] = gram[j, k]
    return gram, moment


@kernel(fastmath=True)
def _energy(z: Array, data: tuple[Array, Array, Array, Array]) -> float:
    columns, residual, linear, move = data
    _combine_columns(columns, z, 0, len(residual), move)
    total = 0.0
    for i in range(len(residual)):
        total += abs(residual[i] - move[i])
    return total - _dot(linear, z, len(z))


@kernel()
def metropolis(columns: Array, residual: Array, linear: Array, plan: Walk) -> tuple[Array, float]:
    """One chain on the density of stan/quantile.stan."""
    return inlined_walk(_energy, (columns, residual, linear, np.empty(len(residual))), plan)
