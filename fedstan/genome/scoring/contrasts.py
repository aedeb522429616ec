"""What is tested: the rank score at each tau, two contrasts of those, and all of them together."""

from collections.abc import Sequence

import numpy as np

from fedstan.common.arrays import Array
from fedstan.common.special import normal_quantile

SMALLEST_P = 1e-300


def _covariance(taus: Array) -> Array:
    return np.minimum.outer(taus, taus) - np.outer(taus, taus)


def correlation_of(taus: Sequence[float] | Array) -> Array:
    """Of one variant's estimates at these taus."""
    covariance = _covariance(np.asarray(taus, float))
    return covariance / np.sqrt(np.outer(*[covariance.diagonal()] * 2))


def contrasts(taus: Array) -> Array:
    """(taus, tests): weights on the rank scores that give each test a variance of 1 for each person.

    The single taus come first. Then come the best tests of a shift, and of a change in spread, in a normal trait.
    """
    covariance, weights = _covariance(taus), np.eye(len(taus))
    if len(taus) > 1:
        quantiles = np.array(list(map(normal_quantile, taus)))
        density = np.exp(-(quantiles**2) / 2)
        shift, spread = np.linalg.solve(covariance, np.column_stack([density, density * quantiles])).T
        spread -= shift * (spread @ density) / (shift @ density)  # so that the two are uncorrelated
        weights = np.column_stack([weights, shift, spread])
    return weights / np.sqrt(np.einsum("sk,st,tk->k", weights, covariance, weights))


def two_sided(z: Array) -> Array:
    from scipy.special import ndtr

    return np.maximum(2 * ndtr(-np.abs(z)), SMALLEST_P)


def together(p: Array, taus: int) -> Array:
    """The Cauchy combination of (variants, tests), with a third each for the shift, the spread and the single taus."""
    if taus == 1:
        return p[:, 0]
    tangents = 1 / np.tan(np.pi * np.minimum(p, 0.999))  # or one p-value of 1 would hide all the others
    return np.maximum(np.arctan2(1, tangents @ [*[1 / (3 * taus)] * taus, 1 / 3, 1 / 3]) / np.pi, SMALLEST_P)


def across_taus(z: Array, taus: Sequence[float] | Array, correlation: Array | None = None) -> Array:
    """The p-value of no effect at any tau, from (variants, taus) that are standard normal when there is none."""
    taus = np.asarray(taus, float)
    weights = contrasts(taus) * np.sqrt(taus * (1 - taus))[:, None]
    if correlation is not None:
        weights /= np.sqrt(np.einsum("sk,st,tk->k", weights, correlation, weights))
    return together(two_sided(z @ weights), len(taus))
