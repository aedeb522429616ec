"""A validation's figures as tables."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.special import expit, logit, stdtr, stdtrit

from fedstan.common.validation import choice, number
from fedstan.exchange.risk_messages import Checked, ValidationRecord

CURVES = ("calibration", "net-benefit", "roc")
EVERYONE = "all"
APPARENT = "apparent: not corrected for optimism"
_NULLS = {"auc": 0.5, "slope": 1.0, "observed_expected": 1.0, "brier": np.nan}


def multiplier(freedom: float | None, level: float) -> float:
    return float(stdtrit(freedom or 1e12, (1 + number("level", level, above=0, below=1)) / 2))


def _of_share(share: float, margin: float) -> tuple[float, float]:
    """An interval on the logit scale."""
    if not 0 < share < 1:
        return max(share - margin, 0.0), min(share + margin, 1.0)
    margin /= share * (1 - share)
    return expit(logit(share) - margin), expit(logit(share) + margin)


def _group(check: ValidationRecord, one: Checked) -> str:
    return EVERYONE if one.group is None else f"{check.by} = all" if one.group == EVERYONE else one.group


def figures(check: ValidationRecord, one: Checked, name: str, level: float) -> tuple[float, ...]:
    """The five columns of a summary. A share's interval is on the logit scale, and a ratio's on the logarithm's."""
    value, error = getattr(one, name)
    margin, distance = multiplier(check.freedom, level) * error, value - _NULLS[name]
    low, high = value - margin, value + margin
    if name in ("auc", "brier"):
        value = min(max(value, 0.0), 1.0)
        low, high = _of_share(value, margin)
        distance = logit(value) * value * (1 - value) if name == "auc" and 0 < value < 1 else distance
    elif name == "observed_expected" and value > 0:
        low, high, distance = (
            value * np.exp(-margin / value),
            value * np.exp(margin / value),
            value * np.log(value),
        )
    return (
        value,
        error,
        low,
        high,
        2 * stdtr(check.freedom or 1e12, -abs(distance) / error) if error else np.nan,
    )


def measures(check: ValidationRecord, level: float) -> pd.DataFrame:
    rows = {
        (name, one.time, _group(check, one)): figures(check, one, name, level)
        for name in _NULLS
        for one in sorted(check.checks, key=lambda one: one.time or 0)
    }
    # Levels in the order of the rows, or pandas would warn at each look-up that the index is unsorted.
    codes, levels = zip(*(pd.Index(part).factorize() for part in zip(*rows, strict=True)), strict=True)
    index = pd.MultiIndex(list(levels), [one.tolist() for one in codes], names=["measure", "time", "group"])
    spare = ["time"] * (len({one.time for one in check.checks}) == 1) + ["group"] * (check.by is None)
    columns = pd.Index(["estimate", "std_error", "conf_low", "conf_high", "p_value"])
    return pd.DataFrame(
        list(rows.values()), index.droplevel(spare), columns.rename(APPARENT if check.apparent else None)
    )


def _points(one: Checked, kind: str, reach: float) -> Iterator[dict[str, float]]:
    if kind == "calibration":
        for band in one.bands:
            low, high = _of_share(band.observed, reach * band.std_error)
            yield {**band.model_dump(), "conf_low": low, "conf_high": high}
        return
    everyone = one.thresholds[0]
    for point in one.thresholds:
        odds = point.risk / (1 - point.risk)
        if kind == "net-benefit":
            yield {
                "threshold": point.risk,
                "net_benefit": point.true_positive - odds * point.false_positive,
                "treat_all": everyone.true_positive - odds * everyone.false_positive,
            }
        else:
            yield {
                "threshold": point.risk,
                "sensitivity": min(point.true_positive / max(everyone.true_positive, 1e-12), 1.0),
                "specificity": max(1 - point.false_positive / max(everyone.false_positive, 1e-12), 0.0),
            }


def curve(check: ValidationRecord, kind: str, level: float) -> pd.DataFrame:
    kind, reach = choice("kind", kind, CURVES), multiplier(check.freedom, level)
    return pd.DataFrame(
        {"group": _group(check, one), "time": one.time or np.nan, **point}
        for one in check.checks
        for point in _points(one, kind, reach)
    )
