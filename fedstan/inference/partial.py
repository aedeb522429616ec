"""Partial pooling in the broadcast's coordinates: the sites as the hierarchical model takes them, and its result."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from fedstan.approximation.quadratic import Quadratic, symmetric, upper_root
from fedstan.common.arrays import Array
from fedstan.inference import earlier_pooling
from fedstan.inference.combination import Combination, Evidence, dissimilarity
from fedstan.inference.pooling import PRIOR_SCALE, Posterior, Sites, pool

# A small site's sandwich errs wide, on purpose. Among many sites the excess would hide a real spread of that size.
_OF_THE_SANDWICH = 0.85
_PLAINLY_UNLIKE = (
    1e-6  # a p-value. The chart stretches such a source's errors, so they are no guide to the target's
)


@dataclass(frozen=True)
class Pooled:
    combination: Combination
    means: Array  # (draws, d) and
    covariances: Array  # (draws, d, d): the target's coordinates are an equal mixture of these normals
    between: Array  # (draws, d, d): their covariance between sites
    same_kind: Array | None  # each source's probability of being of the target's kind


def partially(
    target: Quadratic, sources: Sequence[Evidence], steps: Array, scale: float | None, kinds: bool
) -> Pooled:
    """`steps` holds each coefficient's change for a step in each shared coordinate, shape (terms, q).

    Without `kinds`, the model is that of the fits which earlier releases saved.
    """
    d, q = len(target.score), steps.shape[1]
    # Upper triangular: the last q columns carry the shared coordinates, with the others by regression on them.
    root = upper_root(target.covariance)
    sites = hierarchy(target, sources, steps, scale)
    # In an order of their own, so that no name can change a digit.
    order = np.append(0, 1 + np.argsort(np.linalg.norm(sites.estimates[1:], axis=1), kind="stable"))
    found = _pool_once(
        pool if kinds else earlier_pooling.pool,
        _Key(replace(sites, estimates=sites.estimates[order], covariances=sites.covariances[order])),
    )
    back, shared, own = (
        np.argsort(order, kind="stable")[1:],
        root[:, -q:],
        root[:, : d - q] @ root[:, : d - q].T,
    )
    weights = shared @ found.weights[back] @ np.linalg.inv(root[-q:, -q:])
    means = found.means @ shared.T
    combination = Combination(
        means.mean(axis=0), symmetric(shared @ found.covariance @ shared.T + own), weights
    )
    covariances = shared @ found.covariances @ shared.T + own
    same_kind = None if found.same_kind is None else found.same_kind[back]
    return Pooled(combination, means, covariances, shared @ found.between @ shared.T, same_kind)


def hierarchy(target: Quadratic, sources: Sequence[Evidence], steps: Array, scale: float | None) -> Sites:
    """Whitened by the target's covariance, with the target first."""
    q = steps.shape[1]
    root = upper_root(target.covariance)[-q:, -q:]
    white = np.linalg.inv(root)
    estimates = np.array([np.zeros(q), *(white @ source.estimate for source in sources)])
    own = Evidence.of(target, len(target.score) - q)
    covariances = _steadied(
        [(white @ s.covariance @ white.T, s.expected) for s in (own, *sources) if s], white
    )
    covariances[1:] *= _OF_THE_SANDWICH
    # The whitened axes nearest to the terms' own, whatever their units and order.
    moves = steps @ root
    moves = moves[moves.any(axis=1)]
    left, _, right = np.linalg.svd(moves / np.linalg.norm(moves, axis=1, keepdims=True), full_matrices=False)
    return Sites(estimates, covariances, (left @ right).T, scale or PRIOR_SCALE, np.sqrt(target.n))


def _steadied(sites: Sequence[tuple[Array, Array | None]], white: Array) -> Array:
    """Each source's expected covariance, times what the sandwich is of it on average over the sites.

    A source's own sandwich moves with its error, so pooling by it would favour those that erred one way.
    """
    roots, ratio = _mean_ratio(sites, white)
    steady = {at: root @ ratio @ root for at, root in roots.items() if at}
    return np.array([symmetric(steady.get(at, actual)) for at, (actual, _) in enumerate(sites)])


def _mean_ratio(sites: Sequence[tuple[Array, Array | None]], white: Array) -> tuple[dict[int, Array], Array]:
    """The root of each expected covariance that there is, and the mean ratio of the sandwiches to those."""
    roots, ratios = {}, []
    for at, (actual, expected) in enumerate(sites):
        if expected is not None:
            values, axes = np.linalg.eigh(white @ expected @ white.T)
            roots[at], inverse = axes * np.sqrt(values) @ axes.T, axes / np.sqrt(values) @ axes.T
            ratios.append(inverse @ actual @ inverse)
    return roots, np.sum(ratios, axis=0) / max(len(ratios), 1)


def with_steady_floor(target: Quadratic, sources: Sequence[Evidence], q: int) -> Quadratic:
    """The target, whose variance is in no direction under what the sandwiches of similar sites suggest.

    A rank model's sandwich is often too small just when the estimate is far off, which would set the target apart.
    """
    own, root = Evidence.of(target, len(target.score) - q), upper_root(target.covariance)
    if own is None or own.expected is None:
        return target
    white = np.linalg.inv(root[-q:, -q:])
    similar = [own, *(one for one in sources if one.p_value(dissimilarity(target, one)) > _PLAINLY_UNLIKE)]
    roots, ratio = _mean_ratio([(white @ one.covariance @ white.T, one.expected) for one in similar], white)
    values, axes = np.linalg.eigh(roots[0] @ ratio @ roots[0])
    added = root[:, -q:] @ axes * np.sqrt(np.maximum(values - 1, 0))
    raised = target.restated(np.zeros(len(root)), target.covariance + added @ added.T)
    return replace(raised, information=target.information)


class _Key:
    """Sites that compare by value: a fit is pooled when it is made, and again when it is shown."""

    def __init__(self, sites: Sites) -> None:
        self.sites, self.raw = sites, b"".join(np.asarray(part).tobytes() for part in vars(sites).values())

    def __hash__(self) -> int:
        return hash(self.raw)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Key) and self.raw == other.raw


@lru_cache(maxsize=2)
def _pool_once(model: Callable[[Sites], Posterior], key: _Key) -> Posterior:
    return model(key.sites)
