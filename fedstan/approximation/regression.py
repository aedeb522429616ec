"""An optimum from an objective's values alone, by regression on a set of points."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fedstan.approximation.chart import Chart
from fedstan.approximation.influence import Influence
from fedstan.approximation.optimum import Optimum
from fedstan.approximation.quadratic import positive_definite
from fedstan.common.arrays import Array
from fedstan.errors import UnsuitableDataError
from fedstan.stored import Fixed

_ITERATIONS = 30
_DISPERSION = (
    2.0  # of the points, relative to the estimate: wider steadies the curvature but biases the score
)
_NEAR = 1.0  # a step this short, in the points' standard deviations for each coordinate, can be the last
_FLATTEST = 0.25  # of the mean curvature: what a noisy or negative eigenvalue is raised to while searching
_SHAPE_TOLERANCE = 2.0  # variances within this factor of their goal are left alone, so noise cannot feed back
_WIDENING, _WIDENINGS = 1.4, 5


def products(offsets: Array) -> Array:
    """The regressors whose coefficients are the upper triangle of H in the form `offset' H offset`."""
    rows, columns = np.triu_indices(offsets.shape[1])
    return offsets[:, rows] * offsets[:, columns] * np.where(rows == columns, 1.0, 2.0)


def from_triangle(entries: Array, d: int) -> Array:
    matrix = np.empty((d, d))
    rows, columns = np.triu_indices(d)
    matrix[rows, columns] = matrix[columns, rows] = entries
    return matrix


def least_squares(regressors: Array) -> Array:
    """The matrix that turns values into the coefficients of their regression."""
    lengths = np.linalg.norm(regressors, axis=0)
    unit = regressors / lengths
    return np.linalg.solve(unit.T @ unit, unit.T) / lengths[:, None]


def share_explained(values: Array, fitted: Array) -> float:
    total = np.sum((values - values.mean()) ** 2)
    return float(max(1 - np.sum((values - fitted) ** 2) / total, 0.0)) if total > 0 else 0.0


class Points:
    """Standard normal offsets from a chart's centre, each used with its mirror image."""

    FEWEST = 150  # pairs that are drawn
    CHECKED = 4  # pairs at which a quadratic is compared with the objective

    def __init__(self, offsets: Array) -> None:
        self.offsets = offsets
        self.d = offsets.shape[1]

    @staticmethod
    def least_pairs(d: int) -> int:
        return d * (d + 3) // 2 + 2

    @classmethod
    def draw(cls, d: int, rng: np.random.Generator, pairs: int | None = None) -> "Points":
        """Rounded, to keep the broadcast small."""
        return cls(rng.standard_normal((pairs or max(cls.FEWEST, 3 * cls.least_pairs(d)), d)).round(4))

    @cached_property
    def few(self) -> "Points":
        """Enough for finding the way."""
        return Points(self.offsets[: max(40, 3 * self.least_pairs(self.d) // 2)])

    @cached_property
    def odd(self) -> Array:
        return least_squares(self.offsets)

    @cached_property
    def even(self) -> Array:
        return least_squares(np.column_stack([np.ones(len(self.offsets)), products(self.offsets)]))[1:]


@dataclass(frozen=True)
class Local:
    """A quadratic fitted around a chart's centre. `slopes` holds each row's influence, shape (d, n)."""

    score: Array
    curvature: Array
    slopes: Array


def fit_values(contributions: Callable[[Array], Array], degree: int, chart: Chart, points: Points) -> Local:
    """Within a mirrored pair, each row's difference gives its slope, and the sum over rows the curvature."""
    centre = contributions(chart.centre)
    slopes, even, direct = np.zeros((points.d, len(centre))), [], 0.0
    for offset, weights in zip(points.offsets, points.odd.T, strict=True):
        plus, minus = (contributions(chart.coefficients(sign * offset)) - centre for sign in (1, -1))
        slopes += np.outer(weights, (plus - minus) / 2)
        even.append((plus.mean() + minus.mean()) / 2)
        direct += (plus.var() + minus.var()) / 2
    score = slopes.mean(axis=1)
    slopes -= score[:, None]
    # A slope smooths a row's kink, and so understates its variance: restore the variance that was measured.
    linear = np.sum(points.offsets @ (slopes @ slopes.T) * points.offsets) / len(centre)
    slopes *= degree * np.sqrt(direct / linear) if linear > 0 else 0.0
    return Local(score, 2 * from_triangle(points.even @ even, points.d), slopes)


def search(contributions: Callable[[Array], Array], degree: int, chart: Chart, points: Points) -> Optimum:
    """Damped Newton steps on fitted quadratics, from a chart on which the estimate is roughly standard normal."""
    chart = _approach(contributions, degree, chart, points.few)
    origin, identity = np.zeros(points.d), np.eye(points.d)
    for _ in range(_WIDENINGS):
        fitted = fit_values(contributions, degree, chart, points)
        if positive_definite(fitted.curvature) and positive_definite(fitted.slopes @ fitted.slopes.T):
            slopes, step = fitted.slopes, -np.linalg.solve(fitted.curvature, fitted.score)
            influence = Influence(slopes.shape[1], lambda rows, slopes=slopes: slopes[:, rows].copy())  # type: ignore[misc]
            return Optimum(chart.moved(step, identity), fitted.curvature, influence)
        # Noise can hide the curvature of a small site; a wrong sign stays wrong at any width.
        chart = chart.moved(origin, _WIDENING * identity)
    raise UnsuitableDataError(
        "The objective is flat around its best value, so the coefficients are not identified. "
        "Look for a predictor that gives the outcome exactly, or use fewer terms.",
        shared=Fixed.NOT_IDENTIFIED,
    )


def _approach(contributions: Callable[[Array], Array], degree: int, chart: Chart, points: Points) -> Chart:
    """Move towards the optimum, and rescale the points to `_DISPERSION` times the estimate's variance."""
    d = chart.dimension
    longest, lowest = 3 * np.sqrt(d), np.inf
    for _ in range(_ITERATIONS):
        fitted = fit_values(contributions, degree, chart, points)
        n = fitted.slopes.shape[1]
        values, axes = np.linalg.eigh(fitted.curvature)
        values = np.maximum(values, _FLATTEST * np.abs(values).mean())
        matched = np.mean(np.mean((axes.T @ fitted.slopes) ** 2, axis=1) / values) if values[0] > 0 else 0.0
        if not matched > 0:
            chart = chart.moved(np.zeros(d), 2 * np.eye(d))
            continue
        step = -axes @ (fitted.score @ axes / values)
        distance = np.linalg.norm(step)
        step *= min(1.0, longest / max(distance, 1e-300))
        # A step may lose as much as noise explains, and no more: else it could leave a good start for a plateau.
        here = contributions(chart.centre).mean()
        lowest = min(lowest, here)
        while contributions(chart.coefficients(step)).mean() > max(here, lowest + d * matched / n):
            step, distance = step / 2, min(distance / 2, longest)
        goal = _DISPERSION * matched / (n * values)
        size = np.exp(np.log(goal).mean())
        shape = np.log(goal / size)
        reshaped = np.abs(shape).max() > np.log(_SHAPE_TOLERANCE)
        # Far from the optimum the fit says little about scale: keep the points wide enough to get there.
        growth = 2.0 if distance > longest else np.sqrt(np.clip(size, 1e-4, 4.0))
        chart = chart.moved(step, growth * (axes * np.exp(reshaped * shape / 4) @ axes.T))
        if distance < _NEAR * np.sqrt(d) * growth and not reshaped and 0.7 < growth < 1.4:
            break
    return chart
