"""Where most of a predictor's values lie."""

import numpy as np

from fedstan.common.arrays import Array

_FENCE = 3.5  # widths of the bulk beyond its ends: 5.4 standard deviations from a normal's mean
_LEAST_TAIL_ROWS = 3


def middle_and_fences(values: Array) -> tuple[float, float, float]:
    """The middle of the bulk, and the limits to which a heavy tail is pulled in; infinite if there is none.

    Ranks ignore how far out a value lies, so the geometry of their chart must too.
    """
    low, median, high = _quartiles(values)
    others = values != median
    if 0 < np.count_nonzero(others) < 2 / 3 * len(values):
        # As with pack-years, one value fills most of the bulk, and the quartiles may lie right beside it.
        low, _, high = _quartiles(values[others])
        low, high = min(low, median), max(high, median)
    middle, width = (low + high) / 2, high - low
    if width > 0 and max(low - values.min(), values.max() - high) > _FENCE * width:
        return middle, low - _FENCE * width, high + _FENCE * width
    return middle, -np.inf, np.inf


def _quartiles(values: Array) -> list[float]:
    tail = min(max(len(values) // 4, _LEAST_TAIL_ROWS), (len(values) - 1) // 2)
    places = [tail, len(values) // 2, len(values) - 1 - tail]
    return np.partition(values, places)[places].tolist()


def sample_of(values: Array, size: int = 20_000) -> Array:
    """Evenly spaced rows, for judging ties on large data."""
    return values[:: 1 + len(values) // size]


def usual_value(values: Array, share: float = 1 / 3) -> float | None:
    """The median, if over this share of the rows hold it, as in an indicator or a genotype."""
    sample = np.sort(sample_of(values, 2000))
    middle = float(sample[len(sample) // 2])
    return middle if np.count_nonzero(sample == middle) / len(sample) > share else None
