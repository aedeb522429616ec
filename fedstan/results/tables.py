"""The five columns that every table of estimates has."""

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from fedstan.common.arrays import Array
from fedstan.common.validation import number


def wald_table(
    estimate: Array, variance: Array, index: pd.Index, level: float, null: Array | float = 0.0
) -> pd.DataFrame:
    """The p-value tests the value `null`. A quantity that the scale fixes has none."""
    std_error = np.sqrt(np.maximum(variance, 0))
    margin = ndtri((1 + number("level", level, above=0, below=1)) / 2) * std_error
    z = np.abs(estimate - null) / np.where(std_error > 0, std_error, np.nan)
    columns = {"estimate": estimate, "std_error": std_error, "conf_low": estimate - margin}
    return pd.DataFrame({**columns, "conf_high": estimate + margin, "p_value": 2 * ndtr(-z)}, index=index)


def student(table: pd.DataFrame, freedom: Array | float, level: float) -> pd.DataFrame:
    """Widen each interval, and raise each p-value, as Student's t does those of a normal distribution."""
    if np.isinf(freedom).all():
        return table
    freedom = np.minimum(freedom, 1e9)
    stretch, estimate = stdtrit(freedom, (1 + level) / 2) / ndtri((1 + level) / 2), table["estimate"]
    ends = {end: estimate + stretch * (table[end] - estimate) for end in ("conf_low", "conf_high")}
    # A p-value that underflowed has lost its statistic.
    statistic = np.maximum(ndtri(table["p_value"] / 2), -38.0)
    return table.assign(**ends, p_value=2 * stdtr(freedom, statistic))


def as_normal_level(level: float, freedom: float) -> float:
    """The level at which a normal interval is as wide as Student's."""
    return (
        level if np.isinf(freedom) else min(float(2 * ndtr(stdtrit(freedom, (1 + level) / 2)) - 1), 1 - 1e-12)
    )


def hull(one: pd.DataFrame, other: pd.DataFrame, bound: float) -> pd.DataFrame:
    """Intervals that hold both tables'. They stay inside the bound, because only an open end reaches it."""
    inside = np.nextafter(bound, 0)
    return one.assign(
        conf_low=np.maximum(np.minimum(one["conf_low"], other["conf_low"]), -inside),
        conf_high=np.minimum(np.maximum(one["conf_high"], other["conf_high"]), inside),
        p_value=np.maximum(one["p_value"], other["p_value"]),
    )
