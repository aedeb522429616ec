"""What every kind of genotype file gives: its people, and its variants a stretch at a time."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, fields
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fedstan.common.arrays import Array
from fedstan.errors import FedstanError
from fedstan.tables.genotypes.calls import Calls, settle_males
from fedstan.tables.readers import reading_errors

BYTES_AT_ONCE = 2**26
_CHROMOSOMES = {"23": "X", "24": "Y", "26": "MT", "M": "MT"} | dict.fromkeys(
    ("25", "XY", "PAR1", "PAR2"), "X"
)


@dataclass(frozen=True, eq=False)
class People:
    ids: list[str]
    families: list[str]  # "0" where the file has none
    male: Array

    @classmethod
    def of(cls, ids: list[str], families: list[str] | None, sexes: Sequence[str] | None) -> "People":
        male = [code in ("1", "M", "m", "male") for code in sexes] if sexes else [False] * len(ids)
        return cls(ids, families or ["0"] * len(ids), np.array(male, bool))


class Span(NamedTuple):
    """Consecutive variants of one file."""

    start: int
    stop: int
    offset: int  # of the first one's record, in the file that lists them


def chromosome_name(code: str) -> str:
    """One spelling for "chr1", "01" and "1", and for PLINK's codes of the sex chromosomes."""
    bare = code.upper().removeprefix("CHR")
    bare = str(int(bare)) if bare.isdecimal() else bare
    return _CHROMOSOMES.get(bare, bare)


@dataclass(frozen=True, eq=False)
class Variants:
    """A variant with several alternative alleles has them all in `effect_allele`, with commas between."""

    chromosome: Array
    position: Array
    variant: Array
    effect_allele: Array
    other_allele: Array

    @classmethod
    def of(
        cls,
        chromosome: Sequence[str],
        position: Sequence[Any],
        variant: Sequence[str],
        effect: Sequence[str],
        other: Sequence[str],
    ) -> "Variants":
        names = {code: chromosome_name(code) for code in set(chromosome)}
        return cls(
            np.array([names[code] for code in chromosome], object),
            np.array(list(map(int, position)), np.int64),
            np.array(variant, object),
            np.array(list(map(str.upper, effect)), object),
            np.array(list(map(str.upper, other)), object),
        )

    def __len__(self) -> int:
        return len(self.position)

    def take(self, rows: Array | slice) -> "Variants":
        return Variants(*(getattr(self, field.name)[rows] for field in fields(Variants)))

    @property
    def usable(self) -> Array:
        """Those with two alleles, less any that PLINK would leave out for a negative position."""
        return np.array(["," not in allele for allele in self.effect_allele], bool) & (self.position >= 0)


class Piece(NamedTuple):
    """As many variants of one chromosome as fit in memory with ease."""

    variants: Variants
    calls: Calls
    haploid: Array  # by variant: whether males have one copy, which `calls` counts twice


class GenotypeFile(ABC):
    """It holds no list of variants, so it is small and can travel to a worker."""

    people_file: Path

    def __init__(self, path: Path) -> None:
        self.path, self.title = path, repr(path.name)
        self.male: Array = np.zeros(0, bool)  # by person, once the file's people have been read

    @abstractmethod
    def people(self) -> People: ...

    @abstractmethod
    def _spans(self, size: int) -> list[Span]:
        """Divide the variants, and check that the file holds them all."""

    @abstractmethod
    def find(self, names: Collection[str]) -> list[Span]:
        """A span for each variant that has one of these names."""

    @abstractmethod
    def variants(self, span: Span) -> Variants: ...

    @abstractmethod
    def _calls(self, span: Span, sizes: Sequence[int]) -> Iterator[Calls]:
        """The span's genotypes, in consecutive parts of these sizes."""

    @property
    def _bytes_for_a_person(self) -> float:
        return 4

    @property
    def files(self) -> list[Path]:
        return [self.path]

    def blocks(self, size: int) -> list[Span]:
        with reading_errors(self.title):
            if spans := self._spans(size):
                return spans
        raise FedstanError(f"{self.title} holds no variant. Check the filter that made it.")

    def read(self, span: Span) -> Iterator[Piece]:
        with reading_errors(self.title):
            variants = self.variants(span)
            most = max(1, int(BYTES_AT_ONCE / self._bytes_for_a_person / len(self.male)))
            changes = np.flatnonzero(variants.chromosome[1:] != variants.chromosome[:-1]) + 1
            edges = [0]
            for start, stop in pairwise([0, *changes.tolist(), len(variants)]):
                parts = -(-(stop - start) // most)
                edges += [start + (stop - start) * (part + 1) // parts for part in range(parts)]
            for (start, stop), calls in zip(
                pairwise(edges), self._calls(span, np.diff(edges).tolist()), strict=True
            ):
                on_x = variants.chromosome[start] == "X"
                haploid = settle_males(calls, self.male) if on_x else np.zeros(stop - start, bool)
                yield Piece(variants.take(slice(start, stop)), calls, haploid)


def beside(path: Path, suffix: str) -> Path:
    other = path.with_suffix(suffix)
    if other.is_file():
        return other
    if path.with_suffix(f"{suffix}.zst").is_file():
        raise FedstanError(
            f"{other.name + '.zst'!r} is compressed, so it cannot be read in parts. Run: plink2 --zst-decompress "
            f"{other.name}.zst {other.name}"
        )
    raise FedstanError(f"{path.name!r} needs {other.name!r} in the same folder, and it is not there.")
