"""What a site's file says of how well the target's fit does on its rows."""

import numpy as np

from fedstan.approximation import Chart
from fedstan.common.arrays import Array, significant
from fedstan.common.dominance import dominant
from fedstan.errors import tell
from fedstan.exchange.summary import Performance
from fedstan.formulas.design import Design
from fedstan.inference.algorithm import TargetSummary
from fedstan.models.model import Assessment, Family, Model
from fedstan.privacy.counts import on_grid
from fedstan.privacy.release import Release


def _share_below(
    family: Family, design: Design, coefficients: Array, least: int
) -> tuple[float, float] | None:
    """None if either side of the fit holds under `least` people: a broadcast could put the fit anywhere."""
    below = family.below(design, coefficients)
    if below is None or min(design.sample.people(below), design.sample.people(~below)) < least:
        return None
    found = Assessment.of_mean(below.astype(float), design.sample)
    if least == 1:
        return found.value, found.std_error
    return on_grid(found.value, found.std_error, least / len(below))


def _assessed(
    family: Family, design: Design, coefficients: Array, model: Model | None, release: Release
) -> Assessment | None:
    """None if a few far outcomes decide a mean loss, which would then tell them."""
    (found,) = family.assess(design, coefficients[None], model)
    if family.measure(release.coding).concordance:
        return found
    squares, person = found.parts**2, found.sample.person
    held = squares if person is None else np.bincount(person, squares)
    if dominant(held, float(squares.sum()), release.rules.min_cell) is None:
        return found
    tell(
        "A few far outcomes decide the mean loss, so the file holds no measure of performance. Check those values."
    )
    return None


def at_source(
    family: Family, design: Design, coefficients: Array, model: Model | None, release: Release
) -> Performance | None:
    if (found := _assessed(family, design, coefficients, model, release)) is None:
        return None
    value, std_error = _figure(family, found, release)
    below = _share_below(family, design, coefficients, release.rules.min_cell)
    return Performance(value=value, std_error=std_error, below=below)


def _figure(family: Family, found: Assessment, release: Release) -> tuple[float, float]:
    value, std_error = release.blur.figure("performance", found.value, found.std_error)
    return min(value, 1.0) if family.measure(release.coding).concordance else value, std_error


def at_target(
    family: Family,
    design: Design,
    summary: TargetSummary,
    sent: tuple[Chart, Array],
    model: Model,
    release: Release,
) -> Performance | None:
    """With the measure goes what is needed to carry it to another estimate.

    `design` has the site's own terms last. `sent` is the broadcast's chart, and the map onto it from the summary's.
    """
    coefficients, whole = summary.whole or (summary.chart.centre, summary.quadratic)
    if (found := _assessed(family, design, coefficients, model, release)) is None:
        return None
    blur, (chart, onto) = release.blur, sent
    shared, share = np.s_[-chart.dimension :], min(summary.optimism_share, 1.0)
    curvature = found.per_objective * np.linalg.inv(np.linalg.inv(whole.curvature)[shared, shared])
    back = np.linalg.inv(onto)
    curvature = back.T @ blur.curvature(curvature, summary.quadratic, summary.chart.basis) @ back
    below, rate = _share_below(family, design, coefficients, release.rules.min_cell), None
    if below is not None:
        # The share grows with the errors' density at the fit, which is the curvature along a constant.
        x = design.x[:, : len(chart.centre)] @ chart.basis
        slope = curvature @ np.linalg.solve(x.T @ x, x.sum(axis=0))
        rate = (slope + 0.01 * np.linalg.norm(slope) * blur.noise("rate", len(slope))).tolist()
    value, std_error = _figure(family, found, release)
    optimism = found.per_objective * share * float(np.sum(whole.curvature * whole.covariance))
    return Performance(
        value=value,
        std_error=std_error,
        below=below,
        optimism=significant(optimism * blur.factor("optimism", 0.02), 3),
        optimism_share=round(share, 2),
        curvature=((curvature + curvature.T) / 2).tolist(),
        below_rate=rate,
    )
