"""A table's genotype files: their people matched to its rows, and their variants as columns."""

import filecmp
import os
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from fedstan.common.arrays import Array
from fedstan.errors import FedstanError
from fedstan.notice import Notice
from fedstan.tables.columns import Column, listing
from fedstan.tables.genotypes.bgen import Bgen
from fedstan.tables.genotypes.file import GenotypeFile, People, Span
from fedstan.tables.genotypes.plink import Bed, Pgen
from fedstan.tables.readers import reading_errors

_KINDS: dict[str, Callable[[Path], GenotypeFile]] = {".bed": Bed, ".pgen": Pgen, ".bgen": Bgen}
_OTHER_STRAND = str.maketrans("ACGT", "TGCA")
# From the table's IDs, a file's IDs and its title, to each row's place in that file, or -1.
Match = Callable[[Array, Sequence[str], str], Array]
_Record = tuple[int, Span, str, str]  # a variant's file, its place there, its effect allele and the other


def _open(source: str | os.PathLike[str]) -> GenotypeFile:
    path = Path(os.path.abspath(os.path.expanduser(source)))
    if path.suffix.lower() not in _KINDS:
        whole = [path.name + suffix for suffix in _KINDS if Path(f"{path}{suffix}").is_file()]
        raise FedstanError(
            Notice("{genotypes:option} takes .bed, .pgen and .bgen files, not {name!r}. ", name=path.name)
            + (f"Did you mean {whole[0]!r}?" if whole else "plink2 converts other formats.")
        )
    if not path.is_file():
        raise FedstanError(f"The genotype file {str(source)!r} does not exist. Check the path.")
    with reading_errors(repr(path.name)):
        return _KINDS[path.suffix.lower()](path)


def _places(ids: Array, people: People, title: str, match: Match) -> Array:
    listed = set(people.ids)
    if len(listed) == len(ids) and ids.tolist() == people.ids:
        return np.arange(len(ids))
    known = set(ids) - {None}
    if len(listed) < len(people.ids):
        names, counts = np.unique(people.ids, return_counts=True)
        if repeated := sorted(known.intersection(names[counts > 1].tolist())):
            raise FedstanError(
                f"{title} has duplicate IDs: {listing(repeated, 3)}. People are matched by IID alone, so give each "
                "their own."
            )
    places = match(ids, people.ids, title)
    if 2 * (shared := len(listed & known)) < min(len(listed), len(known)):
        raise FedstanError(
            Notice(
                "Only {shared:,} IDs are among both the {listed:,} of {title} (which also has {theirs}) and the "
                "table's {known:,} (which also has {ours}). Check {id:option}. If the overlap is right, keep only "
                "those people in the table.",
                shared=shared,
                listed=len(listed),
                title=title,
                theirs=listing(sorted(listed - known), 2),
                known=len(known),
                ours=listing(sorted(known - listed), 2),
            )
        )
    return places


@dataclass(frozen=True, eq=False)
class Genotypes:
    """Files that list the same people share one array of places."""

    files: tuple[GenotypeFile, ...]
    lists: tuple[int, ...]  # by file: which row of `places` is its own
    places: Array  # (lists of people, rows of the table): each row's place in the list, or -1

    @classmethod
    def matched(cls, sources: Sequence[str | os.PathLike[str]], ids: Array, match: Match) -> "Genotypes":
        files, lists, places = tuple(map(_open, sources)), list[int](), list[Array]()
        for at, file in enumerate(files):
            if any(file.path.samefile(earlier.path) for earlier in files[:at]):
                raise FedstanError(
                    Notice("{genotypes:option} names {title} twice. Remove one.", title=file.title)
                )
            if at and filecmp.cmp(file.people_file, files[at - 1].people_file, shallow=False):
                file.male = files[at - 1].male
            else:
                with reading_errors(title := repr(file.people_file.name)):
                    people = file.people()
                file.male = people.male
                places.append(_places(ids, people, title, match))
            lists.append(len(places) - 1)
        return cls(files, tuple(lists), np.array(places))

    @property
    def unmatched(self) -> Array:
        return self.places.min(axis=0) < 0

    def take(self, rows: Array) -> "Genotypes":
        return replace(self, places=self.places[:, rows])

    def columns(self, names: Collection[str]) -> dict[str, Column | str]:
        """For each name that is a variant's, with or without an allele: the counts, or why they cannot be had."""
        wanted = {*names, *(name.rpartition("_")[0] for name in names)} - {""}
        found: dict[str, list[_Record]] = {}
        for at, file in enumerate(self.files if wanted else ()):
            with reading_errors(file.title):
                for span in file.find(wanted):
                    one = file.variants(span)
                    record = (at, span, one.effect_allele[0], one.other_allele[0])
                    found.setdefault(one.variant[0], []).append(record)
        columns: dict[str, Column | str] = {}
        for name in names:
            variant, _, allele = name.rpartition("_")
            if name in found:
                _, _, effect, other = found[name][0]
                columns[name] = f"Name the allele of {name} to count, as {name}_{effect} or {name}_{other}."
            elif variant in found:
                columns[name] = self._column(variant, allele, found[variant])
        return columns

    def _column(self, variant: str, allele: str, records: list[_Record]) -> Column | str:
        title = self.files[records[0][0]].title
        if any("," in effect for _, _, effect, _ in records):
            return (
                f"{variant} has more than two alleles in {title}. Split it first, as bcftools norm -m- does."
            )
        holding = [record for record in records if allele.upper() in record[2:]]
        if len(holding) > 1:
            return (
                f"{len(holding)} variants in the genotype files are named {variant} and have the allele {allele}. "
                "Give each its own name, as plink2 --set-all-var-ids does."
            )
        if not holding:
            alleles, mirrored = records[0][2:], allele.upper().translate(_OTHER_STRAND)[::-1]
            both = " and ".join(alleles)
            said = f"The model counts allele {allele} of {variant}, but in {title} its alleles are {both}. "
            if mirrored not in alleles:
                return said + "Check that it is the same variant."
            rename = {f"{variant}_{mirrored}": f"{variant}_{allele}"}
            return said + Notice("If the file reads the other strand, pass {rename:option}.", rename=rename)
        at, span, effect, _ = holding[0]
        (piece,) = self.files[at].read(span)
        counts = np.append(piece.calls.counts(0).astype(float), np.nan)[self.places[self.lists[at]]]
        return Column(values=counts if allele.upper() == effect else 2 - counts)
