"""From some variants' genotypes to their effects and tests."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from fedstan.common.arrays import Array
from fedstan.genome.scoring.contrasts import together, two_sided
from fedstan.genome.scoring.null import Null
from fedstan.genome.scoring.refining import refine
from fedstan.genome.scoring.results import Block
from fedstan.genome.scoring.sums import Columns, Sums
from fedstan.genome.scoring.tails import normal_scores
from fedstan.tables.genotypes import Calls
from fedstan.tables.genotypes.file import Piece

_MOST_EXPLAINED = 0.98  # of a genotype, by the covariates: a variance inflation factor of 50
_EVIDENT = 0.01  # the p-value across taus under which a variant's effects may be large
_CURVED = (
    0.4  # z times the share of the tail that an effect moves, which is about twice one step's bias in errors
)
_EMPTIED = (
    0.75  # the share of the carriers' tail that is gone, past which the score hardly grows with the effect
)
# In a small cohort one step strays from the exact fit by chance, and refining is cheap. A rare variant is left at one
# step even there, since that has no bias under the null for many sites to share.
_SMALL_COHORT, _COMMON = 5000, 100
_CERTAIN = 1e-12  # a p-value across taus that chance does not give in any genome
_VALUES_AT_ONCE = 2**18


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
            self.related = self.columns.places[null.relatives.members]
            self.related_basis = null.basis.take(null.relatives.members, axis=1)

    def _screened(self, piece: Piece) -> tuple[Sums, Array, Array]:
        """Each variant's sums and its adjusted genotypes' sum of squares, and the variants that can be tested."""
        sums = self.columns.sums(piece.calls)
        information = sums.squares - np.square(sums.products[:, len(self.null.taus) :]).sum(axis=1)
        usable = (sums.carriers >= self.rarest.people) & (information > (1 - _MOST_EXPLAINED) * sums.squares)
        return sums, information, np.flatnonzero(usable & piece.variants.usable)

    def _explained(self, sums: Sums, rows: Array, basis: Array) -> Array:
        return sums.products[rows, len(self.null.taus) :].astype(np.float32) @ basis

    def unevenness(self, pieces: Iterable[Piece]) -> Array:
        """`Relatives.uneven`, from a sample of variants."""
        assert self.null.relatives is not None
        missed, total = np.zeros(self.null.contrasts.shape[1]), 0.0
        for piece in pieces:
            sums, information, rows = self._screened(piece)
            for own in self._parts(rows):
                values = self.columns.centred(piece.calls, own, sums.mean[own], self.related)
                missed += self.null.relatives.missed(values - self._explained(sums, own, self.related_basis))
                total += information[own].sum()
        return missed / (total or 1)

    def __call__(self, piece: Piece) -> Block:
        null, calls, taus = self.null, piece.calls, self.null.taus
        sums, information, rows = self._screened(piece)
        carriers = sums.carriers
        added, repeats = self._among_relatives(calls, rows, sums)
        spread_out = carriers[rows] - repeats >= self.rarest.clusters
        rows, added = rows[spread_out], added[spread_out]

        own, information = Sums(*(part[rows] for part in sums)), information[rows, None]
        uneven = 0 if null.relatives is None else null.relatives.uneven
        scores, inflation = own.products[:, : len(taus)], np.maximum(1 + added / information + uneven, 1)
        levels = own.levels * np.sqrt(information) / own.squares[:, None]
        standardised = scores @ null.contrasts / np.sqrt(information * inflation)
        z = normal_scores(standardised, own.tally.astype(float), levels, inflation, taus, null.contrasts)
        p_across, z = together(two_sided(z), len(taus)), z[:, : len(taus)]

        curvature = null.density * information * (own.weighted_squares / own.squares)[:, None]
        estimate, error = scores / curvature, np.sqrt(taus * (1 - taus) * information) / curvature
        chosen = _large(scores / information, own, z, p_across, taus)
        if len(self.columns.places) <= _SMALL_COHORT:
            chosen[carriers[rows] >= _COMMON] = True
        for part in self._parts(np.flatnonzero(chosen.any(axis=1))):
            genotypes = self.columns.centred(calls, rows[part], own.mean[part], self.columns.places)
            genotypes -= self._explained(own, part, null.basis)
            slopes, errors = estimate[part], error[part]
            refine(null.residuals, genotypes, taus, chosen[part], slopes, errors)
            estimate[part], error[part] = slopes, errors
        # Whoever takes estimate / error as normal must not find more evidence than the tests do.
        evidence = np.maximum(np.abs(z), np.maximum(-ndtri(p_across / 2), 2)[:, None])
        evidence[p_across < _CERTAIN] = np.inf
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

    def _parts(self, rows: Array) -> Iterator[Array]:
        size = max(16, _VALUES_AT_ONCE // len(self.males))
        return (rows[start : start + size] for start in range(0, len(rows), size))

    def _among_relatives(self, calls: Calls, rows: Array, sums: Sums) -> tuple[Array, Array]:
        """The variance that relatives add to each test, and the carriers beyond the first of each cluster."""
        added, repeats = np.zeros((len(rows), self.null.contrasts.shape[1])), np.zeros(len(rows), int)
        if (relatives := self.null.relatives) is None:
            return added, repeats
        usual = sums.levels[np.arange(len(sums.levels)), sums.tally.argmax(axis=1), None].astype(np.float32)
        doubtful = sums.carriers < self.rarest.clusters * relatives.shapes[-1][0]
        for part in self._parts(np.arange(len(rows))):
            own = rows[part]
            values = self.columns.centred(calls, own, sums.mean[own], self.related)
            if doubtful[own].any():
                repeats[part] = relatives.repeats(np.abs(values - usual[own]) > 0.5)
            values -= self._explained(sums, own, self.related_basis)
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
    """(variants, taus): where one step will not do. `slopes` is each copy's change in the share over the fit."""
    cubes = own.tally * own.levels**3 / own.squares[:, None]
    moved = np.abs(slopes) * np.abs(cubes).sum(axis=1)[:, None] / np.minimum(taus, 1 - taus)
    raised = slopes * cubes.sum(axis=1)[:, None]
    emptied = np.maximum(raised / taus, -raised / (1 - taus))
    curved = (p_across < _EVIDENT) & (np.abs(z * moved).max(axis=1, initial=0) > _CURVED)
    return curved[:, None] | (emptied > _EMPTIED)
