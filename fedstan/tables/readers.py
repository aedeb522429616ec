"""Open a frame or a local file of any supported format."""

import importlib
import os
import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from fedstan.errors import FedstanError
from fedstan.notice import Notice
from fedstan.tables import dates
from fedstan.tables.columns import Column, from_cells, from_numbers, from_series, label, listing, tidy
from fedstan.tables.delimited import open_delimited
from fedstan.tables.encodings import legible
from fedstan.tables.sheet import (
    SAMPLE_ROWS,
    Index,
    Reading,
    Sheet,
    filled,
    header_row,
    refuse_descriptions,
    refuse_summary_row,
)

if TYPE_CHECKING:
    import pandas as pd

VALUE_LABELS = (
    "fedstan value labels"  # in a pandas frame's attrs: each code's label, by the column's position
)
DESCRIPTIONS = "fedstan variable labels"  # likewise, by the column's name
_READSTAT = {
    ".por": "por",
    ".dta": "dta",
    ".sas7bdat": "sas7bdat",
    ".xpt": "xport",
    ".sav": "sav",
    ".zsav": "sav",
}
_PROGRAMS = {"dta": "stata", "sav": "spss", "por": "spss", "sas7bdat": "sas", "xport": "sas"}
_NOT_CALCULATED = object()
_EXCEL_DIGITS = 15
_THOUSANDS_POINT = re.compile(r"\s*[-+]?[1-9][0-9]{0,2}\.[0-9]{3}\s*")
_UNSUPPORTED = (".xls", ".ods", ".xlsb", ".rdata", ".rda", ".pkl", ".pickle", ".json")


def is_pandas(source: object) -> bool:
    return "pandas" in sys.modules and isinstance(source, sys.modules["pandas"].DataFrame)


def is_polars(source: object) -> bool:
    return type(source).__module__.startswith("polars.") and hasattr(source, "collect_schema")


def open_sheet(source: Any, reading: Reading) -> Sheet:
    if is_pandas(source):
        return _below_descriptions(_pandas(source, "the data", reading), reading)
    if is_polars(source):
        return _below_descriptions(_polars(source, reading), reading)
    if re.match(r"[A-Za-z][A-Za-z0-9+.-]+://", os.fspath(source)):
        raise FedstanError("Only local files are read, never URLs. Download the file and give its path.")
    path = Path(os.path.expanduser(source))
    title = repr(path.name)
    with reading_errors(title):
        if not path.is_file():
            state = "is a folder or a stream, not a file" if path.exists() else "does not exist"
            raise FedstanError(f"The data file {str(path)!r} {state}. Check the path.")
        if not path.stat().st_size:
            raise FedstanError(f"{title} is empty. Check that the export finished.")
        sheet = _open_file(path, title, reading)

    def read(positions: list[int], verbatim: list[int]) -> tuple[Index, list[Column]]:
        with reading_errors(title):
            return sheet.read(positions, verbatim)

    return replace(sheet, read=read)


def _open_file(path: Path, title: str, reading: Reading) -> Sheet:
    suffix = Path(re.sub(r"\.(gz|bz2|xz)$", "", path.name.lower())).suffix
    if suffix in (".parquet", ".pq"):
        return _below_descriptions(_parquet(path, title, reading), reading)
    if suffix in (".xlsx", ".xlsm"):
        return _excel(path, title, reading)
    if suffix in _READSTAT:
        return _below_descriptions(_readstat(path, title, _READSTAT[suffix], reading), reading)
    if suffix == ".rds":
        return _below_descriptions(_rds(path, title, reading), reading)
    if suffix in (".bed", ".pgen", ".bgen"):
        raise FedstanError(
            Notice(
                "{title} holds genotypes. Give it as {genotypes:option}, beside a table of traits.",
                title=title,
            )
        )
    if suffix in _UNSUPPORTED:
        raise FedstanError(f"{title} is in a format that is not read. Save it as CSV, xlsx, Parquet or RDS.")
    return open_delimited(path, title, suffix, reading)


def _below_descriptions(sheet: Sheet, reading: Reading) -> Sheet:
    """For a format that has typed its columns already."""

    def read(positions: list[int], verbatim: list[int]) -> tuple[Index, list[Column]]:
        index, columns = sheet.read(positions, verbatim)
        rows = np.arange(len(index))[reading.skip_under :]
        return index[reading.skip_under :], [column.take(rows) for column in columns]

    return replace(sheet, read=read) if reading.skip_under else sheet


@contextmanager
def reading_errors(title: str) -> Iterator[None]:
    try:
        yield
    except (FedstanError, MemoryError):
        raise
    except Exception as error:  # The libraries raise errors of every class on a damaged file.
        raise FedstanError(
            f"{title} cannot be read ({type(error).__name__}: {str(error)[:200]}). Check that it is "
            "complete, readable and in the format that its extension says."
        ) from error


def library(module: str, extra: str, title: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        package = module.split(".")[0]
        raise FedstanError(
            Notice(
                "Reading {title} needs {package}, from fedstan's {extra!r} extra. {Run pip install:call} {package}.",
                title=title,
                package=package,
                extra=extra,
            )
        ) from None


def _pandas(frame: "pd.DataFrame", title: str, reading: Reading) -> Sheet:
    keys, labels = frame.columns.tolist(), frame.attrs.get(VALUE_LABELS, {})
    if reading.skip_under is None and not any(kind.kind in "iuf" for kind in frame.dtypes):
        refuse_descriptions(list(map(label, keys)), frame.head(SAMPLE_ROWS).to_numpy(object).tolist(), title)

    def read(positions: list[int], verbatim: list[int]) -> tuple[Index, list[Column]]:
        unique = frame.columns.is_unique
        series = (frame[keys[at]] if unique else frame.iloc[:, at] for at in positions)
        columns = zip(positions, (from_series(one, reading.decimal) for one in series), strict=True)
        described = frame.attrs.get(DESCRIPTIONS, {})
        return frame.index, [
            replace(one, value_labels=labels.get(at, {}), description=described.get(keys[at], ""))
            for at, one in columns
        ]

    return Sheet(title, [label(key) for key in keys], read)


def _polars(frame: Any, reading: Reading) -> Sheet:
    import pandas as pd
    import polars as pl

    keys = frame.collect_schema().names()

    def convert(series: Any) -> Column:
        if series.dtype.is_float():
            return from_numbers(series.to_numpy())
        if series.dtype.is_integer():
            return from_numbers(series.fill_null(0).to_numpy(), series.is_null().to_numpy())
        if series.dtype == pl.Enum:
            cells = pd.Categorical(series.to_list(), series.dtype.categories.to_list(), ordered=True)
            return from_series(pd.Series(cells))
        column = from_series(pd.Series(series.to_list()), reading.decimal)
        if series.dtype == pl.Categorical and column.all_numbers:  # its categories have no order of their own
            return replace(column.levels(series.name), declared=True)
        return column

    def read(positions: list[int], verbatim: list[int]) -> tuple[Index, list[Column]]:
        chosen = frame.lazy().select(pl.nth(positions or [0])).collect()
        return range(chosen.height), [convert(chosen[keys[at]]) for at in positions]

    return Sheet("the data", [tidy(key) for key in keys], read)


def _parquet(path: Path, title: str, reading: Reading) -> Sheet:
    from pyarrow import parquet, types

    def convert(cells: Any) -> Column:
        if types.is_integer(cells.type) and cells.null_count:  # pandas would make them floats
            return from_numbers(cells.fill_null(0).to_numpy(), cells.is_null().to_numpy())
        return from_series(cells.to_pandas(), reading.decimal)

    with parquet.ParquetFile(path) as file:
        keys, count = file.schema_arrow.names, file.metadata.num_rows

    def read(positions: list[int], verbatim: list[int]) -> tuple[Index, list[Column]]:
        with parquet.ParquetFile(path) as file:
            table = file.read(columns=[keys[at] for at in positions])
        return range(count), [convert(table[keys[at]]) for at in positions]

    return Sheet(title, [tidy(key) for key in keys], read, identifiers=("__index_level_0__",))


def _excel(path: Path, title: str, reading: Reading) -> Sheet:
    with path.open("rb") as file:
        start = file.read(4)
    if not start.startswith(b"PK"):
        kind = (
            "an old .xls workbook, or has a password"
            if start == b"\xd0\xcf\x11\xe0"
            else "no workbook, and may be text"
        )
        raise FedstanError(
            f"{title} is {kind}. Save it as xlsx with no password, or give it its format's extension."
        )
    openpyxl = library("openpyxl", "excel", title)

    @contextmanager
    def workbook(*, results: bool = True) -> Iterator[Any]:
        with path.open("rb") as file, warnings.catch_warnings():
            # openpyxl warns of styles and extensions that it skips; none of them is data.
            warnings.filterwarnings("ignore", module="openpyxl")
            book = openpyxl.load_workbook(file, read_only=True, data_only=results)
            for sheet in book.worksheets:
                sheet.reset_dimensions()  # Some programs record a size that is too small.
            yield book

    skip = reading.skip or 0
    with workbook() as book:
        samples = {
            sheet.title: list(sheet.iter_rows(min_row=skip + 1, max_row=skip + SAMPLE_ROWS, values_only=True))
            for sheet in book.worksheets
            if reading.sheet is not None or sheet.sheet_state == "visible"
        }
    name = _choose_sheet(samples, title, reading.sheet)
    sample = samples[name]
    at = header_row(sample) if reading.skip is None else next(i for i, r in enumerate(sample) if filled(r))
    names = ["" if cell is None else label(cell) for cell in sample[at]]
    if reading.skip_under is None:
        refuse_descriptions(names, sample[at + 1 :], title)

    def rows(book: Any) -> Iterator[tuple[Any, ...]]:
        return book[name].iter_rows(
            min_row=skip + at + 2 + (reading.skip_under or 0), max_col=len(names), values_only=True
        )

    def read(positions: list[int], verbatim: list[int]) -> tuple[Index, list[Column]]:
        cells, last = [], ()
        with workbook() as book, workbook(results=False) as written:
            for row, typed in zip(rows(book), rows(written), strict=True):
                if filled(typed):
                    last = row
                    cells.append([_cell(row[at], typed[at]) for at in positions])
        refuse_summary_row(last, sample, title)
        grid = np.array(cells, dtype=object).reshape(len(cells), len(positions))
        return range(len(cells)), [
            _sheet_column(column, reading, exact=at in verbatim)
            for at, column in zip(positions, grid.T, strict=True)
        ]

    return Sheet(
        title,
        names,
        read,
        advice=Notice(" If those are not its column names, set {sheet:option} or {skip:option}."),
    )


def _cell(result: Any, typed: Any) -> Any:
    # A formula that can give empty text, such as IF(..., ""), rightly has no stored result.
    if result is None and isinstance(typed, str) and typed.startswith("=") and '""' not in typed:
        return _NOT_CALCULATED
    return str(result) if isinstance(result, bool) else result


def _sheet_column(cells: Any, reading: Reading, *, exact: bool) -> Column:
    if any(cell is _NOT_CALCULATED for cell in cells):
        return Column(fault="holds formulas with no stored result. Open the workbook and save it again")
    if exact and any(isinstance(cell, int | float) and abs(cell) >= 10**_EXCEL_DIGITS for cell in cells):
        return Column(
            fault=f"holds numbers too long to be exact, since Excel keeps {_EXCEL_DIGITS} digits. Export it again from "
            "its source, as text"
        )
    # A workbook does not say which decimal mark its text cells use, so "2.624" alone settles nothing.
    pointed = [cell for cell in cells if isinstance(cell, str) and re.search(r"\.[0-9]", cell)]
    doubtful = pointed and all(map(_THOUSANDS_POINT.fullmatch, pointed))
    return from_cells(cells, decimal=reading.decimal, usual="," if doubtful else ".")


def _choose_sheet(samples: dict[str, list[Any]], title: str, chosen: str | None) -> str:
    used = [name for name, rows in samples.items() if any(map(filled, rows))]
    if not used:
        raise FedstanError(f"{title} is empty. Check that the export finished.")
    if chosen is not None:
        if chosen not in used:
            raise FedstanError(f"{title} has no sheet {chosen!r} with data. Choose from {listing(used)}.")
        return chosen
    tables = [name for name in used if sum(len(filled(row)) > 1 for row in samples[name]) > 1] or used
    if len(tables) > 1:
        raise FedstanError(
            Notice(
                "{title} has several sheets: {names}. Choose one with {sheet:option}.",
                title=title,
                names=listing(tables),
            )
        )
    return tables[0]


def _readstat(path: Path, title: str, kind: str, reading: Reading) -> Sheet:
    pyreadstat = library("pyreadstat", "readstat", title)

    def reader(**options: Any) -> tuple[Any, Any, bool]:
        """Also says whether the text came as its raw bytes, because some of it is not in the file's own encoding."""
        read = getattr(pyreadstat, f"read_{kind}")
        try:
            return *read(
                str(path), **options, **({"encoding": reading.encoding} if reading.encoding else {})
            ), False
        except (pyreadstat.ReadstatError, UnicodeError):
            if reading.encoding or kind == "por":
                raise
            return *read(str(path), **options, encoding="ISO-8859-1"), True

    def decoded(text: Any, raw: bool) -> Any:
        return text.encode("latin-1").decode(errors="replace") if raw and isinstance(text, str) else text

    _, header, raw = reader(metadataonly=True)
    names = [decoded(key, raw) for key in header.column_names]

    def read(positions: list[int], verbatim: list[int]) -> tuple[Index, list[Column]]:
        frame, meta, raw = reader(usecols=[header.column_names[at] for at in positions or [0]])
        keys = {names.index(decoded(key, raw)): key for key in frame.columns}
        columns = []
        for at in positions:
            cells = frame[keys[at]]
            if meta.readstat_variable_types[keys[at]] == "float" and cells.dtype.kind == "f":
                cells = cells.astype(np.float32)
            column = from_series(
                cells.map(lambda cell: decoded(cell, raw)) if raw else cells, reading.decimal
            )
            labels = {
                code: decoded(text, raw)
                for code, text in meta.variable_value_labels.get(keys[at], {}).items()
            }
            if column.values is not None:
                numeric = {float(k): tidy(text) for k, text in labels.items() if not isinstance(k, str)}
                shown = meta.original_variable_types.get(keys[at]) or ""
                column = replace(
                    column,
                    value_labels=numeric,
                    measure=meta.variable_measure.get(keys[at], ""),
                    dated=bool(dates.FORMATS[f"format.{_PROGRAMS[kind]}"].fullmatch(shown)),
                )
            elif labels and not column.fault:
                column = column.renamed(labels)
            description = decoded(meta.column_names_to_labels.get(keys[at]), raw)
            column = replace(column, description=description or "")
            columns.append(legible(column, title) if raw else column)
        return frame.index, columns

    return Sheet(title, list(map(tidy, names)), read)


def _rds(path: Path, title: str, reading: Reading) -> Sheet:
    rdata = library("rdata", "rds", title)
    from fedstan.tables.rds import r_frame

    keys, count, column = r_frame(rdata.parser.parse_file(path, extension=".rds"), title, reading)
    return Sheet(title, keys, lambda positions, _: (range(count), [column(at) for at in positions]))
