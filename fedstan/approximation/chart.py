"""Coordinates for the coefficients."""

from dataclasses import dataclass, replace

import numpy as np

from fedstan.common.arrays import Array

# Squared cosines of the angle between two directions. Beyond 50 degrees, two equally precise sites would look more
# alike the further apart they are, so errors are stretched no further. Beyond 85 neither is on the other's chart.
STRETCHED, OPPOSED = 2**0.5 - 1, 0.008


@dataclass(frozen=True)
class Chart:
    """Coordinates z for the coefficients: `centre + basis @ z`, with `basis` of shape (terms, d).

    With one coordinate fewer than terms, only the coefficients' direction counts. On the paper's hemisphere the
    first coefficient is replaced by whatever gives unit length.
    """

    centre: Array
    basis: Array
    hemisphere: bool = False

    @property
    def dimension(self) -> int:
        return int(self.basis.shape[1])

    def coefficients(self, z: Array) -> Array:
        beta = self.centre + z @ self.basis.T
        if self.hemisphere:
            beta[..., 0] = np.sqrt(np.maximum(1 - np.sum(beta[..., 1:] ** 2, axis=-1), 0))
        return beta

    def jacobian(self, z: Array) -> Array:
        if not self.hemisphere:
            return self.basis
        beta = self.coefficients(z)
        return np.vstack([-beta[1:] @ self.basis[1:] / max(beta[0], 1e-8), self.basis[1:]])

    def moved(self, z: Array, root: Array) -> "Chart":
        """The chart whose point u is this chart's point `z + root @ u`."""
        return replace(self, centre=self.coefficients(z), basis=self.basis @ root)

    def _inverse(self) -> Array:
        frame = np.column_stack([self.basis, self.centre])[:, : len(self.centre)]
        units = np.abs(frame).max(axis=1)
        return np.linalg.inv(frame / units[:, None]) / units

    def length(self, coefficients: Array) -> float:
        """What a direction is divided by to lie on the chart. It is negative for one that points away."""
        return 1.0 if self.dimension == len(self.centre) else float(self._inverse()[-1] @ coefficients)

    def find(self, coefficients: Array) -> tuple[Array, Array]:
        """The coordinates of these coefficients, and their derivative, shape (d, terms)."""
        inverse = self._inverse()
        if self.dimension == len(self.centre):
            return inverse @ (coefficients - self.centre), inverse
        length = inverse[-1] @ coefficients
        z = inverse[:-1] @ coefficients / length
        return z, (inverse[:-1] - np.outer(z, inverse[-1])) / length

    def whitened(self, root: Array) -> "Chart":
        """This chart, rescaled so that coefficients with covariance `root @ root.T` are standard normal.

        The change is triangular: a coordinate still moves only along its own and the earlier directions.
        """
        steps = self.find(self.centre)[1] @ root
        # A QR factorisation gives the triangular root without squaring the condition number.
        factor = np.linalg.qr(steps[::-1].T, mode="r")
        factor *= np.sign(np.diag(factor))[:, None]
        return replace(self, basis=self.basis @ factor.T[::-1, ::-1])
