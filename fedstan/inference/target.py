"""The target step: sample the quasi-posterior, then summarise it for the sources."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from fedstan.approximation.perturbation import Perturbation
from fedstan.approximation.quadratic import (
    REPAIRED,
    Points,
    Quadratic,
    fit_literal,
    fit_quadratic,
    positive_definite,
    symmetric,
    upper_root,
)
from fedstan.arrays import Array
from fedstan.errors import FedstanError, UnsuitableDataError, warn
from fedstan.models.objective import Chart, Objective
from fedstan.sampling.calibration import calibrate, literal_version
from fedstan.sampling.diagnostics import Convergence, convergence
from fedstan.sampling.posterior import Chains
from fedstan.settings import Settings

_DISPERSION = 1.0
# An objective this close to quadratic has the curvature that the draws' covariance estimates, without the noise.
_QUADRATIC = 0.99
_LARGE = 5000
# A plateau's rise. Under the first, chains visit it now and then, and their covariance varies with the seed.
_RARELY_VISITED, _UNBOUNDED = 8.0, 3.0


@dataclass(frozen=True)
class TargetSummary:
    chart: Chart  # centred on the estimate
    offsets: Array
    quadratic: Quadratic
    draws: Array  # (chains, draws, terms), as reported
    convergence: Convergence
    temperature: float
    root: Array  # of the coefficients' covariance


def summarise_target(
    objective: Objective,
    *,
    terms: Sequence[str],
    specific: Sequence[int],
    sampler: str,
    settings: Settings,
    seed: int,
    report: Callable[[Array], Array],
    derivative: Callable[[Array], Array],
    strain: Callable[[int, int], float],
) -> TargetSummary:
    """Sample until the Monte Carlo error is small beside each reported standard error.

    `report` maps coefficients to reported values, and `derivative` gives that map's derivative at a point.
    """
    rng = np.random.default_rng(seed)
    dispersion = settings.dispersion or _DISPERSION
    chart, temperature = calibrate(objective, specific, dispersion, rng)
    d = chart.dimension
    _check_points(settings, d)
    # In log density at a dispersion of 1, which is half of a likelihood-ratio statistic.
    plateaus = objective.plateau_rises(chart.centre) * objective.n * dispersion / temperature
    if settings.temperature is not None:
        chart = chart.moved(np.zeros(d), np.sqrt(settings.temperature / temperature) * np.eye(d))
        temperature = settings.temperature
    if settings.literal:
        chart = literal_version(objective, chart)
    radius = np.sqrt(d) + 8 if settings.literal or settings.radius is None else settings.radius
    large = objective.n >= _LARGE
    chains = Chains(objective, chart, temperature, sampler, radius, rng, caution=-1 if large else 0)
    total = 720 if large else 4000
    length = settings.draws or max(100, max(total, 40 * d) // settings.chains)
    may_confine = not settings.literal and settings.radius is None
    if may_confine and plateaus.min() < _RARELY_VISITED * dispersion:
        chains.confine()
    chains.begin(
        settings.chains,
        min(length, settings.max_draws),
        stay_local=not settings.literal,
        may_confine=may_confine,
    )

    perturbation = Perturbation.of(settings, objective.degree, seed)
    points = None if settings.literal else Points.draw(d, rng, settings.points and -(-settings.points // 2))
    while True:
        if points is None:
            chart, offsets, quadratic, draws = _literal(chains, settings, perturbation, rng)
        else:
            chart, quadratic = _calibrated(chains, points, perturbation)
            quadratic = quadratic.inflated(1 + strain(objective.n, d))
            offsets, draws = points.offsets, chains.chart.coefficients(chains.draws)
        root = chart.jacobian(np.zeros(d)) @ np.linalg.cholesky(quadratic.covariance)
        reported = report(draws)
        state = convergence(reported, np.linalg.norm(derivative(chart.centre) @ root, axis=1))
        have = chains.draws.shape[1]
        if state.met(settings.tolerance) or have >= settings.max_draws:
            break
        wanted = have * np.clip(1.2 * (state.mc_ratio.max() / settings.tolerance) ** 2 - 1, 0.5, 4)
        chains.extend(min(int(wanted), settings.max_draws - have))
    _warn_of_plateaus(terms, plateaus)
    _warn_of_doubts(chains, state, quadratic, settings)
    return TargetSummary(chart, offsets, quadratic, reported, state, temperature, root)


def _check_points(settings: Settings, d: int) -> None:
    least = Points.least_pairs(d) * (1 if settings.literal else 2)
    if settings.points is not None and settings.points < least:
        raise FedstanError(
            f"{settings.points} evaluation points cannot determine a quadratic in {d} coordinates. "
            f"Ask for at least {least}, or leave the number out."
        )


def _calibrated(chains: Chains, points: Points, perturbation: Perturbation | None) -> tuple[Chart, Quadratic]:
    objective, d = chains.objective, points.d
    mean, covariance = chains.moments()
    chart = chains.chart.moved(mean, upper_root(covariance))
    fitted = fit_quadratic(objective, chart, points, perturbation)
    if fitted.explained < _QUADRATIC or not fitted.convex:
        fitted = replace(fitted, curvature=chains.temperature / objective.n * np.eye(d))
    if not positive_definite(fitted.score_variance):
        raise UnsuitableDataError(
            "The objective does not vary from row to row near the estimate, so there are no standard errors. "
            "Look for a predictor that gives the outcome exactly, and remove it."
        )
    return chart, replace(fitted, score=np.zeros(d))


def _literal(
    chains: Chains, settings: Settings, perturbation: Perturbation | None, rng: np.random.Generator
) -> tuple[Chart, Array, Quadratic, Array]:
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
    fitted = fit_literal(objective, chart, offsets, perturbation)
    return chart, offsets, replace(fitted, score=np.zeros(d), curvature=curvature), draws


def _warn_of_plateaus(terms: Sequence[str], plateaus: Array) -> None:
    if unbounded := [repr(term) for term, rise in zip(terms, plateaus, strict=True) if rise < _UNBOUNDED]:
        warn(
            f"The fit is nearly as good with an infinite coefficient for {', '.join(unbounded)}, whose rows then "
            "all rank above or below the others. Every term's interval may be off, most of all after borrowing. "
            "Fit a strong term's groups separately, merge a rare one's levels, or use more rows."
        )


def _warn_of_doubts(chains: Chains, state: Convergence, quadratic: Quadratic, settings: Settings) -> None:
    if not state.met(settings.tolerance):
        warn(
            f"The chains mix poorly: after {chains.draws.shape[1]} draws each, R-hat reaches "
            f"{state.r_hat.max():.3f} and the Monte Carlo error {state.mc_ratio.max():.0%} of a standard error. "
            "Raise Settings(max_draws=...), or use fewer terms."
        )
    if chains.reach_edge():
        warn(
            f"{chains.share_at_edge():.1%} of the draws reach the edge of the sampled region: the coefficients "
            "are poorly identified and their intervals unreliable. Merge rare levels, or use fewer terms or more rows."
        )
    elif not settings.literal and chains.objective.breadth(chains.chart) > 0.75:
        warn(
            "The signal is weak: the draws point in widely different directions, so the intervals are "
            "unreliable. Add a stronger predictor, or use fewer terms."
        )
    if quadratic.repaired:
        warn(REPAIRED)
