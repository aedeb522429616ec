"""BGEN files, read by the package bgen. The effect allele is the second."""

import warnings
from collections.abc import Collection, Iterator, Sequence
from contextlib import closing
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from fedstan.errors import FedstanError
from fedstan.tables.genotypes.calls import Calls, Dosages
from fedstan.tables.genotypes.file import GenotypeFile, People, Span, Variants
from fedstan.tables.readers import library


def _name(record: Any) -> str:
    return record.varid if record.rsid in ("", ".") and record.varid else record.rsid


class Bgen(GenotypeFile):
    def __init__(self, path: Path) -> None:
        super().__init__(path)
        listed = path.with_suffix(".sample")
        self.people_file = listed if listed.is_file() else path

    def _reader(self) -> Any:
        return library("bgen", "genome", self.title).BgenReader(str(self.path), delay_parsing=True)

    def people(self) -> People:
        if self.people_file == self.path:
            with self._reader() as reader:
                if not reader.header.has_sample_ids:
                    raise FedstanError(
                        f"{self.title} holds no IDs. Put its sample file in the same folder, as "
                        f"{self.path.with_suffix('.sample').name!r}."
                    )
                return People.of(reader.samples, None, None)
        header, _, *rows = (line.split() for line in self.people_file.read_text().strip().splitlines())
        if any(len(row) != len(header) for row in rows):
            raise FedstanError(f"{self.people_file.name!r} has rows of unequal length. Copy it again.")
        columns = {name.upper(): [row[at] for row in rows] for at, name in enumerate(header)}
        first = columns[header[0].upper()]
        return People.of(columns.get("ID_2", first), first, columns.get("SEX"))

    def _check_people(self, reader: Any) -> None:
        if reader.header.nsamples != len(self.male):
            raise FedstanError(
                f"{self.title} holds {reader.header.nsamples:,} people, but {self.people_file.name!r} lists "
                f"{len(self.male):,}. Use the sample file that came with it."
            )

    def _all(self) -> Iterator[Any]:
        """Each variant's record, whose genotypes are not read until they are asked for."""
        with self._reader() as reader:
            self._check_people(reader)
            size, count, read = self.path.stat().st_size, reader.header.nvariants, 0
            try:
                for record in islice(reader, count):
                    if record.next_variant_offset > size:
                        break
                    yield record
                    read += 1
            except ValueError as error:
                raise self._cut_short(read, count) from error
            if read < count:
                raise self._cut_short(read, count)

    def _cut_short(self, read: int, count: int) -> FedstanError:
        return FedstanError(
            f"{self.title} is cut short or damaged after {read:,} of its {count:,} variants. Copy it again."
        )

    def _spans(self, size: int) -> list[Span]:
        offsets, count = [], 0
        for count, record in enumerate(self._all(), 1):
            offsets += [record.fileoffset] * ((count - 1) % size == 0)
        return [Span(at * size, min(count, (at + 1) * size), offset) for at, offset in enumerate(offsets)]

    def find(self, names: Collection[str]) -> list[Span]:
        """Only a span's offset and length matter here. An index, which lists rsIDs, saves a walk through the file."""
        if Path(f"{self.path}.bgi").is_file():
            with self._reader() as reader:
                self._check_people(reader)
                indexed = [Span(0, 1, one.fileoffset) for name in names for one in reader.with_rsid(name)]
                if indexed or next(reader).rsid not in ("", "."):
                    return indexed
        return [Span(0, 1, one.fileoffset) for one in self._all() if _name(one) in names]

    def _records(self, span: Span) -> Any:
        with self._reader() as reader:
            # The package seeks only through an index file, but a record is rebuilt from its offset when unpickled.
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "pickling BgenVar")
                rebuild, (stream, _, *rest) = next(reader).__reduce__()
            offset = span.offset
            for _ in range(span.start, span.stop):
                record = rebuild(stream, offset, *rest)
                offset = record.next_variant_offset
                yield record

    def variants(self, span: Span) -> Variants:
        rows = [
            (one.chrom, one.pos, _name(one), ",".join(one.alleles[1:]), one.alleles[0])
            for one in self._records(span)
        ]
        return Variants.of(*zip(*rows, strict=True))

    def _calls(self, span: Span, sizes: Sequence[int]) -> Iterator[Calls]:
        with closing(self._records(span)) as records:
            for size in sizes:
                values = np.empty((size, len(self.male)), np.float32)
                for row, record in zip(values, records, strict=False):
                    if len(record.alleles) != 2:
                        row[:] = np.nan
                        continue
                    row[:] = record.alt_dosage
                    if (ploidy := record.ploidy).min() < 2:
                        row *= np.where(ploidy > 0, np.float32(2) / np.maximum(ploidy, 1), np.nan)
                yield Dosages(values)
