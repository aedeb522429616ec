"""A numeric column's mean and spread, in a form that may leave its site."""

import math

import numpy as np

from fedstan.common.arrays import Array, few_values
from fedstan.formulas.coding import ColumnCoding


def location_and_scale(values: Array) -> tuple[float, float]:
    """Mean and standard deviation with the tails pulled in, so that no single row shows through."""
    ordered = np.sort(values)
    cut = max(len(values) // 40, 3) if len(values) > 8 else 0
    low, high = ordered[cut], ordered[-1 - cut]
    if low < high:
        ordered[:cut], ordered[len(values) - cut :] = low, high
    elif not few_values(values):
        return float(low), 0.0
    mean = float(ordered.sum()) / len(values)
    ordered -= mean
    return mean, math.sqrt(float((ordered * ordered).sum()) / len(values))


def summarise(name: str, values: Array, levels: tuple[str, ...]) -> ColumnCoding:
    """Describe a numeric column of the target coarsely enough to leave the site."""
    location, scale = location_and_scale(values)
    if scale > 1e-100 and not levels:
        digits = 1 - math.floor(math.log10(scale))
        location, scale = round(location, digits) + 0.0, round(scale, digits)
        if values.min() < location < values.max():
            two = len(few_values(values)) == 2
            return ColumnCoding(name=name, kind="number", location=location, scale=scale, two_valued=two)
    return ColumnCoding(name=name, kind="number", levels=levels)
