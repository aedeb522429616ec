"""From some variants' genotypes to their effects and tests."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from fedstan.common.arrays import Array
from fedstan.genome.scoring.contrasts import together, two_sided
from fedstan.genome.scoring.null import Null
from fedstan.genome.scoring.refining import refined
from fedstan.genome.scoring.results import Block
from fedstan.genome.scoring.sums import Columns, Sums
from fedstan.genome.scoring.tails import normal_scores
from fedstan.tables.genotypes import Calls
from fedstan.tables.genotypes.file import Piece

_MOST_EXPLAINED = (
    0.98  # of a genotype's variance by the covariates: a variance inflation of 50, which is PLINK's limit
)
_EVIDENT = 0.01  # the p-value across taus under which a variant's effects may be large
_CURVED = (
    0.4  # z times the share of the tail that an effect moves, which is about twice one step's bias in errors
)
_EMPTIED = (
    0.75  # the share of the carriers' tail that is gone, past which the score hardly grows with the effect
)
_VALUES_AT_ONCE = 2**20


@dataclass(frozen=True)
class Rarest:
    """The fewest people, and clusters, whose genotype is not the commonest."""

    people: int
    clusters: int


class Scorer:
    """A fit without any variant, laid out for one list of genotyped people."""

    def __init__(self, null: Null, places: Array, male: Array, rarest: Rarest) -> None:
        self.null, self.rarest = null, rarest
        self.columns = Columns([*null.scores, *null.basis], null.closeness, places, len(male))
        self.males = male & self.columns.used
        if null.relatives is not None:
            self.related_basis = null.basis.take(null.relatives.members, axis=1)

    def __call__(self, piece: Piece) -> Block:
        null, calls, taus = self.null, piece.calls, self.null.taus
        sums = self.columns.sums(calls)
        information = sums.squares - np.square(sums.products[:, len(taus) :]).sum(axis=1)
        carriers = sums.tally.sum(axis=1) - sums.tally.max(axis=1)
        usable = (carriers >= self.rarest.people) & (information > (1 - _MOST_EXPLAINED) * sums.squares)
        rows = np.flatnonzero(usable & piece.variants.biallelic)
        added, repeats = self._among_relatives(calls, rows, sums)
        spread_out = carriers[rows] - repeats >= self.rarest.clusters
        rows, added = rows[spread_out], added[spread_out]

        own, information = Sums(*(part[rows] for part in sums)), information[rows, None]
        scores, inflation = own.products[:, : len(taus)], np.maximum(1 + added / information, 1)
        levels = own.levels * np.sqrt(information) / own.squares[:, None]
        standardised = scores @ null.contrasts / np.sqrt(information * inflation)
        z = normal_scores(standardised, own.tally.astype(float), levels, inflation, taus, null.contrasts)
        p_across, z = together(two_sided(z), len(taus)), z[:, : len(taus)]

        curvature = null.density * information * (own.weighted_squares / own.squares)[:, None]
        estimate, error = scores / curvature, np.sqrt(taus * (1 - taus) * information) / curvature
        large = _large(scores / information, own, z, p_across, taus)
        for at in np.flatnonzero(large.any(axis=1)):
            genotype = calls.counts(rows[at : at + 1], own.mean[at])[0].take(self.columns.places)
            genotype -= own.products[at, len(taus) :].astype(np.float32) @ null.basis
            for t in np.flatnonzero(large[at]):
                estimate[at, t], error[at, t] = refined(
                    null.residuals[t], genotype, taus[t], estimate[at, t], error[at, t]
                )
        # Whoever takes estimate / error as normal must not find more evidence than the tests do.
        evidence = np.maximum(np.abs(z), np.maximum(-ndtri(p_across / 2), 2)[:, None])
        evidence[p_across < 1e-299] = np.inf
        error = np.maximum(error * np.sqrt(inflation[:, : len(taus)]), np.abs(estimate) / evidence)
        return Block(
            **vars(piece.variants.take(rows)),
            n=own.tally.sum(axis=1),
            frequency=self._frequency(piece, rows, own),
            carriers=carriers[rows],
            information=information[:, 0],
            estimate=estimate,
            std_error=error,
            z=z,
            p_across=p_across,
        )

    def _parts(self, count: int) -> Iterator[slice]:
        size = max(1, _VALUES_AT_ONCE // len(self.males))
        return (slice(start, start + size) for start in range(0, count, size))

    def _among_relatives(self, calls: Calls, rows: Array, sums: Sums) -> tuple[Array, Array]:
        """The variance that relatives add to each test, and the carriers beyond the first of each cluster."""
        added, repeats = np.zeros((len(rows), self.null.contrasts.shape[1])), np.zeros(len(rows), int)
        if (relatives := self.null.relatives) is None:
            return added, repeats
        places = self.columns.places[relatives.members]
        mean, usual = sums.mean.astype(np.float32), sums.tally.argmax(axis=1).astype(np.float32)
        carriers = sums.tally.sum(axis=1) - sums.tally.max(axis=1)
        doubtful = carriers < self.rarest.clusters * relatives.shapes[-1][0]
        for part in self._parts(len(rows)):
            own = rows[part]
            values = calls.counts(own).take(places, axis=1)
            if doubtful[own].any():
                repeats[part] = relatives.repeats(np.abs(values - usual[own, None]) > 0.5)
            values -= mean[own, None]
            values[np.isnan(values)] = 0
            values -= sums.products[own, len(self.null.taus) :].astype(np.float32) @ self.related_basis
            added[part] = relatives.added(values)
        return added, repeats

    def _frequency(self, piece: Piece, rows: Array, own: Sums) -> Array:
        """A male's one copy is coded as two, but is counted once."""
        alleles = 2.0 * own.tally.sum(axis=1)
        copies, haploid = own.mean * alleles / 2, piece.haploid[rows]
        if haploid.any():
            males, total = piece.calls.totals(self.males)
            copies, alleles = copies - haploid * total[rows] / 2, alleles - haploid * males[rows]
        return copies / alleles


def _large(slopes: Array, own: Sums, z: Array, p_across: Array, taus: Array) -> Array:
    """(variants, taus): where one step will not do. `slopes` is the change in the share under the fit, for each copy."""
    cubes = own.tally * own.levels**3 / own.squares[:, None]
    moved = np.abs(slopes) * np.abs(cubes).sum(axis=1)[:, None] / np.minimum(taus, 1 - taus)
    raised = slopes * cubes.sum(axis=1)[:, None]
    emptied = np.maximum(raised / taus, -raised / (1 - taus))
    curved = (p_across < _EVIDENT) & (np.abs(z * moved).max(axis=1, initial=0) > _CURVED)
    return curved[:, None] | (emptied > _EMPTIED)
