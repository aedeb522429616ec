"""Intervals that reach as far as the data allow when a coefficient may be infinite."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import ndtri

from fedstan.common.arrays import Array

# The lower the power, the further an arm is stretched towards a limit that is only just ruled out.
_POWER, _FLATTENING_POWER = 3, 1.5


@dataclass(frozen=True)
class Escape:
    """Reported coefficients on the way to a limit, far and a hundred times further, and the limit's p-value."""

    far: Array
    further: Array
    p_value: float
    flattening: bool = False  # whether the objective levels off that way, so that estimates fall short


def opened(
    table: pd.DataFrame, quantities: Callable[[Array], Array], escapes: Iterable[Escape], level: float
) -> pd.DataFrame:
    """Extend each interval to every limit that stands. `quantities` gives the table's rows from coefficients."""
    estimate, low, high = (table[name].to_numpy(copy=True) for name in ("estimate", "conf_low", "conf_high"))
    arms, p_values = np.array([low, high]), table["p_value"].to_numpy(copy=True)
    slack = 1e-6 * table["std_error"].to_numpy() + 1e-12 * np.abs(estimate)
    for escape in escapes:
        with np.errstate(all="ignore"):
            far, further = quantities(escape.far), quantities(escape.further)
            # A quantity that overflows on the way grows too.
            settles = np.abs(further - far) <= np.abs(far - estimate) / 2 + slack
            end = np.where(settles, further, np.inf * np.sign(far - estimate))
            lost = np.isnan(end) & ~np.isnan(estimate)
            # A quantity that only shrinks towards zero keeps its sign, so the limit casts no doubt on that.
            past_zero = (end * estimate < 0) & (np.abs(end) > slack)
        p_values = np.where(past_zero, np.maximum(p_values, escape.p_value), p_values)
        # The profile falls as a parabola near the estimate and levels off at the limit. The less surely the
        # limit is ruled out, the further the arm towards it reaches, and at the level it reaches all the way.
        stretch = np.inf
        if escape.p_value < 1 - level:
            doubt = max(ndtri(level), 0.0) / max(-ndtri(escape.p_value), 1e-9)
            power = _FLATTENING_POWER if escape.flattening else _POWER
            stretch = (1 - doubt**power) ** (-1 / power)
        with np.errstate(invalid="ignore"):
            reach = estimate + stretch * (arms - estimate)
        low = np.fmin(low, np.where(lost | (end < arms[0] - slack), np.fmax(end, reach[0]), np.nan))
        high = np.fmax(high, np.where(lost | (end > arms[1] + slack), np.fmin(end, reach[1]), np.nan))
    return table.assign(conf_low=low, conf_high=high, p_value=p_values)
