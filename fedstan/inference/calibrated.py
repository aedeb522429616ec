"""The default algorithm. docs/mathematics/ has its equations."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from fedstan.approximation import Chart, Points, Quadratic, symmetric
from fedstan.common.arrays import Array
from fedstan.errors import UnsuitableDataError
from fedstan.inference.algorithm import Algorithm, Candidates, Plan, Request, TargetSummary
from fedstan.inference.carrying import profiled, seen_from
from fedstan.inference.combination import (
    Combination,
    Evidence,
    Penalty,
    dissimilarity,
    unpenalised,
)
from fedstan.inference.limits import Rise, standing_limits
from fedstan.inference.pilot import Pilot, pilot, quasi_posterior
from fedstan.inference.rounds import check_points, converged, start_chains
from fedstan.models.objective import Objective
from fedstan.stored import Fixed

_PLAUSIBLE = 0.01
_WEIGHT_NOISE = 0.9
_DRIFT = 2.0  # times the gap from the pilot to the mean of the draws, which the prior about halves


def _pairs(objective: Objective) -> int | None:
    return None if objective.searches else Points.FEWEST


def summarise_target(objective: Objective, plan: Plan, candidates: Candidates) -> TargetSummary:
    """The covariance is the sandwich at the pilot, whether the estimate is the pilot or the mean of the draws."""
    settings, rng = plan.settings, np.random.default_rng(plan.seed)
    d = objective.chart(objective.start[0]).dimension
    check_points(settings, 2 * Points.least_pairs(d), d)
    points = Points.draw(d, rng, -(-settings.points // 2) if settings.points else _pairs(objective))
    p = len(objective.start[0]) - plan.added
    specific = [*range(p, p + plan.added), *plan.specific]
    found = pilot(objective, points, specific, plan.perturbation(objective))
    chart, temperature, prior = quasi_posterior(objective, found)
    chains = start_chains(objective, chart, temperature, prior, plan, rng)

    def mean() -> Array:
        return chains.chart.coefficients(chains.mean()) - found.bias

    def estimate() -> Array:
        """Where the objective levels off, draws drift along its flat directions, by more than the sandwich allows."""
        return found.chart.centre if found.levels_off else mean()

    if np.sum(found.chart.find(mean())[0] ** 2) > (d + 4) * max(chains.temperature / temperature, 1):
        # The chains have found a lower point than the pilot did.
        found = pilot(objective, points, specific, plan.perturbation(objective), start=mean())
    steps = found.without_clustering(found.chart.basis)
    own = found.quadratic.informed(_information(objective, found.chart.centre, steps))

    # Judged from the pilot, so that no seed opens or closes an interval.
    directions = (np.pad(direction, (0, plan.added)) for direction in candidates(found.chart.centre[:p]))
    limits = standing_limits(objective, found.chart.centre, directions)

    def whole() -> Quadratic:
        return _with_drift(own, found.chart, mean(), limits) if found.levels_off else own

    def summarise() -> tuple[Chart, Array, Quadratic, Array]:
        chart, quadratic = profiled(Chart(estimate(), found.chart.basis), whole(), plan.added)
        return (
            chart,
            points.offsets[:, plan.added :],
            quadratic,
            (chains.chart.coefficients(chains.draws) - found.bias)[..., :p],
        )

    summary = converged(chains, plan, summarise, strict=True)
    # The draws themselves lose about d / 2 of log density, and their mean less.
    lost = objective.value(mean()) - objective.value(objective.start[0])
    if lost * objective.n / chains.temperature > d + 4:
        raise UnsuitableDataError(
            "The estimate fits the rows clearly worse than the simple fit that it started from, so it cannot be "
            "trusted. The objective may have several low points: use fewer terms, or merge rare levels."
        )
    limited = [(direction[:p], rise) for direction, rise in limits]
    return replace(summary, limits=limited, whole=(estimate(), whole()), optimism_share=found.optimism_share)


def _with_drift(own: Quadratic, chart: Chart, mean: Array, limits: Sequence[tuple[Array, Rise]]) -> Quadratic:
    """A drift shows that the objective is no quadratic, so it counts as error. Towards a limit, an open end does."""
    drift = chart.find(mean)[0]
    if limits:
        towards = chart.find(chart.centre)[1] @ np.transpose([direction for direction, _ in limits])
        towards /= np.linalg.norm(towards, axis=0) + 1e-300
        drift = drift - towards @ np.linalg.lstsq(towards, drift, rcond=1e-6)[0]
    pull = _DRIFT * own.curvature @ drift
    return replace(own, score_variance=own.score_variance + own.n * np.outer(pull, pull))


def summarise_source(
    objective: Objective, plan: Plan, request: Request
) -> tuple[Quadratic, list[Rise | None]]:
    """The site's own optimum, as a quadratic on the target's chart, and its test of each limit."""
    own = _source_pilot(objective, plan, request)
    quadratic = replace(own.quadratic, sized=False) if request.earlier else own.quadratic
    shared, quadratic = profiled(own.chart, quadratic, plan.added)
    quadratic, blind = seen_from(
        request.chart,
        replace(shared, centre=shared.centre - request.shift),
        quadratic,
        request.link,
        partial(_source_information, objective, plan, request, own, shared),
    )
    unidentified = int(np.linalg.matrix_rank(blind[:, len(plan.specific) :], tol=1e-7)) if len(blind) else 0
    rises = [_source_rise(objective, own.chart.centre, request.link, limit) for limit in request.limits]
    return replace(quadratic, unidentified=unidentified), rises


def _source_pilot(objective: Objective, plan: Plan, request: Request) -> Pilot:
    """Its first coordinates move the site's own terms, and its next ones the site-specific terms."""
    kept, d = len(request.link), objective.chart(objective.start[0]).dimension
    points = (
        Points(request.offsets)
        if d == request.chart.dimension
        else Points.draw(d, np.random.default_rng(plan.seed), _pairs(objective))
    )
    specific = np.flatnonzero(request.link[:, list(plan.specific)].any(axis=1)).tolist()
    if len(specific) >= d - plan.added:
        raise UnsuitableDataError(
            "Every shared term is constant or collinear at this site, so it can inform none.",
            shared=Fixed.NO_SHARED_TERM,
        )
    leading, perturbation = (
        [*range(kept, kept + plan.added), *specific],
        plan.perturbation(objective, at_source=True),
    )
    return pilot(objective, points, leading, perturbation, sampled=False)


def _source_information(
    objective: Objective, plan: Plan, request: Request, own: Pilot, shared: Chart, z: Array
) -> Array | None:
    """The model-based precision at the target's shared coefficients and this site's others, without its own terms."""
    link, d, kept = request.link, request.chart.dimension, len(request.link)
    at = link @ request.chart.coefficients(z * (np.arange(d) < len(plan.specific)))
    steps = np.zeros((kept + plan.added, d + plan.added))
    steps[:kept, :d], steps[kept:, d:] = link @ request.chart.basis, np.eye(plan.added)
    coefficients = np.append(at, own.chart.centre[kept:] * shared.length(at))
    whole = _information(objective, coefficients, own.without_clustering(steps)) if request.informed else None
    return (
        None
        if whole is None
        else whole[:d, :d] - whole[:d, d:] @ np.linalg.solve(whole[d:, d:], whole[d:, :d])
    )


def _source_rise(objective: Objective, centre: Array, link: Array, limit: Array | None) -> Rise | None:
    """None for a limit that the site will not test, or that moves none of its rows."""
    if limit is None or not (np.abs(link @ limit) > 1e-9 * (np.abs(link) @ np.abs(limit))).any():
        return None
    return objective.rise(centre, np.pad(link @ limit, (0, len(centre) - len(link))))


def _information(objective: Objective, coefficients: Array, steps: Array) -> Array | None:
    shape = objective.information(coefficients)
    return None if shape is None else steps.T @ shape @ steps


def adaptive(
    target: Quadratic, sources: Sequence[Evidence], penalty: Penalty, plan: Plan
) -> tuple[Combination, Array]:
    """The lasso on whitened estimates, twice.

    Tested against the target alone, sources that share the target's own error are favoured. So each is tested
    again against the first combination without it.
    """
    from fedstan.inference.penalised import whitened_lasso

    q = len(sources[0].estimate)
    p_values = np.array([source.p_value(dissimilarity(target, source)) for source in sources])
    # The loss flattens as sources join; scaled so, a source drops out at the same p-value among 2 or 50.
    default = np.sqrt(q) / (1 + max(1, int(np.sum(p_values > _PLAUSIBLE)))) / np.sqrt(target.n)

    def solved(p_values: Array, *, screening: bool) -> Combination:
        costs = penalty.costs(default, p_values, len(target.score))
        return whitened_lasso(
            target, sources, costs, penalty.group, plan.settings.normal_draws, plan.seed, screening=screening
        )

    if len(sources) > 1:
        first = solved(p_values, screening=True)
        p_values = np.array(
            [one.p_value(_against_the_rest(first, k, one, target.freedom)) for k, one in enumerate(sources)]
        )
    combined = solved(p_values, screening=False)
    # The penalty gives the target more weight just when the target is far off, so what it moves counts as error.
    borrowed = [source for source, weight in zip(sources, combined.weights, strict=True) if weight.any()]
    gap = combined.z - unpenalised(target, borrowed, q).z
    return replace(combined, covariance=combined.covariance + np.outer(gap, gap)), p_values


def _against_the_rest(combined: Combination, k: int, source: Evidence, freedom: float) -> float:
    q = len(source.estimate)
    weight = combined.weights[k, -q:]
    undo = np.linalg.inv(np.eye(q) - weight)
    covariance = combined.covariance[-q:, -q:] - weight @ source.covariance @ weight.T
    rest = undo @ (combined.z[-q:] - weight @ source.estimate)
    return source.distance(rest, undo @ covariance @ undo.T, freedom)


def widened(combined: Combination, sites: Sequence[Quadratic], plan: Plan) -> Combination:
    """Allow for weights built on the sandwich, which favour sites whose variance came out too small.

    A variance from few clusters has a Wishart's error, whose factor here is exact to first order and close down to
    q degrees of freedom.
    """
    _, d, q = combined.weights.shape
    noise = [plan.family.sandwich_noise(site.n, d) * (site.information is None) for site in sites]
    shares = np.clip(np.trace(combined.weights[:, -q:], axis1=1, axis2=2) / q, 0, 1)
    shares = np.concatenate([[max(1 - shares.sum(), 0)], shares])
    excess = _WEIGHT_NOISE * np.sum(shares * (1 - shares) * np.sqrt(noise))
    freedoms = np.maximum([site.freedom for site in sites], q) - q / 2
    excess += np.expm1(2 * (q + 1) * np.sum(shares * (1 - shares) / freedoms))
    linked = combined.covariance[:, -q:]
    borrowed = linked @ np.linalg.solve(linked[-q:], linked.T)
    return replace(combined, covariance=symmetric(combined.covariance + excess * borrowed))


DEFAULT = Algorithm(summarise_target, summarise_source, adaptive, widened)
