"""Outcomes that were rounded, such as blood pressures recorded in tens.

The quantiles of a rounded outcome jump from heap to heap, whatever the predictors do. Spread over their rounding
intervals, the rows have about the quantiles of the quantity that was measured.
"""

from collections.abc import Sequence

import numpy as np

from fedstan.common.arrays import Array
from fedstan.models.bulk import sample_of

_GOLDEN = (np.sqrt(5) - 1) / 2
# A value with ten times the rows of the third commonest is no heap, but a mass such as a detection limit.
_MASS = 10
# A value with twenty times the rows that lie beyond it is a floor or a ceiling. Those few may be slips.
_LIMIT = 20


def rounding_widths(values: Array, counts: Array) -> Array:
    """For each distinct value, the distance to the nearest one with at least half as many rows.

    A ten thus spreads over ten units and a five beside it over five, on any scale. A lone value, a floor and a
    ceiling have width 0, and no interval reaches past the lowest or highest value.
    """
    widths = np.zeros(len(values))
    if len(values) < 3:
        return widths
    third, below = np.sort(counts)[-3], np.cumsum(counts) - counts
    beyond = np.minimum(below, counts.sum() - below - counts)
    capped = np.where((counts > _MASS * third) | (counts > _LIMIT * beyond), 0, np.minimum(counts, third))
    for count in np.unique(capped[capped > 1]):
        peers = np.flatnonzero(2 * counts >= count)
        gaps = np.concatenate([[np.inf], np.diff(values[peers]), [np.inf]])
        own = capped[peers] == count
        widths[peers[own]] = np.minimum(gaps[:-1], gaps[1:])[own]
    return np.minimum(widths, 2 * np.minimum(values - values[0], values[-1] - values))


def spread_ties(y: Array, x: Array, gram: Array, traits: Sequence[Array] = ()) -> Array:
    """The outcome with each heap spread evenly over its interval. It is `y` itself if there is no heap.

    Along the rows of a heap, in order of their least-squares fit, the offsets follow the golden ratio. So they
    are even among similar rows, and depend on no seed, unit or order of rows. `traits`, such as weights, put in
    order the rows that have the same predictors.
    """
    sample = sample_of(y)
    if len(np.unique(sample)) == len(sample):
        return y
    values, position, counts = np.unique(y, return_inverse=True, return_counts=True)
    widths = rounding_widths(values, counts)
    if not widths.any():
        return y
    order = np.arange(len(y))
    for key in (*reversed(traits), _fitted(y, x, gram)):
        order = order[_stable_order(key[order])]
    order = order[np.argsort(position.astype(np.min_scalar_type(len(values)))[order], kind="stable")]
    place = np.arange(len(y)) - np.repeat(np.cumsum(counts) - (counts + 1) / 2, counts)
    spread = y.astype(float)
    spread[order] += np.repeat(widths, counts) * (place * _GOLDEN - np.rint(place * _GOLDEN))
    return spread


def _fitted(y: Array, x: Array, gram: Array) -> Array:
    """Least-squares fits that are equal for equal rows, and differ for others even if a slope is zero."""
    lengths = np.sqrt(np.diag(gram))
    slopes = np.linalg.lstsq(gram / lengths / lengths[:, None], y @ x / lengths)[0]
    slopes += 1e-9 * np.linalg.norm(y) * np.cos(np.arange(len(slopes)))
    fitted = np.zeros(len(y))
    for column, slope in zip(x.T, slopes / lengths, strict=True):
        fitted += slope * column  # BLAS would round a row by its place
    return fitted


def _stable_order(key: Array) -> Array:
    """What a stable argsort gives, in less time: the row's number settles each tie that the quick sort leaves."""
    order = np.argsort(key)  # ties are ordered below
    ranks = np.concatenate([[0], np.cumsum(np.diff(key[order]) != 0)])
    return order if ranks[-1] == len(key) - 1 else np.sort(ranks * len(key) + order) % len(key)
