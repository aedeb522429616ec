"""The source step: a quadratic summary of the site's objective at the target's estimate."""

from dataclasses import replace

import numpy as np
from scipy.optimize import minimize

from fedstan.approximation.locate import NEAR, Location, locate, refine
from fedstan.approximation.perturbation import Perturbation
from fedstan.approximation.quadratic import Points, Quadratic, fit_quadratic
from fedstan.arrays import Array
from fedstan.models.objective import Chart, Objective

_ITERATIONS = 8
_EXACT = 0.9995  # more points add nothing to the fit of an objective this close to quadratic
_WIDENING, _WIDENINGS = 1.4, 2


def summarise_source(
    objective: Objective,
    chart: Chart,
    points: Points,
    target: Quadratic,
    *,
    specific: int,
    perturbation: Perturbation | None,
) -> Quadratic:
    """Fit where the target's and this site's evidence balance, at this site's own scale.

    At the target's estimate and scale, the cubic terms would exceed a large site's standard error.
    The first `specific` coordinates go to the site's own optimum.
    """
    d, dispersion = chart.dimension, objective.curvature_dispersion
    anchor = np.zeros((d, d))
    anchor[specific:, specific:] = np.linalg.inv(target.covariance[specific:, specific:])
    z = _own_optimum(objective, chart, specific) if specific else np.zeros(d)
    found = _balance(objective, chart, points, z, target.n, anchor)
    narrowing = objective.score_dispersion / dispersion
    if found.explained > _EXACT:
        points = points.fewest if objective.vast else points.few
        narrowing = narrowing if objective.narrows_when_quadratic else 1.0
    for widening in range(_WIDENINGS + 1):
        # Noise can hide the curvature of a small site; a wrong sign stays wrong at any width.
        root = found.root * _WIDENING**widening
        local = chart.moved(found.z, root)
        fitted = fit_quadratic(objective, local, points, None if narrowing < 1 else perturbation)
        if fitted.convex:
            break
    if narrowing < 1:
        origin, shrink = np.zeros(d), np.sqrt(narrowing) * np.eye(d)
        narrow = fit_quadratic(objective, local.moved(origin, shrink), points, perturbation)
        fitted = replace(
            narrow.at_origin(origin, shrink), curvature=fitted.curvature, explained=fitted.explained
        )
    return fitted.at_origin(found.z, root)


def _balance(
    objective: Objective, chart: Chart, points: Points, z: Array, target_n: int, anchor: Array
) -> Location:
    d, dispersion = chart.dimension, objective.curvature_dispersion
    sample = objective.thinned(chart.coefficients(z))
    if sample is None:
        # No narrower at first than will reach, in one step, an optimum a few target standard errors away.
        root, near = np.eye(d) * max(np.sqrt(dispersion * target_n / objective.n), 0.5), NEAR
        root /= max(1.0, objective.breadth(chart.moved(z, root)))
    else:
        share = sample.n / objective.n
        rough = _balance(sample, chart, points, z, target_n, anchor * share)
        rough = replace(rough, root=rough.root * np.sqrt(share))
        if rough.explained > _EXACT:
            refined = refine(objective, chart, rough, dispersion=dispersion, anchor=anchor)
            if refined is not None:
                return refined
        # So many rows give a curvature precise enough to trust a longer last step.
        z, root, near = rough.z, rough.root, 2 * NEAR
    return locate(
        objective,
        chart,
        points,
        dispersion=dispersion,
        z=z,
        root=root,
        anchor=anchor,
        near=near,
        iterations=_ITERATIONS,
    )


def _own_optimum(objective: Objective, chart: Chart, specific: int) -> Array:
    def padded(free: Array) -> Array:
        return np.concatenate([free, np.zeros(chart.dimension - specific)])

    best = minimize(
        lambda free: objective.value(chart.coefficients(padded(free))),
        np.zeros(specific),
        method="Powell",
        options={"xtol": 1e-3, "ftol": 1e-7, "maxiter": 10},
    )
    return padded(best.x)
