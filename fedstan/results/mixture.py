"""Intervals from a posterior that is an equal mixture of normals."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from fedstan.common.arrays import Array, blocks

_FOR_MANY, _MANY = 100, 200  # components kept when there are over so many quantities, as in predictions
_STEPS = 12


@dataclass(frozen=True)
class Mixture:
    """Standardised: as a whole it has mean zero and the identity for its covariance."""

    means: Array  # (components, d)
    covariances: Array  # (components, d, d)

    @classmethod
    def standardised(cls, means: Array, covariances: Array) -> "Mixture":
        centred = means - means.mean(axis=0)
        white = np.linalg.inv(np.linalg.cholesky(covariances.mean(axis=0) + centred.T @ centred / len(means)))
        return cls(centred @ white.T, white @ covariances @ white.T)

    def ends(self, estimate: Array, loadings: Array, level: float) -> tuple[Array, Array, Array]:
        """For each quantity `estimate + loadings @ u`: its interval's ends, and twice its lesser tail at zero."""
        kept = self
        if len(estimate) > _MANY:
            chosen = np.linspace(0, len(self.means) - 1, _FOR_MANY).astype(int)
            kept = Mixture.standardised(self.means[chosen], self.covariances[chosen])
        parts = [kept._ends(estimate[rows], loadings[rows], level) for rows in blocks(len(estimate))]
        low, high, p_value = np.hstack(parts) if parts else np.empty((3, 0))
        return low, high, p_value

    def _ends(self, estimate: Array, loadings: Array, level: float) -> Array:
        error = np.linalg.norm(loadings, axis=1)
        # A quantity with no error, or with a missing predictor, takes any direction, and its error ignores it.
        unit = np.where(error[:, None] > 0, loadings, 1.0)
        unit /= np.linalg.norm(unit, axis=1, keepdims=True)
        centres = unit @ self.means.T
        spreads = np.sqrt(
            (unit[:, :, None] * unit[:, None]).reshape(len(unit), -1)
            @ self.covariances.reshape(len(self.means), -1).T
        )

        def tail(at: Array, sign: float) -> Array:
            return ndtr(sign * (centres - at[:, None]) / spreads).mean(axis=1)

        def end(sign: float) -> Array:
            # Cantelli's inequality brackets the end; within the last bracket the tail is taken as straight.
            wanted = (1 - level) / 2
            inner, outer = np.full(len(unit), -sign), np.full(len(unit), sign * np.sqrt(1 / wanted))
            for _ in range(_STEPS):
                middle = (inner + outer) / 2
                beyond = tail(middle, sign) > wanted
                inner, outer = np.where(beyond, middle, inner), np.where(beyond, outer, middle)
            high, low = tail(inner, sign), tail(outer, sign)
            return inner + (outer - inner) * (high - wanted) / np.maximum(high - low, 1e-300)

        zero = -estimate / np.where(error > 0, error, np.nan)
        p_value = 2 * np.minimum(tail(zero, 1), tail(zero, -1))
        return np.array([estimate + error * end(-1), estimate + error * end(1), p_value])
