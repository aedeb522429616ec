"""The paper's algorithm to the letter: section 2.1 at the target, 2.2 at a source, and 2.3 to combine."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fedstan.approximation import Chart, Quadratic, symmetric, upper_root
from fedstan.approximation.regression import Points, from_triangle, least_squares, products, share_explained
from fedstan.common.arrays import Array
from fedstan.common.special import chi_squared_tail
from fedstan.errors import FedstanError, warn
from fedstan.inference.algorithm import Algorithm, Candidates, Plan, Request, TargetSummary
from fedstan.inference.combination import Combination, Evidence, Penalty, dissimilarity
from fedstan.inference.limits import Rise
from fedstan.inference.perturbation import Perturbation
from fedstan.inference.pilot import pilot, quasi_posterior
from fedstan.inference.rounds import check_points, converged, start_chains
from fedstan.inference.settings import Settings
from fedstan.models.objective import Objective
from fedstan.notice import Notice
from fedstan.sampling.posterior import Chains
from fedstan.stored import Fixed


def summarise_target(objective: Objective, plan: Plan, candidates: Candidates) -> TargetSummary:
    """The pilot serves only to start the chains and to scale their steps."""
    if plan.specific:
        raise FedstanError("The paper's algorithm has no site-specific terms. Use the default settings.")
    settings, rng = plan.settings, np.random.default_rng(plan.seed)
    d = objective.chart(objective.start[0]).dimension
    check_points(settings, Points.least_pairs(d), d)
    chart, temperature, _ = quasi_posterior(objective, pilot(objective, Points.draw(d, rng)))
    free = replace(plan, settings=replace(settings, radius=None))  # the paper's ball is applied to the draws
    chains = start_chains(objective, chart, temperature, np.zeros((d, d)), free, rng, coordinates)
    found = converged(
        chains, plan, lambda: _summarise(chains, settings, plan.perturbation(objective), rng), strict=False
    )
    _warn_if_repaired(found.quadratic)
    return found


def summarise_source(
    objective: Objective, plan: Plan, request: Request
) -> tuple[Quadratic, list[Rise | None]]:
    fitted = regress(objective, request.chart, request.offsets, plan.perturbation(objective, at_source=True))
    _warn_if_repaired(fitted)
    return fitted, []


def adaptive(
    target: Quadratic, sources: Sequence[Evidence], penalty: Penalty, plan: Plan
) -> tuple[Combination, Array]:
    """One test for each source, and one lasso of the target's error on the raw scores."""
    from fedstan.inference.lasso import Regression, solve_lasso
    from fedstan.inference.penalised import lasso

    d, root_n = len(target.score), np.sqrt(target.n)
    p_values = np.array([chi_squared_tail(d, dissimilarity(target, source)) for source in sources])
    costs = penalty.costs(1 / root_n, p_values, d)

    def solve(exact: Regression) -> Array:
        return solve_lasso(exact.drawn(plan.settings.normal_draws, plan.seed), costs, group=penalty.group)

    to_scores = root_n * np.array([source.curvature for source in sources])
    return lasso(target, sources, root_n * np.eye(d), to_scores, solve), p_values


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
            Notice(
                "The paper's regression gave a score variance that is not positive definite, so it was measured "
                "directly along the faulty directions. Raise {Settings(points=...):call}, or use the default settings."
            ),
            shared=Fixed.REPAIRED,
        )


PAPER = Algorithm(summarise_target, summarise_source, adaptive, lambda combined, sites, plan: combined)
