"""The saddlepoint law of a score, which is far from normal when few carriers lie beyond the fit.

A test's score is a sum over people of genotype times rank score. Genotypes are grouped as 0, 1 and 2 copies, and
the rest of the variance, which the covariates or dosages bring, is taken as normal.
"""

import math

import numpy as np

from fedstan.common.arrays import Array
from fedstan.runtime.compiled import kernel

_NEAR_ZERO = 0.02  # closer to 0, the formula loses its digits, and the correction hardly changes


def normal_scores(
    z: Array, counts: Array, levels: Array, inflation: Array, taus: Array, weights: Array
) -> Array:
    """The standard normal values that have the same tails as the standardised scores `z`, which is (variants, tests).

    `counts` and `levels` are (variants, 3), and the sum of counts * levels² is at most 1. `inflation` is the factor
    by which relatives raise each variance, and `weights` is (taus, tests).
    """
    order, out = np.argsort(taus, kind="stable"), np.empty(z.shape)
    chances = np.diff(taus[order], prepend=0, append=1)
    # A person between two fitted quantiles is under every higher one.
    values = (taus[order] - np.triu(np.ones((len(taus) + 1, len(taus))))) @ weights[order]
    for test, own in enumerate(values.T):
        distinct, place = np.unique(own.round(12), return_inverse=True)
        scores, ratios = np.ascontiguousarray(z[:, test]), np.ascontiguousarray(inflation[:, test])
        out[:, test] = _corrected(scores, counts, levels, ratios, distinct, np.bincount(place, chances))
    return out


@kernel()
def _root(z: float, counts: Array, levels: Array, share: float, values: Array, chances: Array) -> float:
    """Barndorff-Nielsen's r*, for `share` times as many people, whose genotypes are scaled to keep the variance."""
    scale, lattice, spacing = 1 / math.sqrt(share), 0.0, math.inf
    for c in range(3):
        lattice += counts[c] * levels[c] ** 2
        if counts[c] and counts[c - 1]:
            spacing = min(spacing, abs(levels[c] - levels[c - 1]))
    # The variance of a uniform step of the lattice gives the mid-p value, and keeps the root finite at the bounds.
    step = spacing * scale * (values[-1] - values[0]) / (len(values) - 1)
    normal = max(1 - lattice, 0.0) + step * step / 12
    t, low, high = z, min(z, 0.0) / normal, max(z, 0.0) / normal
    for _ in range(100):
        cumulant, slope, curvature = normal * t * t / 2, normal * t, normal
        for c in range(3):
            level, people = levels[c] * scale, counts[c] * share
            top = values[-1] if level * t > 0 else values[0]
            total = first = second = 0.0
            for k in range(len(values) if people else 0):
                tilted = chances[k] * math.exp(level * t * (values[k] - top))
                total, first, second = (
                    total + tilted,
                    first + tilted * values[k],
                    second + tilted * values[k] ** 2,
                )
            if people:
                cumulant += people * (math.log(total) + level * t * top)
                slope += people * level * first / total
                curvature += people * level**2 * (second / total - (first / total) ** 2)
        move = (z - slope) / curvature
        if abs(move) <= 1e-5 * abs(t):
            break
        low, high = (t, high) if move > 0 else (low, t)
        t = t + move if low < t + move < high else (low + high) / 2
    w = math.copysign(math.sqrt(2 * (t * z - cumulant) + move * move * curvature), z)
    return w + math.log((t + move) * math.sqrt(curvature) / w) / w


@kernel()
def _corrected(
    z: Array, counts: Array, levels: Array, inflation: Array, values: Array, chances: Array
) -> Array:
    out = np.empty(len(z))
    for v in range(len(z)):
        at = math.copysign(max(abs(z[v]), _NEAR_ZERO), z[v])
        # Relatives skew a sum as a beta-binomial's do, which fewer independent people would. They cannot shorten
        # its other tail, so the more cautious of the two laws is taken.
        for turn in range(1 + (inflation[v] > 1)):
            share = inflation[v] / (2 * inflation[v] - 1) ** 2 if turn else 1.0
            root = _root(at, counts[v], levels[v], share, values, chances) + z[v] - at
            if not turn or abs(root) < abs(out[v]):
                out[v] = root
    return out
