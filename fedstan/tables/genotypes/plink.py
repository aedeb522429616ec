"""PLINK's binary files. A .bed is read as it lies, since the scan works on its 2-bit codes; pgenlib reads a .pgen."""

import re
from abc import abstractmethod
from collections.abc import Collection, Iterator, Sequence
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from fedstan.common.arrays import Array
from fedstan.errors import FedstanError
from fedstan.tables.genotypes.calls import CODES_OF_BYTE, Calls, Dosages, HardCalls, padded
from fedstan.tables.genotypes.file import GenotypeFile, People, Span, Variants, beside
from fedstan.tables.readers import library

_MAGIC, _BY_VARIANT = b"\x6c\x1b", b"\x01"
_FAM, _BIM = ["FID", "IID", "PAT", "MAT", "SEX", "PHENO"], ["CHROM", "ID", "CM", "POS", "ALT", "REF"]
_TEXT_AT_ONCE = 2**22
_SEARCHED = 20  # so many names are quicker to search for than the lines are to split
# From a byte of four counts, in which 3 is missing, to a byte of the .bed format's codes.
_AS_BED = (np.array([3, 2, 0, 1])[CODES_OF_BYTE] @ 4 ** np.arange(4)).astype(np.uint8)


def _header(path: Path, otherwise: list[str]) -> tuple[list[str], int]:
    """The names of the columns, and the offset of the first record."""
    names, offset = otherwise, 0
    with path.open("rb") as file:
        while (line := file.readline()).startswith(b"#"):
            names, offset = names if line.startswith(b"##") else line[1:].decode().split(), file.tell()
    return names, offset


def _columns(path: Path, text: bytes, names: list[str], first_line: int) -> dict[str, list[str]]:
    if not text.strip():
        raise FedstanError(f"{path.name!r} is empty. Copy the set again.")
    cells, lines = text.decode().split(), text.rstrip().split(b"\n")
    if len(cells) != len(names) * len(lines):
        rows = [line.decode().split() for line in lines]
        for at, row in enumerate(rows):
            if len(row) < len(names):
                raise FedstanError(
                    f"Record {first_line + at + 1:,} of {path.name!r} has {len(row)} fields, not {len(names)}. The "
                    "file is cut short or damaged: copy it again."
                )
        cells = [cell for row in rows for cell in row[: len(names)]]
    return {name: cells[at :: len(names)] for at, name in enumerate(names)}


class _Plink(GenotypeFile):
    def __init__(self, path: Path, people_suffix: str, variants_suffix: str) -> None:
        super().__init__(path)
        self.people_file, self.variants_file = beside(path, people_suffix), beside(path, variants_suffix)
        names, self._first = _header(self.variants_file, _BIM)
        needed = ("CHROM", "POS", "ID", "REF", "ALT")
        if lacking := [name for name in needed if name not in names]:
            raise FedstanError(
                f"{self.variants_file.name!r} has no column {lacking[0]}. Make it again with plink2."
            )
        self._names = names[: 1 + max(map(names.index, needed))]

    @abstractmethod
    def _check(self, count: int) -> None:
        """That the genotypes are those of `count` variants and of the file's people."""

    @property
    def files(self) -> list[Path]:
        return [self.path, self.variants_file]

    def people(self) -> People:
        names, offset = _header(self.people_file, _FAM)
        if "IID" not in names:
            raise FedstanError(f"{self.people_file.name!r} has no column IID. Make it again with plink2.")
        columns = _columns(self.people_file, self.people_file.read_bytes()[offset:], names, 0)
        return People.of(columns["IID"], columns.get("FID"), columns.get("SEX"))

    def _stretches(self) -> Iterator[tuple[bytes, int, int, Array]]:
        """Whole lines of the list of variants: their text, its offset, the first one's number and each one's start."""
        count, offset = 0, self._first
        with self.variants_file.open("rb") as file:
            file.seek(offset)
            while text := file.read(_TEXT_AT_ONCE) + file.readline():
                if lines := text.rstrip():
                    starts = np.append(0, np.flatnonzero(np.frombuffer(lines, np.uint8) == ord("\n")) + 1)
                    yield lines, offset, count, starts
                    count += len(starts)
                offset += len(text)
        self._check(count)

    def _spans(self, size: int) -> list[Span]:
        offsets, count = [], 0
        for _, offset, first, starts in self._stretches():
            offsets += (offset + starts[-first % size :: size]).tolist()
            count = first + len(starts)
        return [Span(at * size, min(count, (at + 1) * size), offset) for at, offset in enumerate(offsets)]

    def find(self, names: Collection[str]) -> list[Span]:
        wanted, column, found = {name.encode() for name in names}, self._names.index("ID"), []
        for text, offset, first, starts in self._stretches():
            if len(wanted) > _SEARCHED or any(name in text for name in wanted):
                for at, line in enumerate(text.split(b"\n")):
                    if not wanted.isdisjoint(line.split(None, column + 1)[column : column + 1]):
                        found.append(Span(first + at, first + at + 1, offset + int(starts[at])))
        return found

    def variants(self, span: Span) -> Variants:
        with self.variants_file.open("rb") as file:
            file.seek(span.offset)
            text = b"".join(islice(file, span.stop - span.start))
        columns = _columns(self.variants_file, text, self._names, span.start)
        try:
            return Variants.of(*(columns[name] for name in ("CHROM", "POS", "ID", "ALT", "REF")))
        except ValueError as error:
            raise FedstanError(
                f"A position in {self.variants_file.name!r} is not a whole number ({error}). Make it again with plink2."
            ) from None

    def _mismatch(self, held: int, listed: int, what: str, listing: Path) -> FedstanError:
        return FedstanError(
            f"{self.title} holds {held:,} {what}, but {listing.name!r} lists {listed:,}. One of them is cut short, or "
            "they are not from the same set. Copy the set again, and filter it only with PLINK."
        )


class Bed(_Plink):
    def __init__(self, path: Path) -> None:
        super().__init__(path, ".fam", ".bim")

    @property
    def _bytes_for_a_person(self) -> float:
        return 0.25

    @property
    def _width(self) -> int:
        return -(-len(self.male) // 4)

    def _check(self, count: int) -> None:
        with self.path.open("rb") as file:
            if file.read(3) != _MAGIC + _BY_VARIANT:
                raise FedstanError(
                    f"{self.title} does not start as PLINK's .bed files do. If it is a very old one, convert it with "
                    "plink2 --make-bed."
                )
        size = self.path.stat().st_size - 3
        if size == count * self._width:
            return
        if size % self._width == 0:
            raise self._mismatch(size // self._width, count, "variants", self.variants_file)
        if count and size % count == 0:
            raise FedstanError(
                f"{self.title} holds about {4 * size // count:,} people, but {self.people_file.name!r} lists "
                f"{len(self.male):,}. Copy the set again, and filter it only with PLINK."
            )
        raise FedstanError(
            f"{self.title} is {'cut short' if size < count * self._width else 'too long'}: it has {size + 3:,} bytes, "
            f"and the {count:,} variants and {len(self.male):,} people listed beside it need "
            f"{count * self._width + 3:,}. Copy the set again."
        )

    def _calls(self, span: Span, sizes: Sequence[int]) -> Iterator[Calls]:
        width = self._width
        with self.path.open("rb") as file:
            file.seek(3 + span.start * width)
            for size in sizes:
                calls = HardCalls.empty(size, len(self.male))
                if sum(map(file.readinto, calls.codes[:, :width])) < size * width:
                    raise FedstanError(f"{self.title} was cut short while it was being read. Copy it again.")
                yield calls


class Pgen(_Plink):
    def __init__(self, path: Path) -> None:
        super().__init__(path, ".psam", ".pvar")
        with path.open("rb") as file:
            self._head = file.read(12)
        if len(self._head) < 12 or self._head[:2] != _MAGIC or self._head[2:3] == _BY_VARIANT:
            raise FedstanError(
                f"{self.title} does not start as a .pgen file does. Make it with plink2 --make-pgen."
            )
        # Records of fixed width, or with types of four bits, have no room for a dosage.
        self._hard = self._head[2] == 0x02 or (self._head[2] == 0x10 and self._head[11] & 15 < 4)
        self._alleles: Array | None = None

    @property
    def _bytes_for_a_person(self) -> float:
        return 0.25 if self._hard else 4

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_reader"}

    @cached_property
    def _reader(self) -> Any:
        """Kept, since opening the file reads the index of all its variants."""
        offsets = None if self._alleles is None else np.append(0, self._alleles.cumsum()).astype(np.uintp)
        return library("pgenlib", "genome", self.title).PgenReader(
            bytes(self.path), allele_idx_offsets=offsets
        )

    def _stretches(self) -> Iterator[tuple[bytes, int, int, Array]]:
        """Also counts the alleles, without which a record that has more than two cannot be parsed."""
        column, extra = self._names.index("ALT"), {}
        pattern = re.compile(rb"^(?:\S+[ \t]+){%d}([^\s,]*,\S*)" % column, re.MULTILINE)
        for text, offset, first, starts in super()._stretches():
            for match in pattern.finditer(text) if b"," in text else ():
                extra[first + int(np.searchsorted(starts, match.start()))] = match[1].count(b",")
            yield text, offset, first, starts
        if extra:
            self._alleles = np.full(self._count, 2, np.uint8)
            self._alleles[list(extra)] += np.array(list(extra.values()), np.uint8)
        try:
            self._reader.read(self._count - 1, np.empty(len(self.male), np.int8))
        except RuntimeError as error:
            raise FedstanError(
                f"{self.title} is cut short or damaged ({str(error).strip()}). Copy it again."
            ) from None

    @property
    def _count(self) -> int:
        return int.from_bytes(self._head[3:7], "little")

    def _check(self, count: int) -> None:
        if self._count != count:
            raise self._mismatch(self._count, count, "variants", self.variants_file)
        if (people := int.from_bytes(self._head[7:11], "little")) != len(self.male):
            raise self._mismatch(people, len(self.male), "people", self.people_file)

    def _calls(self, span: Span, sizes: Sequence[int]) -> Iterator[Calls]:
        start, people = span.start, len(self.male)
        for size in sizes:
            if self._hard:
                yield _packed(self._reader, start, size, people)
            else:
                values = np.empty((size, people), np.float32)
                self._reader.read_dosages_range(start, start + size, values)
                for row in values:
                    if row.min() < 0:
                        row[row < 0] = np.nan
                yield Dosages(values)
            start += size


def _packed(reader: Any, start: int, size: int, people: int) -> HardCalls:
    calls, counts = HardCalls.empty(size, people), np.zeros(padded(people), np.int8)
    for at, row in enumerate(calls.codes, start):
        reader.read(at, counts)
        # Missing is -9, whose low bits are 3. The product gathers the low bits of four bytes in the highest.
        gathered = (counts.view("<u4") & np.uint32(0x03030303)) * np.uint32(0x01041040)
        _AS_BED.take(gathered >> np.uint32(24), out=row, mode="clip")
    return calls
