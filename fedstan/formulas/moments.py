"""A numeric column's mean and spread, in a form that may leave its site."""

import math

import numpy as np

from fedstan.common.arrays import Array, few_values
from fedstan.common.noise import Noise
from fedstan.formulas.coding import ColumnCoding


def blurred_moments(
    mean: float, deviation: float, furthest: float, n: int, noise: Noise, name: str
) -> tuple[float, float]:
    """A mean and a standard deviation, each moved by as much as two people or the `furthest` one could move it."""
    first, second = noise(f"moments of {name}", 2).tolist()
    share = min((furthest / deviation) ** 2 / n, 0.9)  # of the variance, which that person holds
    moved = mean + first * max(2 * deviation, furthest) / n
    return moved, deviation * math.sqrt(1 + second * min(3 / n + share**2, 0.9))


def smooth_quantile(ordered: Array, share: float, least: int, noise: Noise) -> float:
    """The mean of the `least` or more values around a quantile, with noise, so that it is no one person's value."""
    if least == 1:
        return float(np.quantile(ordered, share))
    half, last = least // 2 + 1, len(ordered) - 1
    at = round(min(max(share * last, least), max(last - least, last / 2)))
    near = ordered[max(at - half, 0) : at + half + 1]
    return float(
        np.clip(near.mean() + noise(f"quantile {share}") * np.ptp(near) / len(near), near[0], near[-1])
    )


def location_and_scale(values: Array, least: int = 1) -> tuple[float, float]:
    """Mean and standard deviation with the tails pulled in, so that no few rows show through."""
    ordered = np.sort(values)
    cut = min(max(len(values) // 40, 3, least - 1), len(values) // 3) if len(values) > 8 else 0
    low, high = ordered[cut], ordered[-1 - cut]
    if low < high:
        ordered[:cut], ordered[len(values) - cut :] = low, high
    elif min(few_values(values).values(), default=0) < least:
        return float(low), 0.0
    mean = float(ordered.sum()) / len(values)
    ordered -= mean
    return mean, math.sqrt(float((ordered * ordered).sum()) / len(values))


def summarised(column: ColumnCoding, values: Array, least: int, noise: Noise) -> ColumnCoding:
    """With a location and a scale that are coarse enough to leave the site."""
    values = values[~np.isnan(values)]
    location, scale = location_and_scale(values, least) if len(values) >= least else (0.0, 0.0)
    if scale <= 1e-100 or column.levels:
        return column
    two = len(few_values(values)) == 2
    furthest = 2 * float(np.ptp(values)) if two else 2 * scale
    location += float(noise(f"location of {column.name}")) * furthest / len(values)
    digits = 1 - math.floor(math.log10(scale))
    location, scale = round(location, digits) + 0.0, round(scale, digits)
    if not values.min() < location < values.max():
        return column
    return column.model_copy(update={"location": location, "scale": scale, "two_valued": two})
