"""Convergence and Monte Carlo error of the chains, as defined by Vehtari and others (2021).

All terms are taken at once. ArviZ gives the same numbers, but importing it takes as long as ten fits.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from fedstan.common.arrays import Array, median

WORST_R_HAT = 1.02


@dataclass(frozen=True)
class Convergence:
    """By term. A term that the scale fixes has R-hat 1, no error and the full sample size."""

    r_hat: Array
    ess: Array
    mc_error: Array
    mc_ratio: Array  # the error as a share of the standard error

    def met(self, tolerance: float) -> bool:
        return bool(self.mc_ratio.max() < tolerance and self.r_hat.max() < WORST_R_HAT)


def _halves(series: Array) -> Array:
    """From shape (terms, chains, draws) to twice the chains, each half as long."""
    half = series.shape[2] // 2
    return np.concatenate([series[..., :half], series[..., -half:]], axis=1)


def _variances(series: Array) -> tuple[Array, Array]:
    """Within the chains, and over all of them."""
    within = series.var(axis=2, ddof=1).mean(axis=1)
    return within, within * (1 - 1 / series.shape[2]) + series.mean(axis=2).var(axis=1, ddof=1)


def _normal_scores(series: Array) -> Array:
    """Of each term's ranks. A rejected move repeats a draw, and such ties share their mean rank."""
    count, scores = series[0].size, np.empty(series.size)
    # ties are given one score, so their order does not matter
    order = (np.argsort(series.reshape(-1, count)) + np.arange(0, series.size, count)[:, None]).ravel()
    fresh = np.diff(series.ravel()[order], prepend=np.nan) != 0
    fresh[::count] = True
    first = np.flatnonzero(fresh)
    ties = np.diff(first, append=series.size)
    scores[order] = np.repeat(_scores_by_half_rank(count)[2 * (first % count) + ties - 1], ties)
    return scores.reshape(series.shape)


@lru_cache(maxsize=4)
def _scores_by_half_rank(count: int) -> Array:
    """For the ranks 1, 1.5, 2 and so on."""
    from scipy.special import ndtri

    return ndtri((np.arange(2, 2 * count + 1) / 2 - 3 / 8) / (count + 1 / 4))


def r_hat(series: Array) -> Array:
    """The worse of that for the draws' ranks and that for the ranks of their distances from the median."""
    halves = _halves(series)
    distances = np.abs(halves - median(halves.reshape(len(halves), -1))[:, None, None])
    ratios = [total / within for within, total in map(_variances, map(_normal_scores, (halves, distances)))]
    return np.sqrt(np.maximum(*ratios))


def effective_draws(series: Array) -> Array:
    """For the mean. Autocorrelations are summed two at a time, while those sums are positive, and never rising."""
    halves = _halves(series)
    (terms, chains, length), (within, total) = halves.shape, _variances(halves)
    spectrum = np.fft.rfft(halves - halves.mean(axis=2, keepdims=True), 2 * length)
    covariance = np.fft.irfft(np.mean(np.abs(spectrum) ** 2, axis=1))[:, : (length - 1) // 2 * 2] / length
    correlation = 1 - (within[:, None] - covariance) / total[:, None]
    correlation[:, 0] = 1
    pairs = correlation.reshape(terms, -1, 2).sum(axis=2)
    counted = np.logical_and.accumulate(pairs[:, :-1] > 0, axis=1)
    # The first of the next two lags is added too, unless both it and their sum are negative.
    ended = np.arange(terms), counted.sum(axis=1)
    following = correlation[:, ::2][ended]
    following *= (following > 0) | (pairs[ended] >= 0)
    time = 2 * np.sum(np.minimum.accumulate(pairs[:, :-1], axis=1) * counted, axis=1) - 1 + following
    return chains * length / np.maximum(time, 1 / np.log10(chains * length))


def convergence(draws: Array, std_errors: Array) -> Convergence:
    """Diagnose draws of shape (chains, draws, terms)."""
    free = std_errors > 0
    series = np.moveaxis(draws[..., free] / std_errors[free], -1, 0)

    def by_term(values: Array, fixed: float, stuck: float) -> Array:
        full = np.full(len(free), fixed)
        full[free] = np.where(np.isfinite(values), values, stuck)
        return full

    with np.errstate(divide="ignore", invalid="ignore"):
        effective = effective_draws(series)  # the estimate is the draws' mean
        ess = by_term(effective, float(draws[..., 0].size), 0.0)
        ratio = by_term(series.std(axis=(1, 2)) / np.sqrt(effective), 0.0, 1e6)
        return Convergence(by_term(r_hat(series), 1.0, 1e6), ess, ratio * std_errors, ratio)
