"""Score, curvature and score variance, by regression on the objective's values at a set of points."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from fedstan.approximation.perturbation import Perturbation
from fedstan.arrays import Array
from fedstan.models.objective import Chart, Objective

REPAIRED = (
    "The regression gave a score variance that is not positive definite; it was measured directly along the "
    "faulty directions. Raise Settings(points=...), or use fewer terms."
)


@dataclass(frozen=True)
class Quadratic:
    """One site's objective near a point: the paper's S, A and Sigma."""

    n: int
    score: Array
    curvature: Array
    score_variance: Array
    explained: float = 1.0  # the share of the objective's symmetric variation that the curvature accounts for
    repaired: bool = False  # the regression gave a score variance that was not positive definite

    @property
    def convex(self) -> bool:
        return positive_definite(self.curvature)

    @cached_property
    def covariance(self) -> Array:
        """The sandwich: the covariance of the site's own estimate."""
        half = np.linalg.solve(self.curvature, self.score_variance)
        return symmetric(np.linalg.solve(self.curvature, half.T)) / self.n

    def inflated(self, factor: float) -> "Quadratic":
        return replace(self, score_variance=factor * self.score_variance)

    def at_origin(self, z: Array, root: Array) -> "Quadratic":
        """This quadratic, fitted on `chart.moved(z, root)`, in the coordinates of `chart` and at its centre."""
        inverse = np.linalg.inv(root)
        curvature = symmetric(inverse.T @ self.curvature @ inverse)
        return replace(
            self,
            score=inverse.T @ self.score - curvature @ z,
            curvature=curvature,
            score_variance=symmetric(inverse.T @ self.score_variance @ inverse),
        )


def symmetric(matrix: Array) -> Array:
    return (matrix + matrix.T) / 2


def upper_root(covariance: Array) -> Array:
    """The upper triangular U with U U' = covariance: later coordinates then never involve earlier ones."""
    return np.linalg.cholesky(covariance[::-1, ::-1])[::-1, ::-1].copy()


def positive_definite(matrix: Array) -> bool:
    """Judged on the correlation scale, so that units do not matter."""
    diagonal = np.diag(matrix)
    if np.any(diagonal <= 0):
        return False
    scale = np.sqrt(diagonal)
    return bool(np.linalg.eigvalsh(matrix / scale / scale[:, None])[0] > 1e-10)


def products(offsets: Array) -> Array:
    """The regressors whose coefficients are the upper triangle of H in the form `offset' H offset`."""
    rows, columns = np.triu_indices(offsets.shape[1])
    return offsets[:, rows] * offsets[:, columns] * np.where(rows == columns, 1.0, 2.0)


def _from_triangle(entries: Array, d: int) -> Array:
    matrix = np.empty((d, d))
    rows, columns = np.triu_indices(d)
    matrix[rows, columns] = matrix[columns, rows] = entries
    return matrix


class _Regression:
    def __init__(self, regressors: Array) -> None:
        self.regressors = regressors
        self.factor = cho_factor(regressors.T @ regressors, check_finite=False)

    def __call__(self, values: Array) -> Array:
        return cho_solve(self.factor, values @ self.regressors, check_finite=False)

    def explained(self, values: Array, coefficients: Array) -> float:
        total = np.sum((values - values.mean()) ** 2)
        unexplained = np.sum((values - self.regressors @ coefficients) ** 2)
        return float(max(1 - unexplained / total, 0.0)) if total > 0 else 0.0


class Points:
    """Offsets from a chart's centre, each used with its mirror image, and the regressions on them."""

    def __init__(self, offsets: Array) -> None:
        self.offsets = offsets
        self.d = offsets.shape[1]
        quadratic = products(offsets)
        self.odd = _Regression(offsets)
        self.even = _Regression(np.column_stack([np.ones(len(offsets)), quadratic]))
        self.through_zero = _Regression(quadratic)

    @staticmethod
    def least_pairs(d: int) -> int:
        return d * (d + 3) // 2 + 2

    @classmethod
    def draw(cls, d: int, rng: np.random.Generator, pairs: int | None = None) -> "Points":
        """Standard normal offsets, rounded to keep the broadcast small."""
        return cls(rng.standard_normal((pairs or max(150, 3 * cls.least_pairs(d)), d)).round(4))

    @cached_property
    def few(self) -> "Points":
        """Enough for finding the way, and for the final summary of an objective that is all but quadratic."""
        return Points(self.offsets[: max(40, 3 * self.least_pairs(self.d) // 2)])

    @cached_property
    def fewest(self) -> "Points":
        """As precise as `few` when the objective has a third of the noise."""
        return Points(self.offsets[: max(40, 8 * self.least_pairs(self.d) // 7)])


def fit_quadratic(
    objective: Objective, chart: Chart, points: Points, perturbation: Perturbation | None = None
) -> Quadratic:
    """Fit at mirrored points: differences within pairs give the score, and sums the curvature."""
    mean, variance = objective.mirrored_moments(chart, points.offsets)
    variance = variance * objective.degree**2
    if perturbation is not None:
        both = np.vstack([points.offsets, -points.offsets])
        variance = objective.n * perturbation.variance(objective, chart, both).reshape(2, -1).T
    even = mean.mean(axis=1)
    bowl = points.even(even)
    fitted = Quadratic(
        n=objective.n,
        score=points.odd((mean[:, 0] - mean[:, 1]) / 2),
        curvature=2 * _from_triangle(bowl[1:], points.d),
        score_variance=_from_triangle(points.through_zero(variance.mean(axis=1)), points.d),
        explained=points.even.explained(even, bowl),
    )
    return _repaired(fitted, objective, chart)


def fit_literal(
    objective: Objective, chart: Chart, offsets: Array, perturbation: Perturbation | None
) -> Quadratic:
    """The paper's regressions: on draws, unmirrored and without an intercept."""
    d = chart.dimension
    mean, variance = objective.moments(chart, offsets)
    variance = variance * objective.degree**2
    if perturbation is not None:
        variance = objective.n * perturbation.variance(objective, chart, offsets)
    regression = _Regression(np.column_stack([offsets, products(offsets)]))
    coefficients = regression(mean)
    fitted = Quadratic(
        n=objective.n,
        score=coefficients[:d],
        curvature=2 * _from_triangle(coefficients[d:], d),
        score_variance=_from_triangle(_Regression(products(offsets))(variance), d),
        explained=regression.explained(mean, coefficients),
    )
    return _repaired(fitted, objective, chart)


def _repaired(fitted: Quadratic, objective: Objective, chart: Chart) -> Quadratic:
    """Along each axis where the regression's score variance is not positive, measure the variance directly."""
    values, axes = np.linalg.eigh(fitted.score_variance)
    bad = values <= 1e-8 * values[-1]
    if not bad.any():
        return fitted
    length = np.sqrt(chart.dimension)
    _, variance = objective.mirrored_moments(chart, length * axes[:, bad].T)
    values[bad] = variance.mean(axis=1) * (objective.degree / length) ** 2
    values = np.maximum(values, 1e-6 * values.max())
    return replace(fitted, score_variance=symmetric(axes * values @ axes.T), repaired=True)
