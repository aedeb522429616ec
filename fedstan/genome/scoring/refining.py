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
_STEPS, _SETTLED = 100, 0.08
_LEAST_ERROR = 0.1  # of the one-step error: carriers who share one value would otherwise have none
_TRUSTED = 2.0  # the longest step, in standard errors, which is within the wide kernel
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

    The error sets the kernels' widths, so it is found along with the slope. It also bounds a step. Far from the root,
    it doubles while the loss still falls along the last step, and halves after an overshoot.
    """
    (slope, error), constant, n, f = start, 0.0, len(residual), _SINGLE
    unit, last_constant, last_slope = math.sqrt(variance), 0.0, 0.0
    for taken in range(_STEPS):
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
        measured = max(measured, _LEAST_ERROR * start[1])
        step, shift = measured * (u1 - centre * u0) / noise, u0 / max(h00, 1e-30) / unit
        length = max(abs(step), abs(shift))
        if max(length, abs(measured - error)) < _SETTLED * error:
            return slope + step, measured
        share = 1.0 if taken < _STEPS // 2 else 0.25  # shorter steps end a cycle
        if length > 2 * _TRUSTED * error:
            error *= 2.0 if u0 * last_constant + u1 * last_slope >= 0 else 0.5
        else:
            error *= (measured / error) ** (share / 2)
        most = _TRUSTED * error
        last_slope = share * min(max(step, -most), most)
        last_constant = share * min(max(shift, -most), most) * unit - centre * last_slope
        constant, slope = constant + last_constant, slope + last_slope
    return slope, max(error, measured, abs(step))  # the step not taken counts as error
