"""A large effect, found by Newton's method, with the density measured at its own fit."""

import math

import numpy as np

from fedstan.common.arrays import Array
from fedstan.runtime.compiled import kernel

# The kernels' standard deviations, in standard errors of a row's fitted value. Width steadies the density, but
# would bias the score.
_NARROW, _WIDE = 0.5, 2.0
_REACH = math.sqrt(5)  # of Epanechnikov's kernel, in its standard deviations
_STEPS = 60


@kernel(fastmath=True)
def refined(residual: Array, genotype: Array, tau: float, slope: float, error: float) -> tuple[float, float]:
    """The slope and its standard error in the smoothed quantile regression of `residual` on a constant and `genotype`.

    `genotype` sums to 0, and `slope` and `error` are the one-step values. The error sets the kernels' widths, so it
    is found along with the slope: where no row is near the fit it grows, until some are.
    """
    n, f, squares = len(residual), np.float32, 0.0
    for i in range(n):
        squares += genotype[i] * genotype[i]
    constant = 0.0
    for _ in range(_STEPS):
        a, b, floor, per_width = f(constant), f(slope), f(squares / n), f(1 / (_WIDE * _REACH * error))
        u0 = u1 = h00 = h01 = h11 = f(0)
        for i in range(n):
            g = genotype[i]
            inverse = per_width / np.sqrt(floor + g * g)
            t = (residual[i] - a - b * g) * inverse
            narrow = min(max(t * f(_WIDE / _NARROW), f(-1)), f(1))
            score = f(tau - 0.5) + narrow * (f(0.75) - f(0.25) * narrow * narrow)
            density = f(0.75) * max(f(1) - t * t, f(0)) * inverse
            u0, u1 = u0 + score, u1 + score * g
            h00, h01, h11 = h00 + density, h01 + density * g, h11 + density * g * g
        centre = h01 / h00 if h00 > 0 else 0.0
        noise, curvature = math.sqrt(tau * (1 - tau) * (squares + n * centre**2)), h11 - centre * h01
        measured = noise / min(max(curvature, noise / error / 4), 4 * noise / error)
        step = measured * min(max((u1 - centre * u0) / noise, -3.0), 3.0)
        reach = 3 * measured * math.sqrt(floor)
        shift = min(max(u0 / h00, -reach), reach) if h00 > 0 else math.copysign(reach, u0)
        constant, slope = constant + shift - centre * step, slope + step
        settled = max(abs(step) / error, abs(shift) / reach) < 0.03 and abs(measured / error - 1) < 0.03
        error = math.sqrt(error * measured)
        if settled:
            break
    return slope, error
