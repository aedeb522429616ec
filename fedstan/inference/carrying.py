"""From a site's own model to the shared one: its own terms profiled out, and its estimate put on the target's chart."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fedstan.approximation.chart import OPPOSED, STRETCHED, Chart
from fedstan.approximation.quadratic import Quadratic, symmetric
from fedstan.common.arrays import Array

# A direction that a site does not identify gets this many times its largest variance, or the target's.
_UNKNOWN = 1e4


def profiled(chart: Chart, quadratic: Quadratic, added: int) -> tuple[Chart, Quadratic]:
    """Without the last `added` coefficients, which the first coordinates move."""
    if not added:
        return chart, quadratic
    rest = np.s_[added:, added:]
    found = quadratic.restated(np.zeros(chart.dimension - added), quadratic.covariance[rest])
    if quadratic.information is not None:
        found = found.informed(np.linalg.inv(np.linalg.inv(quadratic.information)[rest]))
    return Chart(chart.centre[:-added], chart.basis[:-added, added:]), found


def identified(covariance: Array) -> Array:
    """Without the directions that `seen_from` found the site to be blind to."""
    values, axes = np.linalg.eigh(covariance)
    return axes * np.where(values < values[-1] / np.sqrt(_UNKNOWN), values, 0.0) @ axes.T


def seen_from(
    chart: Chart,
    own: Chart,
    quadratic: Quadratic,
    link: Array,
    shape: Callable[[Array], Array | None] = lambda z: None,
) -> tuple[Quadratic, Array]:
    """A quadratic at the centre of `own`, whose coefficients are `link` times the chart's; and its blind directions.

    `shape` gives the information on the chart, from the site's estimate there. A score that points away from the
    target's has no place on the chart, and is all zeros.
    """
    d, onto = chart.dimension, own.find(own.centre)[1] @ link
    # The site's estimate is wherever the coordinates on its own chart, `gap + steps @ z`, vanish.
    gap, steps = onto @ chart.centre - own.find(own.centre)[1] @ own.centre, onto @ chart.basis
    back, directions = np.linalg.pinv(steps), np.linalg.svd(steps)[2]
    z, seen, blind = -back @ gap, directions[: len(steps)], directions[len(steps) :]
    there, here = own.length(link @ chart.coefficients(z)), own.length(link @ chart.centre)
    if min(there, here) <= 0 or here / there < OPPOSED:
        return Quadratic(quadratic.n, np.zeros(d), np.zeros((d, d)), np.zeros((d, d)), explained=0.0), blind
    # A chart of directions stretches errors faster than distances, which far out would hide a large difference.
    jacobian, information = back * there * min(1.0, here / there / STRETCHED), shape(z)
    if not len(blind):
        return quadratic.carried(z, jacobian).informed(information), blind
    known = quadratic.carried(seen @ z, seen @ jacobian)
    known = known.informed(None if information is None else seen @ information @ seen.T)
    vague = _UNKNOWN * max(1.0, np.linalg.eigvalsh(known.covariance)[-1])
    found = quadratic.restated(z, seen.T @ known.covariance @ seen + vague * blind.T @ blind)
    if known.information is not None:
        found = replace(
            found, information=symmetric(seen.T @ known.information @ seen + blind.T @ blind / vague)
        )
    return replace(found, seen=seen), blind
