"""Finding each of the target's variants in a source's reply, by its position and its alleles."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from fedstan.common.arrays import Array
from fedstan.errors import FedstanError
from fedstan.genome.store import MATCHES, NAMING, Store

SAME, SWAPPED, OTHER_STRAND, ABSENT, OTHER_ALLELES, UNKNOWN_STRAND, REPEATED = range(len(MATCHES))
_COMPLEMENT = {"A": "T", "T": "A", "C": "G", "G": "C"}
_PLACE, _KEY = ["chromosome", "position"], ["chromosome", "position", "pair"]
_SURE = 0.99  # of the strand of an A/T or C/G variant, or else it is left out
_FEWEST, _MOST_AT_ODDS = 20, 0.25  # variants by which to judge a build, and the share that may disagree
_LIFT = "The genome builds seem to differ. Lift the source's genotypes over to the target's build, and scan again."


@dataclass(frozen=True)
class Alignment:
    """By the target's variant."""

    match: Array  # a position in MATCHES
    row: Array  # of the source's file, where it matched
    sign: Array  # -1 where the source counts the other allele, and 0 where it did not match

    def counts(self) -> dict[str, int]:
        return dict(zip(MATCHES, np.bincount(self.match, minlength=len(MATCHES)).tolist(), strict=True))


def _canonical(effect: str, other: str) -> tuple[tuple[str, str], bool, bool, bool]:
    """The pair that stands for these alleles; whether they are it swapped, or on the other strand; and if ambiguous."""
    forms = [((effect, other), False, False), ((other, effect), True, False)]
    ambiguous = _COMPLEMENT.get(effect) == other
    if effect in _COMPLEMENT and other in _COMPLEMENT and not ambiguous:
        forms += [((_COMPLEMENT[a], _COMPLEMENT[b]), swapped, True) for (a, b), swapped, _ in forms]
    return *min(forms), ambiguous


class Aligner:
    def __init__(self, target: Store[Any]) -> None:
        self.codes: dict[object, int] = {}
        self.target, self.site = self._variants(target), target.header.scan.site

    def _variants(self, store: Store[Any]) -> pd.DataFrame:
        """With whole numbers for chromosomes and pairs of alleles, the same at every site."""
        described = store.header.scan.described
        table = store.read([*NAMING, *["effect_allele_frequency"] * described]).to_pandas()

        def coded(items: Any) -> Array:
            return np.array([self.codes.setdefault(item, len(self.codes)) for item in items])

        at, chromosomes = pd.factorize(table["chromosome"])
        which, pairs = pd.factorize(table["effect_allele"] + " " + table["other_allele"])
        pair, *marks = zip(*(_canonical(*text.split()) for text in pairs), strict=True)
        swapped, flipped, ambiguous = np.array(marks)[:, which]
        variants = table[["position", "variant"]].assign(
            chromosome=coded(chromosomes)[at],
            pair=coded(pair)[which],
            swapped=swapped,
            flipped=flipped,
            ambiguous=ambiguous,
            frequency=table.get("effect_allele_frequency", np.nan),
            row=np.arange(len(table), dtype=np.int32),
        )
        return variants.assign(repeated=variants.duplicated(_KEY, keep=False))

    def align(self, reply: Store[Any]) -> Alignment:
        ours, theirs, site = self.target, self._variants(reply), reply.header.scan.site
        theirs = theirs[theirs["position"] > 0]  # PLINK's mark of an unknown place
        both = ours.drop(columns="variant").merge(
            theirs.drop(columns="variant").drop_duplicates(_KEY), on=_KEY, suffixes=("", "_there")
        )
        placed = ours[[*_PLACE, "row"]].merge(theirs[_PLACE].drop_duplicates())["row"].to_numpy()
        self._check_build(theirs, site, _places(ours.iloc[placed]), _places(both))

        def column(name: str) -> Array:
            return both[name].to_numpy()

        swapped, flipped = (column(name) ^ column(f"{name}_there") for name in ("swapped", "flipped"))
        ambiguous, there = column("ambiguous"), column("frequency_there")
        chance = other_strand(column("frequency"), np.where(swapped, 1 - there, there), ambiguous, flipped)
        flipped[ambiguous] = chance > 0.5
        # On the other strand an A/T variant's A is the target's T.
        swapped ^= flipped & ambiguous
        found = np.where(flipped, OTHER_STRAND, np.where(swapped, SWAPPED, SAME))
        found[np.flatnonzero(ambiguous)[np.maximum(chance, 1 - chance) < _SURE]] = UNKNOWN_STRAND
        found[column("repeated") | column("repeated_there")] = REPEATED
        match, row, sign = (
            np.full(len(ours), ABSENT, np.int8),
            np.zeros(len(ours), np.int32),
            np.zeros(len(ours), np.int8),
        )
        match[placed] = OTHER_ALLELES
        at = column("row")
        match[at], row[at], sign[at] = found, column("row_there"), np.where(swapped, -1, 1) * (found < ABSENT)
        return Alignment(match, row, sign)

    def _check_build(self, theirs: pd.DataFrame, site: str, shared: int, agreeing: int) -> None:
        """Between builds a name moves, and a position that is shared by chance has other alleles half of the time."""
        named = [
            one[["variant", *_PLACE]].drop_duplicates("variant", keep=False) for one in (self.target, theirs)
        ]
        both = named[0].merge(named[1], on="variant")
        moved = both[
            (both["position_x"] != both["position_y"]) | (both["chromosome_x"] != both["chromosome_y"])
        ]
        sites = f"{self.site!r} and {site!r}"
        if len(moved) > _MOST_AT_ODDS * max(len(both), _FEWEST):
            name, _, here, _, there = moved.iloc[0]
            raise FedstanError(
                f"Of {len(both):,} variants that {sites} name alike, {len(moved):,} lie at different places, such as "
                f"{name} at {here:,} and {there:,}. {_LIFT}"
            )
        if shared - agreeing > _MOST_AT_ODDS * max(shared, _FEWEST):
            raise FedstanError(
                f"Of {shared:,} positions that {sites} share, {shared - agreeing:,} have different alleles. {_LIFT} "
                "If they are the same, check that both files give alleles as letters."
            )
        if not agreeing:
            raise FedstanError(
                f"{sites} share no variant, by position and alleles. Check that they scanned the same chromosomes, on "
                "the same genome build."
            )


def _places(variants: pd.DataFrame) -> int:
    return int((~variants.duplicated(_PLACE)).sum())


def other_strand(ours: Array, theirs: Array, ambiguous: Array, flipped: Array) -> Array:
    """For each A/T or C/G variant, the chance that the source read the other strand, and so has frequency 1 - theirs.

    The other variants show how far frequencies differ between these sites, on the arcsine scale and with Student's
    tails, and how often strands do. That share is only a start, since a pipeline may have mended them and not these.
    """
    plain = ~ambiguous
    start = (flipped[plain].sum() + 0.01) / (plain.sum() + 0.02)
    ours, theirs = np.arcsin(np.sqrt(ours)), np.arcsin(np.sqrt(theirs))
    scale = (np.sum((ours - theirs)[plain] ** 2) + 0.1) / (plain.sum() + 1)
    as_given, reversed_ = (
        (1 + (ours - one)[ambiguous] ** 2 / (4 * scale)) ** -2.5 for one in (theirs, np.pi / 2 - theirs)
    )
    if np.isnan(scale):  # a site withholds its frequencies
        return np.full(len(as_given), start)
    share = 0.5
    for _ in range(200):  # expectation-maximisation, with the start counted as 20 variants
        chance = share * reversed_ / (share * reversed_ + (1 - share) * as_given)
        share = (chance.sum() + _FEWEST * start) / (len(chance) + _FEWEST)
    return chance
