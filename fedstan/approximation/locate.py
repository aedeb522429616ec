"""Find where, and how widely, an objective should be examined, from its values alone."""

from dataclasses import dataclass, replace

import numpy as np

from fedstan.approximation.quadratic import Points, fit_quadratic
from fedstan.arrays import Array
from fedstan.models.objective import Chart, Objective

NEAR = 1.5  # a step this short, in the points' standard deviations for each coordinate, can be the last
_REFINEMENTS = 4
_FLATTEST = 0.25  # of the mean curvature: what a noisy or negative eigenvalue is raised to
_SHAPE_TOLERANCE = 2.0  # variances within this factor of their goal are left alone, so noise cannot feed back


@dataclass(frozen=True)
class Location:
    z: Array
    root: Array  # of the covariance of the evaluation points
    temperature: float  # at which the quasi-posterior has that covariance
    explained: float  # by the last quadratic fitted
    curvature: Array  # that quadratic's, in the chart's coordinates


def locate(
    objective: Objective,
    chart: Chart,
    points: Points,
    *,
    dispersion: float,
    z: Array,
    root: Array,
    anchor: Array | None = None,
    near: float = NEAR,
    iterations: int = 30,
) -> Location:
    """Damped Newton steps on fitted quadratics, rescaling the points to `dispersion` times the estimate's variance.

    `anchor` is a precision matrix that pulls towards the chart's centre.
    """
    d, n = chart.dimension, objective.n
    pull = np.zeros((d, d)) if anchor is None else anchor
    longest, temperature = 3 * np.sqrt(d), 0.0
    for _ in range(iterations):
        fitted = fit_quadratic(objective, chart.moved(z, root), points.few)
        values, axes = np.linalg.eigh(fitted.curvature)
        values = np.maximum(values, _FLATTEST * np.abs(values).mean())
        inverse = axes.T @ np.linalg.inv(root)
        curvature = inverse.T * values @ inverse
        # With this temperature the quasi-posterior would be as dispersed as the estimator.
        matched = (
            np.sum(np.diag(axes.T @ fitted.score_variance @ axes) / values) / d if values[0] > 0 else 0.0
        )
        if matched > 0:
            temperature = dispersion * matched
            precision = axes * (n * values / matched) @ axes.T + root.T @ pull @ root
            step = -np.linalg.solve(precision, n * fitted.score / matched + root.T @ pull @ z)
            goal = temperature / (n * values)
        else:
            step, goal = np.zeros(d), np.full(d, 4.0)
        size = np.exp(np.log(goal).mean())
        distance = np.linalg.norm(step)
        z = z + root @ step * min(1.0, longest / max(distance, 1e-300))
        shape = np.log(goal / size)
        reshaped = np.abs(shape).max() > np.log(_SHAPE_TOLERANCE)
        if reshaped:
            root = root @ (axes * np.exp(shape / 4) @ axes.T)
        # Far from the optimum the fit says little about scale: keep the points wide enough to get there.
        growth = 2.0 if distance > longest else np.sqrt(np.clip(size, 1e-4, 4.0))
        breadth = objective.breadth(chart.moved(z, root))
        growth = min(growth, 1 / breadth) if breadth else growth
        root = root * growth
        if matched > 0 and distance < near * np.sqrt(d) * growth and not reshaped and 0.7 < growth < 1.4:
            return Location(z, root, temperature * min(1.0, growth**2 / size), fitted.explained, curvature)
    return Location(z, root, temperature, 0.0, curvature)


def refine(
    objective: Objective, chart: Chart, rough: Location, *, dispersion: float, anchor: Array
) -> Location | None:
    """`locate`, given the curvature and the points' scale: a step then needs one pair of points for each axis.

    None if the steps do not settle.
    """
    d, z = chart.dimension, rough.z
    weight = objective.n * dispersion / rough.temperature
    for _ in range(_REFINEMENTS):
        mean, _ = objective.mirrored_moments(chart.moved(z, rough.root), np.sqrt(d) * np.eye(d))
        score = np.linalg.solve(rough.root.T, mean[:, 0] - mean[:, 1]) / (2 * np.sqrt(d))
        step = -np.linalg.solve(weight * rough.curvature + anchor, weight * score + anchor @ z)
        z = z + step
        if np.linalg.norm(np.linalg.solve(rough.root, step)) < NEAR * np.sqrt(d):
            return replace(rough, z=z)
    return None
