"""How a site's rows were drawn: their weights, the clusters that they came in, and the strata of those."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fedstan.common.arrays import Array
from fedstan.common.dominance import DOMINANT
from fedstan.common.response import Response

_PLENTY = 1000  # people: more than any disclosure rule asks for
_FEW_IN_A_STRATUM = 10  # clusters: so few are a survey's sampling units, not people


@dataclass(frozen=True, eq=False)
class Sample:
    """With no fields, the rows are independent and count equally.

    A cluster none of whose rows is in use still counts in its stratum, as it does in a survey's subgroup.
    """

    weights: Array | None = None  # by row, with mean 1
    cluster: Array | None = None  # by row
    stratum: Array | None = None  # by cluster; given whenever `cluster` is
    repeats: int = 1  # how many times a cluster's total holds each of its parts
    lonely: str = (
        "fail"  # what a stratum with one cluster adds to a variance, by survey's names; by default nothing
    )
    response: Response | None = None  # if the weights make up for incomplete rows, and so were estimated

    @property
    def has_sampling_weights(self) -> bool:
        return self.weights is not None if self.response is None else self.response.sampling_weights

    @property
    def by_row(self) -> bool:
        """Whether each row's part in an error is its own, and independent of the others'."""
        return self.cluster is None and self.response is None

    @property
    def plain(self) -> bool:
        return self.weights is None and self.cluster is None

    def take(self, order: Array) -> "Sample":
        """The same rows in another order."""
        weights, cluster = (None if part is None else part[order] for part in (self.weights, self.cluster))
        response = self.response and replace(self.response, places=self.response.places[order])
        return replace(self, weights=weights, cluster=cluster, response=response)

    def weighted(self, values: Array) -> Array:
        return values if self.weights is None else values * self.weights

    def totals(self, table: Array) -> Array:
        """From a column for each row to one for each cluster."""
        if self.cluster is None or self.stratum is None:
            return table
        totals = np.empty((len(table), len(self.stratum)))
        for line, out in zip(table, totals, strict=True):
            out[:] = np.bincount(self.cluster, line, len(out))
        return totals

    def independent_parts(self, table: Array) -> Array:
        """From a column for each row to one for each independent unit. Their squares add up to the total's variance."""
        # Where a cluster holds its pairs twice, the weights are taken as known, which errs on the wide side.
        if self.response is None or self.repeats > 1:
            return self.deviations(self.totals(table))
        return self.deviations(
            replace(self, cluster=self.response.cluster).totals(self.response.parts(table))
        )

    def deviations(self, totals: Array) -> Array:
        """Clusters' totals about their stratum's mean. Their sum of squares is the variance of the grand total."""
        if self.stratum is None:
            return totals
        sizes = np.bincount(self.stratum)
        factors = np.sqrt(sizes / np.maximum(sizes - 1, 1)) / self.repeats
        if self.lonely == "average":
            factors *= np.sqrt(len(sizes) / (np.count_nonzero(sizes > 1) or 1))
        if len(sizes) == 1:
            means = totals.mean(axis=1, keepdims=True)
        else:
            means = np.array([np.bincount(self.stratum, line) / sizes for line in totals])[:, self.stratum]
            if self.lonely == "adjust":
                means[:, sizes[self.stratum] == 1] = totals.mean(axis=1, keepdims=True)
        deviations = totals - means
        deviations *= factors if len(sizes) == 1 else factors[self.stratum]
        return deviations

    def error_of_sum(self, influence: Array) -> float:
        """The standard error of a sum over rows, each of which has mean zero and holds its weight already."""
        return float(np.linalg.norm(self.independent_parts(influence[None])))

    @cached_property
    def masses(self) -> Array:
        """The weight of each cluster, or of each row if there are none."""
        if self.cluster is None or self.stratum is None:
            return np.ones(0) if self.weights is None else self.weights
        return np.bincount(self.cluster, self.weights, len(self.stratum)).astype(float)

    @cached_property
    def units(self) -> int:
        """The clusters in use, or the weighted rows."""
        return int(np.count_nonzero(self.masses))

    @cached_property
    def strata(self) -> int:
        return 1 if self.stratum is None else int(np.count_nonzero(np.bincount(self.stratum, self.masses)))

    @cached_property
    def freedom(self) -> float:
        """The degrees of freedom of a variance: clusters less strata, and fewer as their weights are uneven."""
        if self.plain:
            return math.inf
        evenness = self.masses.sum() ** 2 / (self.masses @ self.masses) / self.units
        return float(f"{(self.units - self.strata) * evenness:.3g}")

    @cached_property
    def person(self) -> Array | None:
        """Each row's person, or None if each row is one. A cluster may be one person, seen many times."""
        survey = (
            self.cluster is not None and self.strata > 1 and self.units <= _FEW_IN_A_STRATUM * self.strata
        )
        return None if survey else self.cluster

    def people(self, member: Array) -> int:
        """How many people these rows stand for, at least. One who holds nearly all of their weight counts alone."""
        if self.plain:
            return int(np.count_nonzero(member))
        held = self.weighted(member)
        if (at_least := held.sum() / self.masses.max()) >= _PLENTY:
            return int(at_least)
        held = held if self.person is None else np.bincount(self.person, held)
        alone = self.weights is not None and held.max() > DOMINANT * held.sum()
        return 1 if alone else int(np.count_nonzero(held))


INDEPENDENT = Sample()
