"""What a site learns from its own rows."""

from collections.abc import Callable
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
    # The raw variance of the smoothed gradient, where it is not the influence's. Only a target needs it.
    smoothed_variance: Callable[[], Array] | None = None

    @property
    def optimism_share(self) -> float:
        """The share of the estimate's covariance that flatters its fit to these rows.

        The optimism is a covariance of two gradients: the exact one, and the smoothed one that the estimate
        follows. So it holds each row's leverage, and what smoothing hides, once where the variance holds them twice.
        """
        smoothed = self.smoothed_variance() if self.smoothed_variance else self.influence.raw_variance
        less, whole = (
            np.trace(np.linalg.solve(self.curvature, one)) for one in (smoothed, self.influence.variance)
        )
        return float(np.sqrt(min(less / whole, 1.0)))

    def quadratic(self, variance: Array | None = None) -> Quadratic:
        """`variance` stands in for that of the influence."""
        variance = self.influence.variance if variance is None else variance
        score = np.zeros(self.chart.dimension)
        return Quadratic(self.influence.n, score, self.curvature, variance + self.other_variance)
