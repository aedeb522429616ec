"""Borrowing for one coefficient at a time, for millions of them at once. docs/genome-combining.md has the equations.

Everything is in the target's standard errors, so the target's variance is 1. A *cell* is one variant at one tau.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import erfc, softmax

from fedstan.common.arrays import Array

_NONE = 1e-30  # the precision of no data, where one must divide by it
_PLAUSIBLE = (
    0.01  # a source with a larger p-value counts towards the default penalty, as in an ordinary study
)

# The target's effect lies about the sources' mean m with variance h² + (r m)². The prior is even over this grid.
_H, _R = (
    grid.ravel() for grid in np.meshgrid(np.geomspace(0.05, 5, 41), np.append(0, np.geomspace(0.02, 1, 23)))
)
# A variant may be an exception to what the others teach. These are the variances that it then adds, and their chances.
_EXCEPTIONS, _CHANCES = np.array([0.0, 5.0, 100.0]) ** 2, np.array([0.979, 0.02, 0.001])
# The spread is taken at this quantile of its posterior. At its mean, intervals fall short when loci are few.
_CAUTION = 0.9
_SIZES = np.append(0, np.geomspace(0.25, 1024, 49))  # of m, at which that quantile is tabulated


@dataclass(frozen=True)
class Cells:
    """Shapes are (sites, cells), with the target first. A site that lacks a cell has precision 0 there."""

    estimate: Array
    precision: Array

    def at(self, chosen: Array | slice) -> "Cells":
        return Cells(self.estimate[:, chosen], self.precision[:, chosen])


class Borrowed(NamedTuple):
    estimate: Array
    error: Array


def weighted(cells: Cells, weights: Array, excess: Array | float = 0.0) -> Borrowed:
    """The sites' estimates under weights that add up to 1. `excess` is a variance besides that of sampling."""
    variance = np.sum(weights**2 / np.maximum(cells.precision, _NONE), axis=0)
    return Borrowed(np.sum(weights * cells.estimate, axis=0), np.sqrt(variance + excess))


def unpenalised(cells: Cells) -> Borrowed:
    """Inverse-variance weights on every site: a fixed-effect meta-analysis."""
    return weighted(cells, cells.precision / cells.precision.sum(axis=0))


def lasso(precision: Array, costs: Array) -> Array:
    """The sources' weights w that minimise (1 - Σw)² + Σ w²/precision + Σ cost |w|.

    With r = 1 - Σw the target's weight, each is precision * max(r - cost/2, 0). Solving for r with a set of sources
    and dropping those that it makes negative only ever lowers r, so the set is right after a round for each at most.
    """
    half, active = np.minimum(costs / 2, 1), precision
    for _ in range(len(precision) + 1):
        own = (1 + np.sum(active * half, axis=0)) / (1 + active.sum(axis=0))
        if not np.any(active * (half > own)):
            break
        active = active * (half <= own)
    return active * (own - half)


def adaptive(cells: Cells, people: int) -> Borrowed:
    """The paper's lasso, with the two changes that `inference.calibrated.adaptive` makes for an ordinary study."""
    estimates, precision = cells.estimate[1:], cells.precision[1:]
    variance = 1 / np.maximum(precision, _NONE)

    def agreement(other: Array, its_variance: Array | float) -> Array:
        return np.maximum(erfc(np.abs(estimates - other) / np.sqrt(2 * (variance + its_variance))), 1e-300)

    def solved(p_values: Array) -> Array:
        weights = lasso(precision, level / p_values)
        return np.vstack([1 - weights.sum(axis=0), weights])

    p_values = agreement(cells.estimate[0], 1.0)
    level = (
        1 / (1 + np.maximum(np.sum((p_values > _PLAUSIBLE) & (precision > 0), axis=0), 1)) / np.sqrt(people)
    )
    first = weighted(cells, weights := solved(p_values))
    # Each source is tested again, against the first combination without it.
    own, rest = weights[1:], 1 - weights[1:]
    weights = solved(
        agreement((first.estimate - own * estimates) / rest, (first.error**2 - own**2 * variance) / rest**2)
    )
    kept = cells.precision * (weights > 0)
    pull = np.sum((weights - kept / kept.sum(axis=0)) * cells.estimate, axis=0)
    return weighted(cells, weights, pull**2)


class Prediction(NamedTuple):
    """What the sources say of the effect at one more site like them: a random-effects mean and its variance."""

    mean: Array
    variance: Array
    gap: Array  # the mean less the target's estimate

    @classmethod
    def of(cls, cells: Cells) -> "Prediction":
        """The variance between sources is DerSimonian and Laird's. With no source the variance is vast."""
        estimates, precision = cells.estimate[1:], cells.precision[1:]
        total = np.maximum(precision.sum(axis=0), _NONE)
        q = np.sum(precision * (estimates - np.sum(precision * estimates, axis=0) / total) ** 2, axis=0)
        freedom = np.count_nonzero(precision, axis=0) - 1
        scale = np.where(freedom > 0, total - np.sum(precision**2, axis=0) / total, np.inf)
        between = np.maximum(q - freedom, 0) / scale
        precision = precision / (1 + between * precision)
        total = np.maximum(precision.sum(axis=0), _NONE)
        mean = np.sum(precision * estimates, axis=0) / total
        return cls(mean, 1 / total + between, mean - cells.estimate[0])


def _kinds(variance: Array, gap: Array) -> tuple[Array, Array]:
    """For an ordinary variant and each exception: the sources' weight, and the log of its chance given the gap."""
    share = 1 / np.add.outer(1 + _EXCEPTIONS, variance)
    return share, np.log(_CHANCES)[:, None] + (np.log(share) - share * gap**2) / 2


def learn_spread(mean: Array, variance: Array, gap: Array) -> Array:
    """The variance of the target's effect about the sources' mean, at each of `_SIZES`, from one cell of each locus.

    Nearly all variants have no effect at any site. They would teach that the sites agree, so they are not consulted.
    """
    likelihood = np.zeros(len(_H))
    for m, v, d in zip(mean, variance, gap, strict=True):
        likelihood += np.logaddexp.reduce(_kinds(v + _H**2 + (_R * m) ** 2, d)[1])
    # Loci are found by their large effects, which cannot vouch that smaller ones differ less.
    sizes = np.maximum(_SIZES, np.median(np.abs(mean)) if len(mean) else 0)
    spreads, chances = _H**2 + np.outer(sizes, _R) ** 2, softmax(likelihood)
    return np.quantile(spreads, _CAUTION, axis=1, weights=chances, method="inverted_cdf")


def spread_at(spread: Array, mean: Array | float) -> Array:
    return np.interp(np.square(mean), _SIZES**2, spread)


def partial(cells: Cells, spread: Array) -> Borrowed:
    """The mean and standard deviation of the target's effect, given all sites."""
    said = Prediction.of(cells)
    share, chance = _kinds(said.variance + spread_at(spread, said.mean), said.gap)
    chance = softmax(chance, axis=0)
    weight = np.sum(chance * share, axis=0)
    variance = 1 - weight + said.gap**2 * np.sum(chance * (share - weight) ** 2, axis=0)
    return Borrowed(cells.estimate[0] + weight * said.gap, np.sqrt(variance))


def cauchy(p_values: Array) -> Array:
    """The Cauchy combination of each row, whose small values hold however its tests depend on each other."""
    return np.arctan2(1, np.mean(1 / np.tan(np.pi * np.minimum(p_values, 0.999)), axis=1)) / np.pi
