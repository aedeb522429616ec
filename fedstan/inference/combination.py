"""The combination: test each source, choose its weights, and correct the target's estimate.

Everything is in the broadcast's coordinates, where the target's estimate is zero. The first `specific`
coordinates differ by site and are neither tested nor borrowed.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fedstan.approximation import Quadratic, symmetric
from fedstan.common.arrays import Array
from fedstan.common.special import chi_squared_tail
from fedstan.errors import FedstanError
from fedstan.notice import Notice


@dataclass(frozen=True)
class Evidence:
    """What one source says of the shared coordinates: its own estimate, `-A^-1 S`, and that one's covariance."""

    estimate: Array
    covariance: Array
    curvature: Array
    expected: Array | None = None  # the covariance that its predictors promise
    unidentified: int = 0
    freedom: float = np.inf

    @property
    def planned(self) -> Array:
        """The covariance that its weight is built on."""
        return self.covariance if self.expected is None else self.expected

    @classmethod
    def of(cls, source: Quadratic, specific: int) -> "Evidence | None":
        """None when the source's objective has no minimum near the target's estimate."""
        if not source.sound:
            return None
        shared = np.s_[specific:, specific:]
        expected = None if source.information is None else np.linalg.inv(source.information)[shared]
        estimate = -np.linalg.solve(source.curvature, source.score)[specific:]
        return cls(
            estimate,
            source.covariance[shared],
            source.curvature,
            expected,
            source.unidentified,
            source.freedom,
        )

    def p_value(self, distance: float) -> float:
        return float(chi_squared_tail(len(self.estimate) - self.unidentified, distance))

    def distance(self, estimate: Array, covariance: Array, freedom: float) -> float:
        """The chi-squared distance from an independent estimate; from the target's, the paper's T.

        With covariances from few clusters it would be Hotelling's, which Bartlett's formula makes chi-squared.
        """
        gap, total = self.estimate - estimate, self.covariance + covariance
        distance = max(float(gap @ np.linalg.solve(total, gap)), 0.0)
        share = np.trace(np.linalg.solve(total, self.covariance)) / len(gap)
        if (freedom := joint_freedom([share, 1 - share], [self.freedom, freedom])) == np.inf:
            return distance
        return float(max(freedom - len(gap) / 2, 1) * np.log1p(distance / freedom))


def joint_freedom(shares: Sequence[float] | Array, freedoms: Sequence[float]) -> float:
    """Satterthwaite's degrees of freedom for a sum of variances, from each one's share of it."""
    scarcity = float(np.sum(np.square(shares) / freedoms))
    return 1 / scarcity if scarcity > 1e-12 else np.inf


@dataclass(frozen=True)
class Combination:
    z: Array
    covariance: Array
    weights: Array  # (sources, d, shared): z is the sum of each one times its source's estimate


def planned(target: Quadratic, q: int) -> Array:
    """The covariance that the target's weight is built on. Site-specific terms keep their regression on the rest."""
    if target.information is None:
        return target.covariance
    actual = target.covariance
    link = np.linalg.solve(actual[-q:, -q:], actual[-q:]).T
    return symmetric(actual + link @ (np.linalg.inv(target.information) - actual)[-q:, -q:] @ link.T)


def dissimilarity(target: Quadratic, source: Evidence | None) -> float:
    if source is None:
        return np.inf
    q = len(source.estimate)
    return source.distance(np.zeros(q), target.covariance[-q:, -q:], target.freedom)


def differences(target: Quadratic, sources: Sequence[Evidence]) -> float:
    """The p-value of Cochran's Q: whether the sites, the target among them, differ by more than chance."""
    q = len(sources[0].estimate)
    precisions = np.linalg.inv([target.covariance[-q:, -q:], *(source.covariance for source in sources)])
    estimates = np.array([np.zeros(q), *(source.estimate for source in sources)])
    pulls = (precisions @ estimates[..., None])[..., 0]
    statistic = np.sum(pulls * estimates) - pulls.sum(axis=0) @ np.linalg.solve(
        precisions.sum(axis=0), pulls.sum(axis=0)
    )
    # The inverse of a covariance from few clusters is too large.
    freedoms = np.array([target.freedom, *(source.freedom for source in sources)])
    statistic *= 1 - min((q + 1) * float(np.mean(1 / freedoms)), 0.9)
    return float(chi_squared_tail(sum(q - source.unidentified for source in sources), max(statistic, 0.0)))


def weighted(target: Quadratic, sources: Sequence[Evidence], weights: Array) -> Combination:
    """The estimate for given weights, and its covariance (the paper's V_C over the target's size)."""
    _, d, q = weights.shape
    own = np.eye(d)
    own[:, -q:] -= weights.sum(axis=0)
    z, covariance = np.zeros(d), own @ target.covariance @ own.T
    for weight, source in zip(weights, sources, strict=True):
        z += weight @ source.estimate
        covariance += weight @ source.covariance @ weight.T
    return Combination(z, symmetric(covariance), weights)


def unpenalised(target: Quadratic, sources: Sequence[Evidence], q: int) -> Combination:
    """Inverse-variance weights on every source given."""
    precisions = np.reshape([np.linalg.inv(source.planned) for source in sources], (len(sources), q, q))
    total = np.linalg.inv(planned(target, q))
    total[-q:, -q:] += precisions.sum(axis=0)
    return weighted(target, sources, np.linalg.inv(total)[:, -q:] @ precisions)


@dataclass(frozen=True)
class Penalty:
    group: bool
    level: float | tuple[float, ...] | None  # lambda

    def costs(self, default: float, p_values: Array, d: int) -> Array:
        """Lambda over each source's p-value, shape (sources, d)."""
        level = default if self.level is None else self.level
        if np.size(level) not in (1, d) or (self.group and np.ptp(level) > 0):
            raise FedstanError(
                Notice(
                    "{penalty_level:name} has {count} values. Give one, or, with {penalty:option}, one for each of "
                    "the {d} components.",
                    count=np.size(level),
                    penalty="lasso",
                    d=d,
                )
            )
        return np.broadcast_to(level, d) / np.maximum(p_values, 1e-300)[:, None]
