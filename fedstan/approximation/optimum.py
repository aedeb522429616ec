"""What a site learns from its own rows."""

from dataclasses import dataclass

import numpy as np

from fedstan.approximation.chart import Chart
from fedstan.approximation.influence import Influence
from fedstan.approximation.quadratic import Quadratic
from fedstan.common.arrays import Array


@dataclass(frozen=True)
class Optimum:
    """A site's objective at its lowest point, which is the centre of `chart`."""

    chart: Chart
    curvature: Array
    influence: Influence
    other_variance: Array | float = 0.0  # of the score, beyond what the rows' influence holds
    levels_off: bool = False  # whether it stops rising far away, so that only a prior keeps draws near
    bias: Array | float = 0.0  # of the coefficients, taken out of the centre. The mean of draws has it too

    def quadratic(self, variance: Array | None = None) -> Quadratic:
        """`variance` stands in for that of the influence."""
        variance = self.influence.variance if variance is None else variance
        score = np.zeros(self.chart.dimension)
        return Quadratic(self.influence.n, score, self.curvature, variance + self.other_variance)
