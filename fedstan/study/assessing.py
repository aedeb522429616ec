"""What a site's file says of how well the target's fit does on its rows."""

import numpy as np

from fedstan.common.arrays import Array
from fedstan.exchange.summary import Performance
from fedstan.formulas.design import Design
from fedstan.inference.algorithm import TargetSummary
from fedstan.models.model import Assessment, Family, Model


def _rounded(value: float, std_error: float) -> tuple[float, float]:
    """To a hundredth of the standard error or so, which hides any one row."""
    if not std_error > 0:
        return value, 0.0
    digits = 2 - int(np.floor(np.log10(std_error)))
    return round(value, digits), round(std_error, digits + 1)


def _share_below(
    family: Family, design: Design, coefficients: Array, least: int
) -> tuple[float, float] | None:
    """None if either side of the fit holds under `least` people: a broadcast could put the fit anywhere."""
    below = family.below(design, coefficients)
    if below is None or min(design.sample.people(below), design.sample.people(~below)) < least:
        return None
    found = Assessment.of_mean(below.astype(float), design.sample)
    return _rounded(found.value, found.std_error)


def at_source(
    family: Family, design: Design, coefficients: Array, model: Model | None, least: int
) -> Performance:
    (found,) = family.assess(design, coefficients[None], model)
    value, std_error = _rounded(found.value, found.std_error)
    return Performance(
        value=value, std_error=std_error, below=_share_below(family, design, coefficients, least)
    )


def at_target(
    family: Family, design: Design, summary: TargetSummary, model: Model, least: int
) -> Performance:
    """`design` has the site's own terms last. With the measure goes what is needed to carry it to another estimate."""
    coefficients, whole = summary.whole or (summary.chart.centre, summary.quadratic)
    (found,) = family.assess(design, coefficients[None], model)
    shared, share = np.s_[-summary.chart.dimension :], min(summary.optimism_share, 1.0)
    curvature = found.per_objective * np.linalg.inv(np.linalg.inv(whole.curvature)[shared, shared])
    below, rate = _share_below(family, design, coefficients, least), None
    if below is not None:
        # The share grows with the errors' density at the fit, which is the curvature along a constant.
        x = design.x[:, : len(summary.chart.centre)] @ summary.chart.basis
        rate = (curvature @ np.linalg.solve(x.T @ x, x.sum(axis=0))).tolist()
    value, std_error = _rounded(found.value, found.std_error)
    return Performance(
        value=value,
        std_error=std_error,
        below=below,
        optimism=found.per_objective * share * float(np.sum(whole.curvature * whole.covariance)),
        optimism_share=share,
        curvature=((curvature + curvature.T) / 2).tolist(),
        below_rate=rate,
    )
