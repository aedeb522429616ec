"""The combination: test each source, choose its weights, and correct the target's estimate.

Everything is in the broadcast's coordinates, where the target's estimate is zero. The first `specific`
coordinates differ by site and are neither tested nor borrowed.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtrc

from fedstan.approximation.quadratic import Quadratic, symmetric, upper_root
from fedstan.arrays import Array
from fedstan.errors import FedstanError
from fedstan.inference.lasso import Regression, solve_group_lasso_directly, solve_lasso
from fedstan.settings import Settings

_PLAUSIBLE = 0.01
_WEIGHT_NOISE = 0.9
_MOST_UNKNOWNS_FOR_CVXPY = 600


@dataclass(frozen=True)
class Evidence:
    """What one source says of the shared coordinates: its own estimate, `-A^-1 S`, and that one's covariance."""

    estimate: Array
    covariance: Array
    curvature: Array
    expected: Array | None = None  # the covariance that its predictors promise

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
        return cls(estimate, source.covariance[shared], source.curvature, expected)

    def distance(self, estimate: Array, covariance: Array) -> float:
        """The chi-squared distance from an independent estimate; from the target's, the paper's T."""
        gap = self.estimate - estimate
        return max(float(gap @ np.linalg.solve(self.covariance + covariance, gap)), 0.0)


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
    return source.distance(np.zeros(q), target.covariance[-q:, -q:])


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


def widened(combined: Combination, strains: Array) -> Combination:
    """Allow for weights built on the sandwich, which favour sites whose variance came out too small.

    The correction has the form of Meier's for a weighted mean. A site's relative error in precision has a
    variance that goes with the square root of its strain; the constant is from simulation.
    """
    q = combined.weights.shape[2]
    shares = np.clip(np.trace(combined.weights[:, -q:], axis1=1, axis2=2) / q, 0, 1)
    shares = np.concatenate([[max(1 - shares.sum(), 0)], shares])
    excess = _WEIGHT_NOISE * np.sum(shares * (1 - shares) * np.sqrt(strains))
    linked = combined.covariance[:, -q:]
    borrowed = linked @ np.linalg.solve(linked[-q:], linked.T)
    return replace(combined, covariance=symmetric(combined.covariance + excess * borrowed))


def unpenalised(target: Quadratic, sources: Sequence[Evidence], q: int) -> Combination:
    """Inverse-variance weights on every source given."""
    precisions = np.reshape([np.linalg.inv(source.planned) for source in sources], (len(sources), q, q))
    total = np.linalg.inv(planned(target, q))
    total[-q:, -q:] += precisions.sum(axis=0)
    return weighted(target, sources, np.linalg.inv(total)[:, -q:] @ precisions)


def adaptive(
    target: Quadratic,
    sources: Sequence[Evidence],
    *,
    group: bool,
    level: float | tuple[float, ...] | None,
    settings: Settings,
    seed: int,
) -> tuple[Combination, Array]:
    """Lasso weights, and the p-value that each source's penalty was divided by.

    Tested against the target alone, sources that share the target's own error are favoured. So, except in the
    paper's algorithm, each is tested again against the first combination without it, and the lasso rerun.
    """
    d, q = len(target.score), len(sources[0].estimate)
    p_values = chdtrc(q, [dissimilarity(target, source) for source in sources])
    if level is None:
        # The loss flattens as sources join; scaled so, a source drops out at the same p-value among 2 or 50.
        crowd = 1.0 if settings.literal else np.sqrt(q) / (1 + max(1, np.sum(p_values > _PLAUSIBLE)))
        level = crowd / np.sqrt(target.n)
    levels = np.broadcast_to(level, d) if np.size(level) in (1, d) else None
    if levels is None or (group and np.ptp(levels) > 0):
        raise FedstanError(
            f"penalty_level has {np.size(level)} values. Give one, or, with penalty='lasso', one for each of "
            f"the {d} components."
        )

    def solved(p_values: Array, *, screening: bool) -> Combination:
        penalties = levels / np.maximum(p_values, 1e-300)[:, None]
        direct = screening or len(sources) * d * q > _MOST_UNKNOWNS_FOR_CVXPY
        return weighted(
            target, sources, _lasso_weights(target, sources, penalties, group, direct, settings, seed)
        )

    if len(sources) > 1 and not settings.literal:
        first = solved(p_values, screening=True)
        p_values = chdtrc(q, [_against_the_rest(first, k, source) for k, source in enumerate(sources)])
    combined = solved(p_values, screening=False)
    return combined if settings.literal else _hedged(target, sources, combined), p_values


def _hedged(target: Quadratic, sources: Sequence[Evidence], combined: Combination) -> Combination:
    """Count the penalty's pull as error. It gives the target more weight just when the target is far off."""
    borrowed = [source for source, weight in zip(sources, combined.weights, strict=True) if weight.any()]
    pull = combined.z - unpenalised(target, borrowed, combined.weights.shape[2]).z
    return replace(combined, covariance=combined.covariance + np.outer(pull, pull))


def _against_the_rest(combined: Combination, k: int, source: Evidence) -> float:
    q = len(source.estimate)
    weight = combined.weights[k, -q:]
    undo = np.linalg.inv(np.eye(q) - weight)
    covariance = combined.covariance[-q:, -q:] - weight @ source.covariance @ weight.T
    return source.distance(undo @ (combined.z[-q:] - weight @ source.estimate), undo @ covariance @ undo.T)


def _lasso_weights(
    target: Quadratic,
    sources: Sequence[Evidence],
    penalties: Array,
    group: bool,
    direct: bool,
    settings: Settings,
    seed: int,
) -> Array:
    d, q = len(target.score), len(sources[0].estimate)
    # Upper triangular, so that the shared coordinates' block whitens them by itself.
    root = upper_root(planned(target, q))
    if settings.literal:
        scale = np.sqrt(target.n) * np.eye(d)
        to_scores = np.array([scale @ source.curvature for source in sources])
    else:
        scale = np.linalg.inv(root)
        to_scores = np.array([scale[-q:, -q:]] * len(sources))
    noise = [to_score @ np.linalg.cholesky(s.planned) for to_score, s in zip(to_scores, sources, strict=True)]
    whitened = not settings.literal and settings.normal_draws is None
    if group and whitened and direct:
        weights = np.zeros((len(sources), d, q))
        weights[:, -q:] = solve_group_lasso_directly(
            np.array([part @ part.T for part in noise]), penalties[:, 0]
        )
    else:
        problem = Regression.exact(scale @ root, list(to_scores @ root[-q:]), noise)
        if settings.normal_draws is not None:
            problem = problem.drawn(settings.normal_draws, np.random.default_rng(seed))
        weights = solve_lasso(problem, penalties, group=group)
    return np.linalg.solve(scale, weights) @ to_scores
