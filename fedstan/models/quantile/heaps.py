"""Outcomes that were rounded, such as blood pressures recorded in tens.

The quantiles of a rounded outcome jump from heap to heap, whatever the predictors do. Spread over their rounding
intervals, the rows have about the quantiles of the quantity that was measured.
"""

import numpy as np

from fedstan.common.arrays import Array
from fedstan.models.bulk import sample_of

_GOLDEN = (np.sqrt(5) - 1) / 2
# A value with ten times the rows of the third commonest is no heap, but a mass such as a detection limit.
_MASS = 10


def rounding_widths(values: Array, counts: Array) -> Array:
    """For each distinct value, the distance to the nearest one with at least half as many rows.

    A ten thus spreads over ten units and a five beside it over five, on any scale. A lone value has width 0.
    """
    widths = np.zeros(len(values))
    if len(values) < 3:
        return widths
    third = np.sort(counts)[-3]
    capped = np.where(counts > _MASS * third, 0, np.minimum(counts, third))
    for count in np.unique(capped[capped > 1]):
        peers = np.flatnonzero(2 * counts >= count)
        gaps = np.concatenate([[np.inf], np.diff(values[peers]), [np.inf]])
        own = capped[peers] == count
        widths[peers[own]] = np.minimum(gaps[:-1], gaps[1:])[own]
    return widths


def spread_ties(y: Array, x: Array, gram: Array) -> Array:
    """The outcome with each heap spread evenly over its interval. It is `y` itself if there is no heap.

    Along the rows of a heap, in order of their least-squares fit, the offsets follow the golden ratio. So they
    are even among similar rows, and depend on no seed, unit or order of rows.
    """
    sample = sample_of(y)
    if len(np.unique(sample)) == len(sample):
        return y
    values, position, counts = np.unique(y, return_inverse=True, return_counts=True)
    widths = rounding_widths(values, counts)
    if not widths.any():
        return y
    lengths = np.sqrt(np.diag(gram))
    slopes = np.linalg.lstsq(gram / lengths / lengths[:, None], y @ x / lengths)[0] / lengths
    order = np.argsort(x @ slopes)
    order = order[np.argsort(position.astype(np.min_scalar_type(len(values)))[order], kind="stable")]
    place = np.arange(len(y)) - np.repeat(np.cumsum(counts) - (counts + 1) / 2, counts)
    spread = y.astype(float)
    spread[order] += np.repeat(widths, counts) * (place * _GOLDEN - np.rint(place * _GOLDEN))
    return spread
