"""The source step: the site's own optimum, as a quadratic on the target's chart."""

import numpy as np

from fedstan.approximation.chart import Chart
from fedstan.approximation.quadratic import Quadratic
from fedstan.inference.pilot import Pilot

# Squared cosines of the angle between two directions: 55 and 85 degrees.
_STRETCHED, _OPPOSED = 0.33, 0.008


def seen_from(chart: Chart, own: Pilot) -> Quadratic:
    """All zeros for a score that points away from the target's, and so has no place on its chart."""
    centre, d = own.chart.centre, chart.dimension
    lengths = chart.length(centre), own.chart.length(chart.centre)
    closeness = lengths[0] * lengths[1]
    if min(lengths) <= 0 or closeness < _OPPOSED:
        return Quadratic(own.quadratic.n, np.zeros(d), np.zeros((d, d)), np.zeros((d, d)), explained=0.0)
    z, derivative = chart.find(centre)
    # A chart of directions stretches errors faster than distances, which far out would hide a large difference.
    return own.quadratic.carried(z, derivative @ own.chart.basis * min(1.0, closeness / _STRETCHED))
