"""A site's objective as a quadratic, and the matrix helpers that go with it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fedstan.common.arrays import Array


@dataclass(frozen=True)
class Quadratic:
    """One site's objective near a point: the paper's S, A and Sigma."""

    n: int
    score: Array
    curvature: Array
    score_variance: Array
    explained: float = 1.0  # the share of the objective's symmetric variation that the curvature accounts for
    repaired: bool = False  # the paper's regression gave a score variance that was not positive definite
    # The precision that the site's predictors lead one to expect. Unlike the sandwich, it does not move with
    # the site's own error, so weights built on it do not favour sites that erred one way.
    information: Array | None = None
    unidentified: int = 0  # shared directions of which the site says nothing, but for a vast variance
    freedom: float = np.inf  # the degrees of freedom of the score variance
    # Orthonormal rows that span the directions which the site identifies, unless it identifies all.
    seen: Array | None = None
    sized: bool = False  # whether a model gives its information a size, and not only a shape

    @cached_property
    def convex(self) -> bool:
        return positive_definite(self.curvature)

    @cached_property
    def sound(self) -> bool:
        """Whether it gives an estimate and a covariance."""
        return self.convex and positive_definite(self.score_variance) and positive_definite(self.covariance)

    @cached_property
    def covariance(self) -> Array:
        """The sandwich: the covariance of the site's own estimate."""
        half = np.linalg.solve(self.curvature, self.score_variance)
        return symmetric(np.linalg.solve(self.curvature, half.T)) / self.n

    def carried(self, z: Array, jacobian: Array) -> "Quadratic":
        """In the coordinates, and at the origin, of a chart on which this one's point u is `z + jacobian @ u`."""
        inverse = np.linalg.inv(jacobian)
        curvature = symmetric(inverse.T @ self.curvature @ inverse)
        return replace(
            self,
            score=inverse.T @ self.score - curvature @ z,
            curvature=curvature,
            score_variance=symmetric(inverse.T @ self.score_variance @ inverse),
        )

    def restated(self, estimate: Array, covariance: Array) -> "Quadratic":
        """The same site, with a quadratic that implies this estimate and covariance."""
        precision = symmetric(np.linalg.inv(covariance)) / self.n
        found = Quadratic(self.n, -precision @ estimate, precision, precision, self.explained)
        return replace(found, freedom=self.freedom, sized=self.sized)

    def informed(self, shape: Array | None) -> "Quadratic":
        """With an `information` of this shape, and, unless it is `sized`, of the size of the sandwich's inverse."""
        if shape is None:
            return self
        size = 1.0 if self.sized else np.exp(np.linalg.slogdet(shape @ self.covariance)[1] / len(shape))
        return replace(self, information=symmetric(shape) / size)


def symmetric(matrix: Array) -> Array:
    return (matrix + matrix.T) / 2


def upper_root(covariance: Array) -> Array:
    """The upper triangular U with U U' = covariance: later coordinates then never involve earlier ones."""
    return np.linalg.cholesky(covariance[::-1, ::-1])[::-1, ::-1].copy()


def positive_definite(matrix: Array) -> bool:
    """Judged on the correlation scale, so that units do not matter."""
    diagonal = matrix.diagonal()
    if (diagonal <= 0).any():
        return False
    scale = np.sqrt(diagonal)
    return bool(np.linalg.eigvalsh(matrix / scale / scale[:, None])[0] > 1e-10)
