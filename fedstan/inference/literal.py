"""The paper's algorithm to the letter: its section 2.1 at the target, and 2.2 at a source."""

from dataclasses import replace

import numpy as np

from fedstan.approximation.chart import Chart
from fedstan.approximation.quadratic import Quadratic, symmetric, upper_root
from fedstan.approximation.regression import Points, from_triangle, least_squares, products, share_explained
from fedstan.arrays import Array
from fedstan.errors import FedstanError, warn
from fedstan.inference.perturbation import Perturbation
from fedstan.inference.pilot import pilot, quasi_posterior
from fedstan.inference.target import Report, TargetSummary, check_points, converged, start_chains
from fedstan.models.objective import Objective
from fedstan.sampling.posterior import Chains
from fedstan.settings import Settings


def summarise_target(
    objective: Objective, *, sampler: str, settings: Settings, seed: int, report: Report
) -> TargetSummary:
    """The pilot serves only to start the chains and to scale their steps."""
    rng = np.random.default_rng(seed)
    d = objective.chart(objective.start[0]).dimension
    check_points(settings, Points.least_pairs(d), d)
    chart, temperature, _ = quasi_posterior(objective, pilot(objective, Points.draw(d, rng)))
    flat = np.zeros((d, d))
    chains = start_chains(
        objective, chart, temperature, flat, sampler, replace(settings, radius=None), rng, coordinates
    )
    perturbation = Perturbation.of(settings, objective.degree, seed)
    found = converged(chains, settings, report, lambda: _summarise(chains, settings, perturbation, rng))
    _warn_if_repaired(found.quadratic)
    return found


def summarise_source(
    objective: Objective, chart: Chart, offsets: Array, perturbation: Perturbation | None
) -> Quadratic:
    fitted = regress(objective, chart, offsets, perturbation)
    _warn_if_repaired(fitted)
    return fitted


def coordinates(chart: Chart) -> Chart:
    """The same region in the paper's coordinates: for a direction, all coefficients but the first."""
    p, d = chart.basis.shape
    if p == d:
        return chart
    if chart.centre[0] <= 0:
        raise FedstanError(
            "The paper's coordinates assume that the first term's coefficient is positive, and it is not. "
            "Put a term that rises with the outcome first, or use the default settings."
        )
    length = np.linalg.norm(chart.centre)
    unit, steps = chart.centre / length, chart.basis / length
    steps = (steps - np.outer(unit, unit @ steps))[1:]
    return Chart(unit, np.eye(p)[:, 1:], hemisphere=True).moved(np.zeros(d), upper_root(steps @ steps.T))


def _summarise(
    chains: Chains, settings: Settings, perturbation: Perturbation | None, rng: np.random.Generator
) -> tuple[Chart, Array, Quadratic, Array]:
    """The estimate is the draws' mean, the curvature comes from their covariance, and B1 of them are sent."""
    objective, d = chains.objective, chains.chart.dimension
    draws = chains.chart.coefficients(chains.draws)
    if settings.radius is not None:
        # A chain watched only while it is inside the ball is a chain on the truncated density.
        inside = [chain[np.linalg.norm(chain[:, -d:], axis=1) <= settings.radius] for chain in draws]
        shortest = min(map(len, inside))
        if shortest < draws.shape[1] / 10:
            raise FedstanError(f"The ball of radius R = {settings.radius:g} misses the estimate. Raise R.")
        draws = np.array([chain[:shortest] for chain in inside])
    flat = draws.reshape(-1, draws.shape[-1])
    mean = flat.mean(axis=0)
    chart = Chart(mean, np.eye(len(mean))[:, -d:], chains.chart.hemisphere).moved(np.zeros(d), np.eye(d))
    deviations = (flat - mean)[:, -d:]
    distinct = np.unique(deviations, axis=0)
    distances = np.linalg.norm(distinct, axis=1)
    limit = np.quantile(distances, 0.95) if settings.trim is None else settings.trim / np.sqrt(objective.n)
    near = distinct[distances <= limit]
    count = settings.points or max(50 if objective.degree == 1 else 100, 2 * Points.least_pairs(d))
    if len(near) < count:
        raise FedstanError(f"Only {len(near)} distinct draws pass C1, and B1 is {count}. Raise C1 or B.")
    offsets = rng.choice(near, count, replace=False)
    covariance = deviations.T @ deviations / len(deviations)
    curvature = symmetric(chains.temperature * np.linalg.inv(objective.n * covariance))
    fitted = regress(objective, chart, offsets, perturbation)
    return chart, offsets, replace(fitted, score=np.zeros(d), curvature=curvature), draws


def regress(
    objective: Objective, chart: Chart, offsets: Array, perturbation: Perturbation | None
) -> Quadratic:
    """The objective's changes give the score and the curvature, and their variances V the score variance."""
    d = chart.dimension
    change, variance = _changes(objective, chart, offsets)
    if perturbation is not None:
        variance = objective.n * perturbation.variance(objective, chart.centre, chart.coefficients(offsets))
    regressors = np.column_stack([offsets, products(offsets)])
    coefficients = least_squares(regressors) @ change
    fitted = Quadratic(
        n=objective.n,
        score=coefficients[:d],
        curvature=2 * from_triangle(coefficients[d:], d),
        score_variance=from_triangle(least_squares(products(offsets)) @ variance, d),
        explained=share_explained(change, regressors @ coefficients),
    )
    # The one addition: along an axis where that variance is not positive, it is measured directly.
    values, axes = np.linalg.eigh(fitted.score_variance)
    bad = values <= 1e-8 * values[-1]
    if not bad.any():
        return fitted
    length = np.sqrt(np.mean(np.sum(offsets**2, axis=1)))
    values[bad] = np.mean(
        [_changes(objective, chart, s * length * axes[:, bad].T)[1] for s in (1, -1)], axis=0
    )
    values[bad] /= length**2
    values = np.maximum(values, 1e-6 * values.max())
    return replace(fitted, score_variance=symmetric(axes * values @ axes.T), repaired=True)


def _changes(objective: Objective, chart: Chart, offsets: Array) -> tuple[Array, Array]:
    """At each offset, the objective's change from the centre, and n V in closed form."""
    reference = objective.contributions(chart.centre)
    changes = (objective.contributions(point) - reference for point in chart.coefficients(offsets))
    mean, variance = np.array([(change.mean(), change.var()) for change in changes]).T
    return mean, variance * objective.degree**2


def _warn_if_repaired(fitted: Quadratic) -> None:
    if fitted.repaired:
        warn(
            "The paper's regression gave a score variance that is not positive definite, so it was measured directly "
            "along the faulty directions. Raise Settings(points=...), or use the default settings."
        )
