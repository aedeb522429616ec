"""What a site's file says of how well the target's fit does on its rows."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fedstan.approximation import Chart
from fedstan.common.arrays import Array, significant
from fedstan.common.dominance import dominant
from fedstan.errors import tell
from fedstan.exchange.summary import Performance
from fedstan.formulas.design import Design
from fedstan.inference.algorithm import TargetSummary
from fedstan.inference.rubin import pooled_figure
from fedstan.models.declaration import Model
from fedstan.models.model import Assessment, Family
from fedstan.privacy.counts import on_grid
from fedstan.privacy.release import Release

Figure = tuple[float, float]  # a value and its standard error


class Measured(NamedTuple):
    """Exactly, on a site's rows or one completed copy of them."""

    figure: Figure
    below: Figure | None
    per_objective: float
    rows: int


def measured(
    family: Family, design: Design, coefficients: Array, model: Model | None, release: Release
) -> Measured | None:
    if (found := _assessed(family, design, coefficients, model, release)) is None:
        return None
    below = _share_below(family, design, coefficients, release.rules.min_cell)
    return Measured((found.value, found.std_error), below, found.per_objective, len(design.y))


def _share_below(family: Family, design: Design, coefficients: Array, least: int) -> Figure | None:
    """None if either side of the fit holds under `least` people: a broadcast could put the fit anywhere."""
    below = family.below(design, coefficients)
    if below is None or min(design.sample.people(below), design.sample.people(~below)) < least:
        return None
    # For this check any estimated weights are taken as known, which is quicker and errs on the wide side.
    found = Assessment.of_mean(below.astype(float), replace(design.sample, response=None))
    return found.value, found.std_error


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


def stated(family: Family, copies: Sequence[Measured | None], release: Release) -> Performance | None:
    """The copies' figures pooled, with noise. What any copy withholds is withheld."""
    if len(found := list(filter(None, copies))) < len(copies):
        return None
    value, std_error = release.blur.figure("performance", *pooled_figure([one.figure for one in found]))
    if family.measure(release.coding).concordance:
        value = min(value, 1.0)
    shares, least = [one.below for one in found if one.below], release.rules.min_cell
    below = pooled_figure(shares) if len(shares) == len(found) else None
    if below is not None and least > 1:
        below = on_grid(*below, least / found[0].rows)
    return Performance(value=value, std_error=std_error, below=below)


def at_target(
    family: Family,
    design: Design,
    summary: TargetSummary,
    sent: tuple[Chart, Array],
    copies: Sequence[Measured | None],
    release: Release,
) -> Performance | None:
    """With the measure goes what is needed to carry it to another estimate.

    `design` has the site's own terms last. `sent` is the broadcast's chart, and the map onto it from the summary's.
    """
    whole = summary.whole[1] if summary.whole else summary.quadratic
    if (own := stated(family, copies, release)) is None or (found := copies[0]) is None:
        return None
    blur, (chart, onto) = release.blur, sent
    shared, share = np.s_[-chart.dimension :], min(summary.optimism_share, 1.0)
    curvature = found.per_objective * np.linalg.inv(np.linalg.inv(whole.curvature)[shared, shared])
    back = np.linalg.inv(onto)
    curvature = back.T @ blur.curvature(curvature, summary.quadratic, summary.chart.basis) @ back
    rate = None
    if own.below is not None:
        # The share grows with the errors' density at the fit, which is the curvature along a constant.
        x = design.x[:, : len(chart.centre)] @ chart.basis
        slope = curvature @ np.linalg.solve(x.T @ x, x.sum(axis=0))
        rate = (slope + 0.01 * np.linalg.norm(slope) * blur.noise("rate", len(slope))).tolist()
    optimism = found.per_objective * share * float(np.sum(whole.curvature * whole.covariance))
    return Performance(
        value=own.value,
        std_error=own.std_error,
        below=own.below,
        optimism=significant(optimism * blur.factor("optimism", 0.02), 3),
        optimism_share=round(share, 2),
        curvature=((curvature + curvature.T) / 2).tolist(),
        below_rate=rate,
    )
