"""A site's own optimum as a quadratic, and the quasi-posterior that is sampled around it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fedstan.approximation import Chart, Points, Quadratic, symmetric
from fedstan.common.arrays import Array
from fedstan.errors import UnsuitableDataError
from fedstan.inference.perturbation import Perturbation
from fedstan.models.objective import Objective
from fedstan.stored import Fixed

_CHECKED_AT = 3.0  # the exact objective is compared with the quadratic this many errors out
_SMOOTH_FROM_ROWS = 50_000  # one pair then tells as much
# The prior's share of the precision where the objective needs no help. With less, chains stick in the tails.
_LEAST_PRIOR = 0.4


@dataclass(frozen=True)
class Pilot:
    """Sampling is tuned as though the rows were independent, as the objective takes them. Only errors are not."""

    chart: Chart  # centred on the site's own optimum, and whitened by its covariance for independent rows
    quadratic: Quadratic
    levels_off: bool
    clustered: bool = False
    optimism_share: float = 1.0  # of the covariance, which flatters the fit to these rows
    bias: Array | float = 0.0

    def without_clustering(self, steps: Array) -> Array:
        """Steps in the coefficients, shortened by as much as clustering widens the errors in their directions."""
        if not self.clustered:
            return steps
        values, axes = np.linalg.eigh(self.quadratic.covariance)
        change = axes * (1 / np.sqrt(values) - 1) @ axes.T
        return steps + self.chart.basis @ change @ self.chart.find(self.chart.centre)[1] @ steps


def pilot(
    objective: Objective,
    points: Points,
    specific: Sequence[int] = (),
    perturbation: Perturbation | None = None,
    start: Array | None = None,
    *,
    sampled: bool = True,
) -> Pilot:
    """The first coordinates of the chart move the `specific` terms alone."""
    found = objective.optimum(points, start)
    sample, centre, variance = objective.sample, found.chart.centre, None
    clustered = not sample.by_row
    if clustered or perturbation is not None:
        table = found.influence.by_unit(sample)
        variance = (
            perturbation.score_variance(table, objective.n) if perturbation else table @ table.T / objective.n
        )
    own = replace(found.quadratic(variance), freedom=sample.freedom, sized=objective.sized)
    independent = found.quadratic() if clustered else own
    if independent.sound and not own.sound:
        raise UnsuitableDataError(
            "Some term varies in too few clusters for a standard error. Remove it, or merge rare levels.",
            shared=Fixed.NOT_IDENTIFIED,
        )
    if not own.sound:
        raise UnsuitableDataError(
            "In some direction no row's loss changes near the estimate, so there is no standard error for it. "
            "Look for a predictor that gives the outcome exactly, or a term that few rows have, and remove it.",
            shared=Fixed.NOT_IDENTIFIED,
        )
    chart = objective.chart(centre, specific).whitened(
        found.chart.basis @ np.linalg.cholesky(independent.covariance)
    )
    own = own.carried(np.zeros(points.d), chart.find(centre)[1] @ found.chart.basis)
    own = replace(own, explained=_explained(objective, chart, own.curvature, points))
    return Pilot(
        chart,
        own,
        found.levels_off,
        clustered,
        found.optimism_share if sampled else 1.0,
        found.bias,
    )


def _explained(objective: Objective, chart: Chart, curvature: Array, points: Points) -> float:
    offsets = _CHECKED_AT * points.offsets[: Points.CHECKED if objective.n < _SMOOTH_FROM_ROWS else 1]
    values = objective.values(chart.coefficients(np.vstack([np.zeros(points.d), offsets, -offsets])))
    rises = values[1:].reshape(2, -1).mean(axis=0) - values[0]
    errors = rises - np.sum(offsets @ curvature * offsets, axis=1) / 2
    return float(max(1 - errors @ errors / max(rises @ rises, 1e-300), 0.0))


def quasi_posterior(objective: Objective, found: Pilot) -> tuple[Chart, float, Array]:
    """A chart on which it is standard normal, the temperature that makes it as wide as the estimator, and its prior.

    One temperature cannot suit every direction. Where the objective levels off, the hottest directions set it,
    and a normal prior around the pilot narrows the others to the estimator's width.
    """
    d = found.chart.dimension
    # On the pilot's chart, the temperature that suits each axis.
    suited, axes = np.linalg.eigh(symmetric(objective.n * found.quadratic.curvature))
    if not found.levels_off:
        temperature, prior = suited.mean(), np.zeros(d)
    else:
        temperature = suited @ suited / suited.sum() / (1 - _LEAST_PRIOR)
        prior = np.maximum(1 - suited / temperature, _LEAST_PRIOR)
    precision = suited / temperature + prior
    # Symmetric roots do not depend on how the axes were signed, or ordered in a tie.
    root = axes / np.sqrt(precision) @ axes.T
    return (
        found.chart.moved(np.zeros(d), root),
        float(temperature),
        symmetric(axes * (prior / precision) @ axes.T),
    )
