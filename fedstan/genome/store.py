"""A reply or a fit on disk: a Parquet table with a row for each variant, and a JSON header in its metadata.

The table is written and read a group of rows at a time, so memory does not grow with it.
"""

import os
import shutil
import tempfile
import weakref
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from fedstan.common.arrays import Array
from fedstan.errors import FedstanError
from fedstan.exchange.file import saved_text
from fedstan.exchange.genome_messages import GenomeFitHeader, GenomeReplyHeader
from fedstan.exchange.loading import parse_message
from fedstan.exchange.soundness import require
from fedstan.runtime.files import PathLike, as_path, replacing

GROUP = 1 << 15  # rows
_KEY = b"fedstan"
_LARGEST_GROUP = 1 << 30  # bytes
_LARGE = 1e30  # single precision holds it, and double precision its square

H = TypeVar("H", GenomeReplyHeader, GenomeFitHeader)
Columns = Mapping[str, Array]


class Column(NamedTuple):
    type: Any
    words: str
    least: float = -_LARGE
    most: float = _LARGE


# How a source's variant matched the target's. The first three are borrowed from.
MATCHES = ("same", "swapped", "other_strand", "absent", "other_alleles", "unknown_strand", "repeated")
NAMING = {
    "chromosome": Column(pa.string(), "The chromosome"),
    "position": Column(pa.int64(), "The position on it", 0),
    "variant": Column(pa.string(), "The variant's name"),
    "effect_allele": Column(pa.string(), "The allele whose copies are counted"),
    "other_allele": Column(pa.string(), "The other allele"),
}
DESCRIBING = {
    "effect_allele_frequency": Column(pa.float64(), "The effect allele's frequency, rounded", 0, 1),
    "n": Column(pa.int64(), "The people with a genotype, rounded", 0),
}
_AT_EACH_TAU = {
    "estimate": Column(pa.float32(), "The effect of one copy"),
    "std_error": Column(pa.float32(), "Its standard error", 1 / _LARGE),
    "p_value": Column(pa.float64(), "Its p-value", 0, 1),
}
_METHODS = {"": "", "partial_": ", by partial pooling", "wald_": ", by the lasso or with all sources"}


def at_taus(name: str, taus: Sequence[float]) -> list[str]:
    return [f"{name}_{tau!r}" for tau in taus]


def by_tau(name: str, taus: Sequence[float], values: Array) -> dict[str, Array]:
    """Values of shape (variants, taus), as columns."""
    return dict(zip(at_taus(name, taus), values.T, strict=True))


def layout(taus: Sequence[float], described: bool, sources: int = 0) -> dict[str, Column]:
    """Every column of a file, in order. A borrowed result's p-value follows from its estimate, and is not stored."""
    columns = NAMING | (DESCRIBING if described else {})
    for prefix, how in list(_METHODS.items())[: None if sources else 1]:
        columns[f"{prefix}p_across_taus"] = Column(pa.float64(), f"The p-value across the taus{how}", 0, 1)
        for name, one in list(_AT_EACH_TAU.items())[: 2 if prefix else None]:
            for tau, full in zip(taus, at_taus(prefix + name, taus), strict=True):
                columns[full] = one._replace(words=f"{one.words} at tau = {tau:g}{how}")
    if sources:
        columns["p_any_site"] = Column(
            pa.float64(), "The p-value across the taus, of all sites together", 0, 1
        )
    for k in range(1, sources + 1):
        columns[f"match_{k}"] = Column(pa.int8(), f"How source {k} matched, as a code", 0, len(MATCHES) - 1)
    return columns


def _schema(columns: Mapping[str, Column]) -> Any:
    return pa.schema([pa.field(name, one.type, nullable=False) for name, one in columns.items()])


def _arrow(values: Array, kind: Any) -> Any:
    """By its buffers, since Arrow's own conversion would import pandas."""
    if kind != pa.string():
        dtype = f"{'f' if pa.types.is_floating(kind) else 'i'}{kind.byte_width}"
        return pa.Array.from_buffers(
            kind, len(values), [None, pa.py_buffer(np.ascontiguousarray(values, dtype))]
        )
    texts = [text.encode() for text in values.tolist()]
    ends = np.cumsum([0, *map(len, texts)], dtype=np.int32)
    return pa.Array.from_buffers(kind, len(texts), [None, pa.py_buffer(ends), pa.py_buffer(b"".join(texts))])


def _scratch() -> Path:
    handle, name = tempfile.mkstemp(prefix="fedstan-", suffix=".parquet")
    os.close(handle)
    return Path(name)


def _stamp(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_size, status.st_mtime_ns


class Store(Generic[H]):
    """A checked file. One that a step has just made is temporary, and goes when this does."""

    def __init__(self, path: Path, header: H, *, temporary: bool = False) -> None:
        self.path, self.stamp = path.resolve(), _stamp(path)
        self.header: H = header
        self.columns = layout(header.taus, header.scan.described, len(getattr(header, "sources", ())))
        if temporary:
            weakref.finalize(self, self.path.unlink, missing_ok=True)

    @classmethod
    def written(
        cls, columns: Mapping[str, Column], blocks: Iterable[Columns], header: Callable[[int], H]
    ) -> "Store[H]":
        """`header` is given the number of variants, once they are all written."""
        path, schema, count, held = _scratch(), _schema(columns), 0, []
        options = {
            "use_dictionary": list(NAMING)[::3],
            "write_statistics": False,
            "write_page_checksum": True,
        }
        try:
            with pq.ParquetWriter(path, schema, store_schema=False, **options) as writer:
                for block in blocks:
                    arrays = [_arrow(block[name], one.type) for name, one in columns.items()]
                    held.append(pa.RecordBatch.from_arrays(arrays, schema=schema))
                    count += held[-1].num_rows
                    while (table := pa.Table.from_batches(held, schema)).num_rows >= GROUP:
                        writer.write_table(table.slice(0, GROUP))
                        held = table.slice(GROUP).to_batches()
                if count % GROUP:
                    writer.write_table(table)
                writer.add_key_value_metadata({_KEY: saved_text(made := header(count))})
            return cls(path, made, temporary=True)
        except BaseException as error:
            path.unlink()
            if isinstance(error, OSError):
                raise FedstanError(
                    f"Cannot write the results in {path.parent}: {error}. Point TMPDIR at a folder with more room."
                ) from error
            raise

    @contextmanager
    def _opened(self) -> Iterator[Any]:
        if not self.path.is_file() or _stamp(self.path) != self.stamp:
            raise FedstanError(
                f"{self.path} has changed or gone since it was opened, and its variants are read from there. Load "
                "it again."
            )
        with _reading(self.path) as file:
            yield file

    def groups(self, columns: Iterable[str] | None = None) -> Iterator[Any]:
        """Each group of rows, as an Arrow table."""
        with self._opened() as file:
            for at in range(file.num_row_groups):
                yield file.read_row_group(at, list(columns or self.columns))

    def read(self, columns: Iterable[str], rows: Array | None = None) -> Any:
        """As an Arrow table. Only the groups that hold the `rows` are read."""
        with self._opened() as file:
            if rows is None:
                return file.read(list(columns))
            sizes: list[int] = [file.metadata.row_group(at).num_rows for at in range(file.num_row_groups)]
            starts = np.cumsum([0, *sizes])
            order = np.argsort(rows, kind="stable")
            parts = np.split(rows[order], np.searchsorted(rows[order], starts[1:-1]))
            tables = [
                file.read_row_group(at, list(columns)).take(part - starts[at])
                for at, part in enumerate(parts)
                if len(part) or at == len(rows) == 0
            ]
            return pa.concat_tables(tables).take(np.argsort(order, kind="stable"))

    def save(self, path: PathLike) -> None:
        with self._opened():
            if as_path(path).resolve() == self.path:
                return
        with replacing(path) as temporary:
            shutil.copyfile(self.path, temporary)

    def describe(self) -> str:
        first, ranges = next(self.groups()), _ranges(self)
        lines = [
            f"Its table has a row for each of {self.header.scan.variants:,} variants, and these columns:",
            "",
        ]
        for name, one in self.columns.items():
            held = (
                "from {:.4g} to {:.4g}".format(*ranges[name])
                if name in ranges
                else f"first {first[name][0].as_py()!r}"
            )
            lines.append(f"- {name}: {one.words}; {held}")
        lines += ["", "To read every value as text, run `fedstan genome export FILE all.tsv`."]
        return self.header.describe().replace(
            "\nThat is all of it.", "\n" + "\n".join(lines) + "\n\nThat is all of it.", 1
        )

    def __reduce__(self) -> tuple[Any, ...]:
        with self._opened():
            return from_bytes, (self.path.read_bytes(),)


def matrix(table: Any, name: str, taus: Sequence[float]) -> Array:
    """Of shape (variants, taus)."""
    return np.column_stack([table[column].to_numpy() for column in at_taus(name, taus)]).astype(float)


@contextmanager
def _reading(path: Path) -> Iterator[Any]:
    try:
        with pq.ParquetFile(path, page_checksum_verification=True) as file:
            yield file
    except (pa.ArrowException, OSError, ValueError) as error:
        fault = ascii(str(error).partition("\n")[0][:200].rstrip("."))[1:-1]
        raise FedstanError(f"{path} is damaged: {fault}. Ask for the file again.") from None


def _ranges(store: Store[Any]) -> dict[str, tuple[float, float]]:
    """Of each column of numbers. Every value is read, and must be one that its column can hold."""
    import pyarrow.compute as pc

    ranges: dict[str, tuple[float, float]] = {}
    for table in store.groups():
        for name, one in store.columns.items():
            if one.type == pa.string():
                require(
                    pc.all(pc.match_substring_regex(table[name], r"^[^\pC\pZ]+$")).as_py(),
                    f"{name} holds a blank or a control character",
                )
                continue
            values = table[name].to_numpy()
            low, high = float(values.min()), float(values.max())
            require(one.least <= low <= high <= one.most, f"{name} holds a number that it cannot")
            earlier = ranges.get(name, (low, high))
            ranges[name] = min(low, earlier[0]), max(high, earlier[1])
    return ranges


def load_store(path: PathLike, *expected: type, temporary: bool = False) -> Store[Any]:
    """From an untrusted file, which may hold nothing but its header and that header's columns."""
    named = as_path(path)
    with _reading(named) as file:
        about = file.metadata
        if _KEY not in (about.metadata or {}):
            raise FedstanError(
                f"{named} is Parquet, but fedstan did not write it. Check the files and their order."
            )
        header: Any = parse_message(
            about.metadata[_KEY], named, *expected or (GenomeReplyHeader, GenomeFitHeader)
        )
        store = Store(named, header, temporary=temporary)
        require(len(about.metadata) == 1, "it holds metadata besides its header")
        require(file.schema_arrow.equals(_schema(store.columns)), "its columns are not those of its header")
        groups = [about.row_group(at) for at in range(about.num_row_groups)]
        require(sum(one.num_rows for one in groups) == header.scan.variants, "it has lost or gained variants")
        fitting = (0 < one.num_rows <= GROUP and one.total_byte_size <= _LARGEST_GROUP for one in groups)
        require(all(fitting), "a group of its rows is empty or too large")
        _ranges(store)
    return store


def from_bytes(raw: bytes) -> Store[Any]:
    """What a pickle calls."""
    (path := _scratch()).write_bytes(raw)
    return load_store(path, temporary=True)
