"""A large effect, found by Newton's method, with the density measured at its own fit."""

import math
from typing import Any

import numpy as np

from fedstan.common.arrays import Array
from fedstan.runtime.compiled import kernel

# The kernels' standard deviations, in standard errors of a row's fitted value. Width steadies the density, but
# would bias the score.
_NARROW, _WIDE = 0.4, 2.0
_REACH = math.sqrt(5)  # of Epanechnikov's kernel, in its standard deviations
_STEPS, _SETTLED = 60, 0.08
_SINGLE: Any = np.float32


@kernel(fastmath=True)
def refine(
    residuals: Array, genotypes: Array, taus: Array, chosen: Array, slopes: Array, errors: Array
) -> None:
    """Replace the `chosen` one-step slopes and errors, all (variants, taus). Each row of `genotypes` sums to 0."""
    closeness = np.empty(genotypes.shape[1], np.float32)
    for v in range(len(genotypes)):
        genotype, squares = genotypes[v], _SINGLE(0)
        for i in range(len(genotype)):
            squares += genotype[i] * genotype[i]
        variance = _SINGLE(squares / len(genotype))
        for i in range(len(genotype)):  # the slope's error, over that of this row's fitted value
            closeness[i] = _SINGLE(1) / np.sqrt(variance + genotype[i] * genotype[i])
        for t in range(len(taus)):
            if chosen[v, t]:
                start = (slopes[v, t], errors[v, t])
                slopes[v, t], errors[v, t] = _root(
                    residuals[t], genotype, closeness, variance, taus[t], start
                )


@kernel(fastmath=True)
def _root(
    residual: Array,
    genotype: Array,
    closeness: Array,
    variance: float,
    tau: float,
    start: tuple[float, float],
) -> tuple[float, float]:
    """The slope and its standard error in the smoothed quantile regression of `residual` on a constant and `genotype`.

    The error sets the kernels' widths, so it is found along with the slope: where no row is near the fit it grows,
    until some are.
    """
    (slope, error), constant, n, f = start, 0.0, len(residual), _SINGLE
    for _ in range(_STEPS):
        a, b, per_width = f(constant), f(slope), f(1 / (_WIDE * _REACH * error))
        u0 = u1 = h00 = h01 = h11 = f(0)
        for i in range(n):
            g, inverse = genotype[i], per_width * closeness[i]
            t = (residual[i] - a - b * g) * inverse
            narrow = t * f(_WIDE / _NARROW)
            narrow = narrow if narrow < f(1) else f(1)
            narrow = narrow if narrow > f(-1) else f(-1)
            score = f(tau - 0.5) + narrow * (f(0.75) - f(0.25) * narrow * narrow)
            height = f(0.75) - f(0.75) * t * t
            density = (height if height > f(0) else f(0)) * inverse
            u0, u1 = u0 + score, u1 + score * g
            h00, h01, h11 = h00 + density, h01 + density * g, h11 + density * g * g
        centre = h01 / h00 if h00 > 0 else 0.0
        noise, curvature = math.sqrt(tau * (1 - tau) * n * (variance + centre**2)), h11 - centre * h01
        measured = noise / min(max(curvature, noise / error / 4), 4 * noise / error)
        step = measured * min(max((u1 - centre * u0) / noise, -3.0), 3.0)
        reach = 3 * measured * math.sqrt(variance)
        shift = min(max(u0 / h00, -reach), reach) if h00 > 0 else math.copysign(reach, u0)
        constant, slope = constant + shift - centre * step, slope + step
        if max(abs(step) / error, abs(shift) / reach, abs(measured / error - 1)) < _SETTLED:
            return slope, measured
        error = math.sqrt(error * measured)
    return slope, error
