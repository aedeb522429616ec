"""A fitted score, as much as calibration needs to know of it."""

from dataclasses import dataclass, replace

import numpy as np

from fedstan.common.arrays import Array
from fedstan.common.sample import Sample
from fedstan.exchange import Broadcast, chart_of
from fedstan.formulas import Design
from fedstan.models.rank.model import RankFamily


@dataclass(frozen=True, eq=False)
class Score:
    broadcast: Broadcast
    z: Array  # the estimate, in the broadcast's coordinates
    covariance: Array
    own: Array  # the weight of the target's own estimate in it
    freedom: float
    limits: list[float]  # the p-value of each of the broadcast's limits
    method: str

    @property
    def family(self) -> RankFamily:
        assert isinstance(self.broadcast.model, RankFamily)
        return self.broadcast.model

    def coefficients(self, moved: Array | float = 0.0) -> Array:
        return chart_of(self.broadcast).coefficients(self.z + moved)

    @property
    def loadings(self) -> Array:
        """A square root of the coefficients' covariance."""
        return chart_of(self.broadcast).jacobian(self.z) @ np.linalg.cholesky(self.covariance)

    def fitted_to(self, design: Design) -> bool:
        """Whether these are the target's rows, by the count and the concordance that its broadcast states."""
        summary = self.broadcast.summary
        if abs(summary.rows.used - len(design.y)) >= (summary.rules.step if summary.rules else 1):
            return False
        if summary.performance is None or summary.adjusted_for:
            return True
        (found,) = self.family.assess(design, np.array([self.broadcast.centre]), None)
        return abs(found.value - summary.performance.value) < 0.25 * summary.performance.std_error

    def own_estimate(self, design: Design, rows: Array) -> Array:
        """The coordinates of the best score for some of the rows."""
        from fedstan.models.rank.objective import Discordance

        weights = None if design.sample.weights is None else design.sample.weights[rows]
        taken = {
            name: part[rows]
            for name in ("x", "y", "event", "entry", "competing")
            if (part := getattr(design, name)) is not None
        }
        part = replace(design, sample=Sample(None if weights is None else weights / weights.mean()), **taken)
        best = Discordance(part.x, self.family.compared(part)).optimum(None)
        return chart_of(self.broadcast).find(best.chart.centre)[0]
