"""Comparing two sites that each found their own estimate, in their own coordinates."""

from collections.abc import Sequence

import numpy as np

from fedstan.approximation.chart import Chart
from fedstan.approximation.quadratic import Quadratic
from fedstan.inference.combination import Evidence
from fedstan.models.objective import Objective


def compare(
    objective: Objective,
    target: tuple[Chart, Quadratic],
    source: tuple[Chart, Quadratic],
    specific: Sequence[int],
) -> tuple[float, Evidence | None]:
    """The source's chi-squared distance from the target, and its estimate on the target's chart."""
    theirs = _seen_from(target[0], *source, len(specific))
    if theirs is None:
        return np.inf, None
    # A chart of directions stretches far from its centre, which would hide a large difference: test halfway.
    middle = (target[0].centre + source[0].centre) / 2
    halfway = objective.chart(middle, specific)
    first, second = (_seen_from(halfway, *site, len(specific)) for site in (source, target))
    if first is None or second is None:
        return np.inf, None
    return first.distance(second.estimate, second.covariance), theirs


def _seen_from(chart: Chart, own: Chart, quadratic: Quadratic, specific: int) -> Evidence | None:
    """The estimate at the centre of `own` in the shared coordinates of `chart`; None if it points away."""
    if chart.length(own.centre) <= 0:
        return None
    z, derivative = chart.find(own.centre)
    return Evidence.of(quadratic.carried(z, derivative @ own.basis), specific)
