"""The compiled Metropolis chain of the check loss."""

import numpy as np

from fedstan.common.arrays import Array
from fedstan.models.metropolis_kernel import Walk, walk
from fedstan.runtime.compiled import inlined, kernel

inlined_walk = inlined(walk)


@kernel(fastmath=True)
def _combine_columns(columns: Array, weights: Array, out: Array) -> None:
    """out = weights @ columns"""
    p = len(weights)
    out[:] = 0.0
    for j in range(0, p - 2, 3):
        a, b, c = columns[j], columns[j + 1], columns[j + 2]
        wa, wb, wc = weights[j], weights[j + 1], weights[j + 2]
        for i in range(len(out)):
            out[i] += wa * a[i] + wb * b[i] + wc * c[i]
    for j in range(p - p % 3, p):
        a, wa = columns[j], weights[j]
        for i in range(len(out)):
            out[i] += wa * a[i]


@kernel(fastmath=True)
def _energy(z: Array, data: tuple[Array, Array, Array, Array]) -> float:
    columns, residual, linear, move = data
    _combine_columns(columns, z, move)
    total = 0.0
    for i in range(len(residual)):
        total += abs(residual[i] - move[i])
    for j in range(len(z)):
        total -= linear[j] * z[j]
    return total


@kernel()
def metropolis(columns: Array, residual: Array, linear: Array, plan: Walk) -> tuple[Array, float]:
    """One chain on the density of stan/quantile.stan."""
    return inlined_walk(_energy, (columns, residual, linear, np.empty(len(residual))), plan)
