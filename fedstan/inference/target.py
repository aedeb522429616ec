"""The target step: sample the quasi-posterior, then summarise it for the sources."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from fedstan.approximation.chart import Chart
from fedstan.approximation.quadratic import Quadratic
from fedstan.approximation.regression import Points
from fedstan.arrays import Array
from fedstan.errors import FedstanError, UnsuitableDataError, warn
from fedstan.inference.perturbation import Perturbation
from fedstan.inference.pilot import pilot, quasi_posterior
from fedstan.models.objective import Objective
from fedstan.sampling.diagnostics import Convergence, convergence
from fedstan.sampling.posterior import Chains
from fedstan.settings import Settings

_LARGE = 5000
_FAILED_R_HAT, _FAILED_ERROR, _FAILED_AT_EDGE = 1.2, 0.3, 0.02


class Report(Protocol):
    """The map from coefficients to the values that users see, and its derivative at a point."""

    def _report(self, coefficients: Array) -> Array: ...

    def _derivative(self, coefficients: Array) -> Array: ...


@dataclass(frozen=True)
class TargetSummary:
    chart: Chart  # centred on the estimate
    offsets: Array
    quadratic: Quadratic
    draws: Array  # (chains, draws, terms), as reported
    convergence: Convergence
    temperature: float
    root: Array  # of the coefficients' covariance
    pilot: Array  # the coefficients around which the chains ran, which no seed moves


def summarise_target(
    objective: Objective,
    *,
    specific: Sequence[int],
    sampler: str,
    settings: Settings,
    seed: int,
    report: Report,
) -> TargetSummary:
    """The estimate is the mean of the draws. Its covariance is the sandwich at the pilot."""
    rng = np.random.default_rng(seed)
    d = objective.chart(objective.start[0]).dimension
    check_points(settings, 2 * Points.least_pairs(d), d)
    points = Points.draw(d, rng, settings.points and -(-settings.points // 2))
    perturbation = Perturbation.of(settings, objective.degree, seed)
    found = pilot(objective, points, specific, perturbation)
    chart, temperature, pull = quasi_posterior(objective, found)
    chains = start_chains(objective, chart, temperature, pull, sampler, settings, rng)

    def estimate() -> Array:
        return chains.chart.coefficients(chains.moments()[0])

    if np.sum(found.chart.find(estimate())[0] ** 2) > (d + 4) * max(chains.temperature / temperature, 1):
        # The chains have found a lower point than the pilot did.
        found = pilot(objective, points, specific, perturbation, start=estimate())
    shape = objective.information(found.chart.centre)
    own = found.quadratic.informed(None if shape is None else found.chart.basis.T @ shape @ found.chart.basis)

    def summarise() -> tuple[Chart, Array, Quadratic, Array]:
        centred = Chart(estimate(), found.chart.basis)
        return centred, points.offsets, own, chains.chart.coefficients(chains.draws)

    summary = converged(chains, settings, report, summarise)
    # The draws themselves lose about d / 2 of log density, and their mean less.
    lost = objective.value(summary.chart.centre) - objective.value(objective.start[0])
    if lost * objective.n / chains.temperature > d + 4:
        raise UnsuitableDataError(
            "The estimate fits the rows clearly worse than the simple fit that it started from, so it cannot be "
            "trusted. The objective may have several low points: use fewer terms, or merge rare levels."
        )
    return summary


def check_points(settings: Settings, least: int, d: int) -> None:
    if settings.points is not None and settings.points < least:
        raise FedstanError(
            f"{settings.points} evaluation points cannot determine a quadratic in {d} coordinates. "
            f"Ask for at least {least}, or leave the number out."
        )


def start_chains(
    objective: Objective,
    chart: Chart,
    temperature: float,
    pull: Array,
    sampler: str,
    settings: Settings,
    rng: np.random.Generator,
    coordinates: Callable[[Chart], Chart] = lambda chart: chart,
) -> Chains:
    """Run the first round, at the temperature that the settings ask for in place of the calibrated one."""
    d, large = chart.dimension, objective.n >= _LARGE
    asked = settings.temperature or temperature * (settings.dispersion or 1.0)
    chart = coordinates(chart.moved(np.zeros(d), np.sqrt(asked / temperature) * np.eye(d)))
    radius = settings.radius or np.sqrt(d) + 8
    chains = Chains(objective, chart, asked, sampler, radius, rng, pull, caution=-1 if large else 0)
    length = settings.draws or max(100, max(720 if large else 4000, 40 * d) // settings.chains)
    chains.begin(settings.chains, min(length, settings.max_draws))
    return chains


def converged(
    chains: Chains,
    settings: Settings,
    report: Report,
    summarise: Callable[[], tuple[Chart, Array, Quadratic, Array]],
) -> TargetSummary:
    """Sample until the Monte Carlo error is small beside each reported standard error."""
    while True:
        chart, offsets, quadratic, draws = summarise()
        root = chart.jacobian(np.zeros(chart.dimension)) @ np.linalg.cholesky(quadratic.covariance)
        # The estimate reports the draws' mean, so its error is that of the draws under the derivative.
        derivative = report._derivative(chart.centre)
        state = convergence(draws @ derivative.T, np.linalg.norm(derivative @ root, axis=1))
        have = chains.draws.shape[1]
        if state.met(settings.tolerance) or have >= settings.max_draws:
            break
        wanted = have * np.clip(1.2 * (state.mc_ratio.max() / settings.tolerance) ** 2 - 1, 0.5, 4)
        chains.extend(min(int(wanted), settings.max_draws - have))
    _check_chains(chains, state, settings)
    return TargetSummary(
        chart, offsets, quadratic, report._report(draws), state, chains.temperature, root, chains.chart.centre
    )


def _check_chains(chains: Chains, state: Convergence, settings: Settings) -> None:
    r_hat, error = state.r_hat.max(), state.mc_ratio.max()
    mixing = (
        f"The chains mix poorly: after {chains.draws.shape[1]} draws each, R-hat reaches {r_hat:.3f} and the Monte "
        f"Carlo error {error:.0%} of a standard error. Raise Settings(max_draws=...), or use fewer terms."
    )
    edge = chains.share_at_edge()
    spilling = (
        f"{edge:.1%} of the draws reach the edge of the sampled region: the coefficients are poorly identified and "
        "their intervals unreliable. Merge rare levels, or use fewer terms or more rows."
    )
    # The paper has no such checks, and a radius that the user chose may be meant to bind.
    if not settings.literal:
        if r_hat > _FAILED_R_HAT or error > _FAILED_ERROR:
            raise UnsuitableDataError(mixing)
        if edge > _FAILED_AT_EDGE and settings.radius is None:
            raise UnsuitableDataError(spilling)
    if not state.met(settings.tolerance):
        warn(mixing)
    if edge > _FAILED_AT_EDGE / 4:
        warn(spilling)
