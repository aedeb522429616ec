"""What relatives add to a score's variance.

Summing each cluster's own squared score would fail for a rare variant, whose few carriers may all lie on one side of
a tail's fit. So the scores' mean correlation within clusters is measured once, and the genotypes' for each variant.
That misses a part where some members are closer than others, as in a pedigree. It is the same for every variant, and
is found by summing the clusters' squared scores over a sample of variants.
"""

from dataclasses import dataclass

import numpy as np

from fedstan.common.arrays import Array

_POOLED = 500  # neighbouring sizes share a correlation until it rests on this many clusters


@dataclass(frozen=True, eq=False)
class Relatives:
    members: Array  # the people who have a relative: by size of cluster, then place in it, then cluster
    shapes: list[tuple[int, int]]  # each size, and how many clusters have it
    scores: Array  # (tests, members)
    correlation: Array  # (sizes, tests)
    uneven: Array | float = 0.0  # by test: the part that the correlations miss, as a share of the variance

    @classmethod
    def of(cls, cluster: Array, scores: Array) -> "Relatives":
        """`scores` is (tests, people), each with a variance of 1."""
        sizes = np.bincount(cluster)[cluster]
        order = np.lexsort((cluster, sizes))
        tables = [order[sizes[order] == size].reshape(-1, size).T for size in np.unique(sizes[sizes > 1])]
        shapes, members = (
            [table.shape for table in tables],
            np.concatenate([table.ravel() for table in tables]),
        )
        size, count = np.array(shapes).T
        products, pairs = _products(scores[:, members], shapes).T, size * (size - 1) * count
        correlation, first = np.empty(products.shape), 0
        for stop in range(1, len(shapes) + 1):
            if stop == len(shapes) or min(count[first:stop].sum(), count[stop:].sum()) >= _POOLED:
                correlation[first:stop] = products[first:stop].sum(axis=0) / pairs[first:stop].sum()
                first = stop
        return cls(members, shapes, scores.take(members, axis=1).astype(np.float32), correlation)

    def added(self, adjusted: Array) -> Array:
        """(variants, tests): the variance that they add, from their (variants, members) adjusted genotypes."""
        return _products(adjusted, self.shapes) @ self.correlation

    def missed(self, adjusted: Array) -> Array:
        """By test, over all these variants: what their clusters' own scores add, less what `added` gives."""
        own = [_products(adjusted * scores, self.shapes).sum() for scores in self.scores]
        return own - self.added(adjusted).sum(axis=0)

    def repeats(self, carrying: Array) -> Array:
        """By variant, the carriers beyond the first of each cluster."""
        parts = _by_size(carrying, self.shapes)
        return np.count_nonzero(carrying, axis=1) - sum(
            np.count_nonzero(one.any(axis=1), axis=1) for one in parts
        )


def _by_size(values: Array, shapes: list[tuple[int, int]]) -> list[Array]:
    parts = np.split(values, np.cumsum([size * count for size, count in shapes])[:-1], axis=1)
    return [part.reshape(len(values), *shape) for part, shape in zip(parts, shapes, strict=True)]


def _products(values: Array, shapes: list[tuple[int, int]]) -> Array:
    """(rows, sizes): the sum of the products of two different members of a cluster."""
    products = np.empty((len(values), len(shapes)))
    for out, part in zip(products.T, _by_size(values, shapes), strict=True):
        totals, flat = part.sum(axis=1), part.reshape(len(values), -1)
        out[:] = np.vecdot(totals, totals) - np.vecdot(flat, flat)
    return products
