"""Intervals for one term: robust to sources that are slightly off, or under a bound on their bias."""

from collections.abc import Callable

import numpy as np
from scipy.special import ndtr, ndtri

from fedstan.common.arrays import Array

_LEAST_TAIL = 0.06  # neither tail gets less of the error rate, which caps the width
_OUTLIER = 0.01  # the density, per target standard error, of a source that has nothing to do with the target
_STEP, _REACH = 0.02, 16.0


def _root(function: Callable[[float], float | Array], low: float, high: float, **tolerances: float) -> float:
    from scipy.optimize import brentq  # slow to import, and most steps need no interval

    return brentq(function, low, high, **tolerances)


def robust_interval(
    estimate: float, std_error: float, sources: Array, source_errors: Array, combined: float, level: float
) -> tuple[float, float, float]:
    """The ends of the interval, and the p-value of zero.

    Each candidate value is tested on the target's estimate alone, so the level is exact whatever the sources
    hold. They only decide how the error rate is split between the tails: for each candidate, most goes to
    the side where they expect the estimate to fall. The interval is widened, if need be, to hold the combined estimate.
    """
    grid = np.arange(-_REACH, _REACH + _STEP / 2, _STEP)  # candidates, in standard errors from the estimate
    belief = np.zeros(len(grid))
    for centre, spread in zip(
        (sources - estimate) / std_error, np.hypot(source_errors / std_error, 0.1), strict=True
    ):
        density = np.exp(-0.5 * ((grid - centre) / spread) ** 2) / (spread * np.sqrt(2 * np.pi))
        belief += np.log1p(density / _OUTLIER)
    # Where the sources expect the target's estimate, above a floor that keeps distant sources from mattering.
    bell = np.exp(-0.5 * np.arange(-6, 6 + _STEP / 2, _STEP) ** 2)
    expected = np.logaddexp(0.0, _log_smoothed(belief, bell / bell.sum()))
    below, above = np.interp(grid - 2, grid, expected), np.interp(grid + 2, grid, expected)
    low_share = np.clip(0.5 * (1 + np.tanh((above - below) / 2)), _LEAST_TAIL, 1 - _LEAST_TAIL)

    def p_value(candidates: Array) -> Array:
        share = np.interp(candidates, grid, low_share)
        return np.minimum(np.minimum(ndtr(candidates) / share, ndtr(-candidates) / (1 - share)), 1.0)

    p_values = p_value(grid)
    inner = sorted([0.0, (combined - estimate) / std_error])
    accepted = grid[p_values >= 1 - level]

    def end(last: float, direction: float) -> float:
        return _root(
            lambda at: p_value(np.array(at)) - (1 - level), last, last + direction * _STEP * 1.000001
        )

    low, high = (end(accepted[0], -1), end(accepted[-1], 1)) if len(accepted) else inner
    zero = -estimate / std_error
    further = p_values[grid * np.sign(zero) >= abs(zero)]
    p_zero = (
        1.0 if inner[0] <= zero <= inner[1] else max(float(p_value(np.array(zero))), further.max(initial=0))
    )
    return estimate + std_error * min(low, inner[0]), estimate + std_error * max(high, inner[1]), p_zero


def _log_smoothed(log_values: Array, weights: Array) -> Array:
    """The logarithm of a moving average of exp(log_values), which may span hundreds of orders of magnitude."""
    half = len(weights) // 2
    coarse = 5  # the values vary on a scale of 0.1 at the finest
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(log_values, half, mode="edge"), len(weights))
    terms = windows[::coarse, ::coarse] + np.log(weights[::coarse] * coarse)
    top = terms.max(axis=1)
    smooth = top + np.log(np.exp(terms - top[:, None]).sum(axis=1))
    return np.interp(np.arange(len(log_values)), np.arange(0, len(log_values), coarse), smooth)


def biased_quantile(bias: float, level: float) -> float:
    """The `level` quantile of |Z + bias|: the half-width, in standard errors, that allows for that bias."""
    return _root(lambda c: ndtr(c - bias) - ndtr(-c - bias) - level, 0.0, bias + ndtri((1 + level) / 2) + 1)


def tipping_bias(z: float, level: float) -> float:
    """The least bias, in standard errors, at which the interval around an estimate `z` holds zero."""
    if abs(z) <= ndtri((1 + level) / 2):
        return 0.0
    return _root(lambda bias: ndtr(abs(z) - bias) - ndtr(-abs(z) - bias) - level, 0.0, abs(z) + 10)
