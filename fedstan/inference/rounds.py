"""The target's chains, run round by round until they are precise enough."""

from collections.abc import Callable

import numpy as np

from fedstan.approximation import Chart, Quadratic
from fedstan.common.arrays import Array
from fedstan.errors import FedstanError, UnsuitableDataError, warn
from fedstan.inference.algorithm import Plan, TargetSummary
from fedstan.inference.settings import Settings
from fedstan.models.objective import Objective
from fedstan.notice import Notice
from fedstan.sampling.diagnostics import Convergence, convergence
from fedstan.sampling.posterior import Chains
from fedstan.stored import Fixed

_LARGE = 5000
_FAILED_R_HAT, _FAILED_ERROR, _FAILED_AT_EDGE = 1.2, 0.3, 0.02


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
    plan: Plan,
    rng: np.random.Generator,
    coordinates: Callable[[Chart], Chart] = lambda chart: chart,
) -> Chains:
    """Run the first round, at the temperature that the settings ask for in place of the calibrated one."""
    settings, d, large = plan.settings, chart.dimension, objective.n >= _LARGE
    asked = settings.temperature or temperature * (settings.dispersion or 1.0)
    chart = coordinates(chart.moved(np.zeros(d), np.sqrt(asked / temperature) * np.eye(d)))
    radius = settings.radius or np.sqrt(d) + 8
    chains = Chains(objective, chart, asked, plan.sampler, radius, rng, pull, caution=-1 if large else 0)
    # A draw costs more on more rows, and a smoother objective meets the tolerance with fewer.
    wanted = int(np.clip(1_700_000 // objective.n, 720, 4000))
    length = settings.draws or max(100, max(wanted, 40 * d) // settings.chains)
    chains.begin(settings.chains, min(length, settings.max_draws))
    return chains


def converged(
    chains: Chains,
    plan: Plan,
    summarise: Callable[[], tuple[Chart, Array, Quadratic, Array]],
    *,
    strict: bool,
) -> TargetSummary:
    """Sample until the Monte Carlo error is small beside each reported standard error.

    Chains that fail give a warning, or with `strict` an error.
    """
    settings, report = plan.settings, plan.family
    while True:
        chart, offsets, quadratic, draws = summarise()
        root = chart.jacobian(np.zeros(chart.dimension)) @ np.linalg.cholesky(quadratic.covariance)
        # The error of the draws' mean, on the reported scale, is that of the draws under the derivative.
        derivative = report.derivative(chart.centre)
        state = convergence(draws @ derivative.T, np.linalg.norm(derivative @ root, axis=1))
        have = chains.draws.shape[1]
        if state.met(settings.tolerance) or have >= settings.max_draws:
            break
        wanted = have * np.clip(1.2 * (state.mc_ratio.max() / settings.tolerance) ** 2 - 1, 0.5, 4)
        chains.extend(min(int(wanted), settings.max_draws - have))
    _check_chains(chains, state, settings, strict)
    return TargetSummary(chart, offsets, quadratic, report.report(draws), state, chains.temperature, root)


def _check_chains(chains: Chains, state: Convergence, settings: Settings, strict: bool) -> None:
    r_hat, error = state.r_hat.max(), state.mc_ratio.max()
    mixing = Notice(
        "The chains mix poorly: after {draws} draws each, R-hat reaches {r_hat:.3f} and the Monte Carlo error "
        "{error:.0%} of a standard error. Raise {Settings(max_draws=...):call}, or use fewer terms.",
        draws=chains.draws.shape[1],
        r_hat=r_hat,
        error=error,
    )
    edge = chains.share_at_edge()
    spilling = (
        f"{edge:.1%} of the draws reach the edge of the sampled region: the coefficients are poorly identified and "
        "their intervals unreliable. Merge rare levels, or use fewer terms or more rows."
    )
    if strict:
        if r_hat > _FAILED_R_HAT or error > _FAILED_ERROR:
            raise UnsuitableDataError(mixing, shared=Fixed.POOR_MIXING)
        # A radius that the user chose may be meant to bind.
        if edge > _FAILED_AT_EDGE and settings.radius is None:
            raise UnsuitableDataError(spilling, shared=Fixed.AT_THE_EDGE)
    if not state.met(settings.tolerance):
        warn(mixing, shared=Fixed.POOR_MIXING)
    if edge > _FAILED_AT_EDGE / 4:
        warn(spilling, shared=Fixed.AT_THE_EDGE)
