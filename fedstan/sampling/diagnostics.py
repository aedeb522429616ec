"""Convergence and Monte Carlo error of the chains."""

from dataclasses import dataclass

import numpy as np

from fedstan.common.arrays import Array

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


def convergence(draws: Array, std_errors: Array) -> Convergence:
    """Diagnose draws of shape (chains, draws, terms)."""
    from arviz_stats.base import array_stats

    free = std_errors > 0
    series = np.moveaxis(draws[..., free] / std_errors[free], -1, 0)

    def by_term(values: Array, fixed: float, stuck: float) -> Array:
        full = np.full(len(free), fixed)
        full[free] = np.where(np.isfinite(values), values, stuck)
        return full

    with np.errstate(divide="ignore", invalid="ignore"):
        effective = array_stats.ess(series, method="mean")  # the estimate is the draws' mean
        ess = by_term(effective, float(draws[..., 0].size), 0.0)
        ratio = by_term(series.std(axis=(1, 2)) / np.sqrt(effective), 0.0, 1e6)
        r_hat = by_term(array_stats.rhat(series), 1.0, 1e6)
    return Convergence(r_hat, ess, ratio * std_errors, ratio)
