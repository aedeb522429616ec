"""Rubin's rules: one estimate and covariance from a site's fits to several completed copies of its rows."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fedstan.approximation import Chart, Quadratic, symmetric
from fedstan.common.arrays import Array
from fedstan.errors import UnsuitableDataError
from fedstan.inference.algorithm import Report, TargetSummary
from fedstan.inference.carrying import seen_from
from fedstan.inference.limits import MOST_LIMITS, Rise, limit_p_value
from fedstan.stored import Fixed


def between(estimates: Array) -> Array:
    """What imputation adds to the mean covariance of m estimates, one to a row: (1 + 1/m) times their own."""
    m, centred = len(estimates), estimates - estimates.mean(axis=0)
    return centred.T @ centred * (1 + 1 / m) / max(m - 1, 1)


def pooled_figure(figures: Sequence[tuple[float, float]]) -> tuple[float, float]:
    """Of values with their standard errors."""
    if len(figures) == 1:
        return figures[0]
    values, errors = np.transpose(figures)
    return float(values.mean()), float(np.sqrt(np.mean(errors**2) + between(values[:, None]).item()))


def pooled_rises(by_copy: Sequence[Sequence[Rise | None]]) -> list[Rise | None]:
    return [
        None if None in rises else pooled_figure(list(filter(None, rises)))
        for rises in zip(*by_copy, strict=True)
    ]


def barnard_rubin(share: Array, copies: int, complete: float) -> Array:
    """Their degrees of freedom (1999), from imputation's share of a variance and the freedom of complete rows."""
    observed = (complete + 1) / (complete + 3) * complete * (1 - share)
    return 1 / (share**2 / (copies - 1) + 1 / observed)


def pooled(fits: Sequence[Quadratic], chart: Chart, report: Report) -> Quadratic:
    """Of quadratics on one chart. A site states one number of degrees of freedom, so it is the least of any term."""
    first, d = fits[0], chart.dimension
    if len(fits) == 1 or not all(fit.sound for fit in fits):
        return next((fit for fit in fits if not fit.sound), first)
    seen = np.eye(d) if first.seen is None else first.seen
    if any(len(seen) != (d if fit.seen is None else len(fit.seen)) for fit in fits):
        raise UnsuitableDataError(
            "A term is constant or collinear in some completed copies and not in others, so imputed values alone "
            "inform it. Merge rare levels before imputing.",
            shared=Fixed.NOT_IDENTIFIED,
        )
    blind = np.eye(d) - seen.T @ seen

    def within(precisions: Sequence[Array]) -> Array:
        return np.mean([np.linalg.inv(seen @ one @ seen.T) for one in precisions], axis=0)

    estimates = np.array([-seen @ np.linalg.solve(fit.curvature, fit.score) for fit in fits])
    added = between(estimates)
    total = within([np.linalg.inv(fit.covariance) for fit in fits]) + added
    estimate, covariance = (
        seen.T @ estimates.mean(axis=0),
        seen.T @ total @ seen + blind @ first.covariance @ blind,
    )
    curvature = np.mean([fit.curvature for fit in fits], axis=0)
    if first.seen is not None:
        curvature = symmetric(np.linalg.inv(covariance)) / first.n
    information = None
    if first.information is not None:
        expected = within([fit.information for fit in fits if fit.information is not None]) + added
        information = symmetric(seen.T @ np.linalg.inv(expected) @ seen + blind @ first.information @ blind)

    terms = report.derivative(chart.coefficients(estimate)) @ chart.basis @ seen.T
    part, whole = (np.sum(terms @ one * terms, axis=1) for one in (added, total))
    complete = first.freedom if np.isfinite(first.freedom) else first.n - d
    freedom = float(barnard_rubin(part[whole > 0] / whole[whole > 0], len(fits), complete).min())
    if freedom < 2:
        raise UnsuitableDataError(
            f"The {len(fits)} completed copies differ so much that a standard error has only {freedom:.2g} degrees of "
            "freedom. Make more copies, 20 or so, or use fewer terms.",
            shared=Fixed.NOT_IDENTIFIED,
        )
    return replace(
        first,
        score=-curvature @ estimate,
        curvature=curvature,
        score_variance=first.n * symmetric(curvature @ covariance @ curvature),
        explained=float(np.mean([fit.explained for fit in fits])),
        information=information,
        freedom=freedom,
    )


def pooled_target(fits: Sequence[TargetSummary], report: Report) -> TargetSummary:
    """On the first copy's chart, moved to the mean. Each chain keeps an equal run of draws from every copy."""
    first, m = fits[0], len(fits)
    if m == 1:
        return first
    chart, d = first.chart, first.chart.dimension

    def carried(fit: TargetSummary) -> Quadratic:
        own, steps = fit.quadratic, fit.chart.find(fit.chart.centre)[1] @ chart.basis
        shape = None if own.information is None else steps.T @ own.information @ steps
        centred = replace(own, score=np.zeros(d))
        return seen_from(chart, fit.chart, centred, np.eye(len(chart.centre)), lambda _: shape)[0]

    own = pooled(list(map(carried, fits)), chart, report)
    if not own.sound:
        raise UnsuitableDataError(
            "The completed copies give scores that point opposite ways, so there is no estimate. Use fewer terms."
        )
    moved = chart.moved(-np.linalg.solve(own.curvature, own.score), np.eye(d))
    length = min(fit.draws.shape[1] for fit in fits)
    runs = np.array_split(np.arange(length), m)
    states = [fit.convergence for fit in fits]
    # A limit that any copy leaves in doubt stays in doubt.
    limits = sorted(
        (one for fit in fits for one in fit.limits), key=lambda one: limit_p_value([one[1]], [1.0])
    )
    likeliest = {direction.tobytes(): (direction, rise) for direction, rise in limits}
    return replace(
        first,
        chart=moved,
        quadratic=replace(own, score=np.zeros(d)),
        draws=np.concatenate([fit.draws[:, run] for fit, run in zip(fits, runs, strict=True)], axis=1),
        convergence=replace(
            first.convergence,
            r_hat=np.max([state.r_hat for state in states], axis=0),
            ess=np.sum([state.ess for state in states], axis=0),
            mc_error=np.linalg.norm([state.mc_error for state in states], axis=0) / m,
        ),
        temperature=float(np.mean([fit.temperature for fit in fits])),
        root=moved.basis @ np.linalg.cholesky(own.covariance),
        limits=sorted(likeliest.values(), key=lambda one: -limit_p_value([one[1]], [1.0]))[:MOST_LIMITS],
    )
