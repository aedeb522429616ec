"""The default algorithm. docs/method.md says where it departs from the paper's, and why."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import chdtrc

from fedstan.approximation import Chart, Points, Quadratic, symmetric
from fedstan.common.arrays import Array
from fedstan.errors import UnsuitableDataError
from fedstan.inference.algorithm import Algorithm, Candidates, Plan, Request, TargetSummary
from fedstan.inference.combination import (
    Combination,
    Evidence,
    Penalty,
    dissimilarity,
    unpenalised,
    whitened_lasso,
)
from fedstan.inference.limits import Rise, standing_limits
from fedstan.inference.pilot import pilot, quasi_posterior
from fedstan.inference.rounds import check_points, converged, start_chains
from fedstan.models.objective import Objective

# Squared cosines of the angle between two directions: 55 and 85 degrees.
_STRETCHED, _OPPOSED = 0.33, 0.008
_PLAUSIBLE = 0.01
_WEIGHT_NOISE = 0.9


def summarise_target(objective: Objective, plan: Plan, candidates: Candidates) -> TargetSummary:
    """The estimate is the mean of the draws. Its covariance is the sandwich at the pilot."""
    settings, rng = plan.settings, np.random.default_rng(plan.seed)
    d = objective.chart(objective.start[0]).dimension
    check_points(settings, 2 * Points.least_pairs(d), d)
    points = Points.draw(d, rng, settings.points and -(-settings.points // 2))
    found = pilot(objective, points, plan.specific, plan.perturbation(objective))
    chart, temperature, pull = quasi_posterior(objective, found)
    chains = start_chains(objective, chart, temperature, pull, plan, rng)

    def estimate() -> Array:
        return chains.chart.coefficients(chains.moments()[0])

    if np.sum(found.chart.find(estimate())[0] ** 2) > (d + 4) * max(chains.temperature / temperature, 1):
        # The chains have found a lower point than the pilot did.
        found = pilot(objective, points, plan.specific, plan.perturbation(objective), start=estimate())
    own = _informed(found.quadratic, objective, found.chart, found.chart.centre)

    def summarise() -> tuple[Chart, Array, Quadratic, Array]:
        return (
            Chart(estimate(), found.chart.basis),
            points.offsets,
            own,
            chains.chart.coefficients(chains.draws),
        )

    summary = converged(chains, plan, summarise, strict=True)
    # The draws themselves lose about d / 2 of log density, and their mean less.
    lost = objective.value(summary.chart.centre) - objective.value(objective.start[0])
    if lost * objective.n / chains.temperature > d + 4:
        raise UnsuitableDataError(
            "The estimate fits the rows clearly worse than the simple fit that it started from, so it cannot be "
            "trusted. The objective may have several low points: use fewer terms, or merge rare levels."
        )
    # Judged from the pilot, so that no seed opens or closes an interval.
    return replace(
        summary, limits=standing_limits(objective, found.chart.centre, candidates(found.chart.centre))
    )


def summarise_source(
    objective: Objective, plan: Plan, request: Request
) -> tuple[Quadratic, list[Rise | None]]:
    """The site's own optimum, as a quadratic on the target's chart."""
    own = pilot(
        objective, Points(request.offsets), plan.specific, plan.perturbation(objective, at_source=True)
    )
    chart, centre = request.chart, own.chart.centre
    quadratic = seen_from(chart, own.chart, own.quadratic)
    if request.informed and quadratic.sound:
        z = chart.find(centre)[0] * (np.arange(chart.dimension) < len(plan.specific))
        quadratic = _informed(quadratic, objective, chart, chart.coefficients(z))
    return quadratic, [None if limit is None else objective.rise(centre, limit) for limit in request.limits]


def seen_from(chart: Chart, own: Chart, quadratic: Quadratic) -> Quadratic:
    """A quadratic at the centre of `own`. All zeros for a score that points away, and so has no place on `chart`."""
    lengths, d = (chart.length(own.centre), own.length(chart.centre)), chart.dimension
    if min(lengths) <= 0 or (closeness := lengths[0] * lengths[1]) < _OPPOSED:
        return Quadratic(quadratic.n, np.zeros(d), np.zeros((d, d)), np.zeros((d, d)), explained=0.0)
    z, derivative = chart.find(own.centre)
    # A chart of directions stretches errors faster than distances, which far out would hide a large difference.
    return quadratic.carried(z, derivative @ own.basis * min(1.0, closeness / _STRETCHED))


def _informed(quadratic: Quadratic, objective: Objective, chart: Chart, coefficients: Array) -> Quadratic:
    shape = objective.information(coefficients)
    return quadratic if shape is None else quadratic.informed(chart.basis.T @ shape @ chart.basis)


def adaptive(
    target: Quadratic, sources: Sequence[Evidence], penalty: Penalty, plan: Plan
) -> tuple[Combination, Array]:
    """The lasso on whitened estimates, twice.

    Tested against the target alone, sources that share the target's own error are favoured. So each is tested
    again against the first combination without it.
    """
    q = len(sources[0].estimate)
    p_values = chdtrc(q, [dissimilarity(target, source) for source in sources])
    # The loss flattens as sources join; scaled so, a source drops out at the same p-value among 2 or 50.
    default = np.sqrt(q) / (1 + max(1, np.sum(p_values > _PLAUSIBLE))) / np.sqrt(target.n)

    def solved(p_values: Array, *, screening: bool) -> Combination:
        costs = penalty.costs(default, p_values, len(target.score))
        return whitened_lasso(
            target, sources, costs, penalty.group, plan.settings.normal_draws, plan.seed, screening=screening
        )

    if len(sources) > 1:
        first = solved(p_values, screening=True)
        p_values = chdtrc(q, [_against_the_rest(first, k, source) for k, source in enumerate(sources)])
    combined = solved(p_values, screening=False)
    # The penalty gives the target more weight just when the target is far off, so its pull counts as error.
    borrowed = [source for source, weight in zip(sources, combined.weights, strict=True) if weight.any()]
    pull = combined.z - unpenalised(target, borrowed, q).z
    return replace(combined, covariance=combined.covariance + np.outer(pull, pull)), p_values


def _against_the_rest(combined: Combination, k: int, source: Evidence) -> float:
    q = len(source.estimate)
    weight = combined.weights[k, -q:]
    undo = np.linalg.inv(np.eye(q) - weight)
    covariance = combined.covariance[-q:, -q:] - weight @ source.covariance @ weight.T
    return source.distance(undo @ (combined.z[-q:] - weight @ source.estimate), undo @ covariance @ undo.T)


def widened(combined: Combination, sites: Sequence[Quadratic], plan: Plan) -> Combination:
    """Allow for weights built on the sandwich, which favour sites whose variance came out too small.

    The correction has the form of Meier's for a weighted mean. A site's relative error in precision has a
    variance that goes with the square root of its strain; the constant is from simulation.
    """
    _, d, q = combined.weights.shape
    strains = [plan.family.strain(site.n, d) * (site.information is None) for site in sites]
    shares = np.clip(np.trace(combined.weights[:, -q:], axis1=1, axis2=2) / q, 0, 1)
    shares = np.concatenate([[max(1 - shares.sum(), 0)], shares])
    excess = _WEIGHT_NOISE * np.sum(shares * (1 - shares) * np.sqrt(strains))
    linked = combined.covariance[:, -q:]
    borrowed = linked @ np.linalg.solve(linked[-q:], linked.T)
    return replace(combined, covariance=symmetric(combined.covariance + excess * borrowed))


DEFAULT = Algorithm(summarise_target, summarise_source, adaptive, widened)
