"""Delimited text as people save it: any common encoding, separator and compression.

The csv module is used rather than pandas, which pads or cuts a ragged row without a word when it reads
only some columns.
"""

import bz2
import codecs
import csv
import gzip
import io
import itertools
import lzma
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from fedstan.common.arrays import Array
from fedstan.errors import FedstanError
from fedstan.tables import plink
from fedstan.tables.columns import Column, from_cells, tidy
from fedstan.tables.sheet import SAMPLE_ROWS, Reading, Sheet, filled, header_row, refuse_summary_row

_COMPRESSION: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CHUNK_CELLS = 200_000
_DECIMAL = re.compile(r"[-+]?(?![1-9][0-9]{0,2}[.,][0-9]{3}$)[0-9]*([.,])[0-9]+")


def _open(path: Path) -> Any:
    with path.open("rb") as file:
        start = file.read(6)
    opener = next((opener for magic, opener in _COMPRESSION.items() if start.startswith(magic)), open)
    return opener(path, "rb")


def _encoding(path: Path, title: str, stated: str | None) -> str:
    with _open(path) as file:
        start = file.read(4096)
        for mark, encoding in _MARKS.items():
            if start.startswith(mark):
                return encoding
        if stated:
            return stated
        for encoding, zeros, others in (("utf-16-le", 1, 0), ("utf-16-be", 0, 1)):
            if start[zeros::2].count(0) > len(start) / 4 and start[others::2].count(0) < len(start) / 50:
                return encoding
        if b"\0" in start or start.startswith((b"PK\x03\x04", b"\x28\xb5\x2f\xfd")):
            raise FedstanError(
                f"{title} is not a text file. Unpack it, save it as CSV, or give it the extension of its "
                "format: .parquet, .xlsx, .dta, .sas7bdat, .xpt, .sav or .rds."
            )
        blocks = itertools.chain([start], iter(lambda: file.read(1 << 20), b""))
        try:
            for _ in codecs.iterdecode(blocks, "utf-8"):
                pass
        except UnicodeDecodeError as error:
            _require_western(error.object, title)
            return "cp1252"
    return "utf-8"


def _require_western(block: bytes, title: str) -> None:
    """Windows-1252 decodes almost any bytes, so refuse what does not look like a Western language."""
    runs = re.search(rb"[\x80-\xff]{4}|[\xc2\xc3][\x80-\xbf]|[\x81\x8d\x8f\x90\x9d]", block)
    inside_word = re.search(rb"[A-Za-z][\x82-\x89\x8b\x98\x99\x9b\x9f\xa1-\xa9\xb9\xbf][a-z]", block)
    if runs or inside_word:
        raise FedstanError(
            f"{title} is neither UTF-8 nor Windows-1252 throughout. Save it as UTF-8, or name its encoding, "
            "as in encoding='cp1251'."
        )


def _split(lines: Iterable[str], separator: str, *, strict: bool) -> Any:
    if separator == " ":
        lines = (line.strip().replace("\t", " ") for line in lines)
    return csv.reader(_unpadded(lines, separator), delimiter=separator, skipinitialspace=True, strict=strict)


def _unpadded(lines: Iterable[str], separator: str) -> Iterator[str]:
    """Remove padding after a closing quote, which strict parsing would refuse."""
    padding = re.compile(rf'" +(?={re.escape(separator)}|\r?$)')
    for line in lines:
        yield padding.sub('"', line) if '" ' in line and separator != " " else line


def _separator(lines: list[str]) -> str:
    """Choose the separator that gives the most rows of one length, among them a row of names."""

    def score(separator: str) -> float:
        rows = [row for row in _split(lines, separator, strict=False) if filled(row)]
        if not rows:
            return 0
        length, count = Counter(map(len, rows)).most_common(1)[0]
        header = rows[header_row(rows)]
        named = sum(any(map(str.isalpha, cell)) for cell in header) >= len(filled(header)) / 2
        return (length > 1) * (count / len(rows) + named / 2) * (0.6 if separator == " " else 1)

    best = max(("\t", ";", ",", "|", " "), key=score)
    return best if score(best) else ","


def _usual_decimal(rows: Sequence[Sequence[str]], separator: str) -> str:
    marks = {found[1] for row in rows for cell in row[:200] if (found := _DECIMAL.fullmatch(cell.strip()))}
    if len(marks) == 1 and separator != ",":
        return marks.pop()
    return "," if separator == ";" or marks == {","} else "."


def open_delimited(path: Path, title: str, suffix: str, reading: Reading) -> Sheet:
    encoding = _encoding(path, title, reading.encoding)

    def lines() -> Iterator[str]:
        try:
            with io.TextIOWrapper(_open(path), encoding=encoding, newline="") as file:
                yield from (line for line in file if line != "\x1a")
        except UnicodeError:
            raise FedstanError(
                f"{title} is not valid {encoding}. Save it as UTF-8, or name its encoding with encoding=."
            ) from None

    skip = reading.skip or 0
    start = list(itertools.islice(lines(), skip, skip + SAMPLE_ROWS))
    declared = re.fullmatch(r'"?sep=([,;|\t])"?\s*', start[0]) if start else None
    if declared:
        skip, start = skip + 1, start[1:]
    separator = reading.separator or (declared[1] if declared else _separator(start))
    sample = list(_split(start, separator, strict=False))
    if not any(map(filled, sample)):
        raise FedstanError(f"{title} is empty. Check that the export finished.")
    at = header_row(sample) if reading.skip is None else next(i for i, r in enumerate(sample) if filled(r))
    names = [tidy(cell) for cell in sample[at]]
    if names[0] in ("#FID", "#IID"):
        names[0] = names[0][1:]
    is_plink = "IID" in names[:2]
    roles = plink.column_roles(names, suffix) if is_plink else [""] * len(names)
    usual = _usual_decimal(sample[at + 1 :], separator)

    def read(positions: list[int], verbatim: list[int]) -> tuple[pd.Index, list[Column]]:
        reader = _split(itertools.islice(lines(), skip, None), separator, strict=True)
        rows = _rows(reader, at + 1, names, title, skip, sample)
        count, cells = _gather(rows, positions)
        columns = []
        for position in positions:
            text = np.concatenate(cells.pop(0))
            plain = position not in verbatim and (reading.decimal or usual) == "."
            column = _decimals(text) if plain else None
            if column is None:
                column = from_cells(text.astype(object), decimal=reading.decimal, usual=usual)
            columns.append(replace(column, plink=roles[position]))
        return pd.RangeIndex(count), columns

    advice = " If those are not its column names, set separator=, encoding= or skip=."
    return Sheet(title, names, read, plink.IDENTIFIERS if is_plink else (), advice)


def _rows(
    reader: Any, start: int, names: list[str], title: str, skip: int, sample: list[list[str]]
) -> Iterator[list[str]]:
    size, last = len(names), []
    named = max(at for at, name in enumerate(names) if name) + 1 if any(names) else 0
    try:
        for row in itertools.islice(reader, start, None):
            if not (row and row[0].strip()) and not filled(row):
                continue
            if len(row) != size or named < size:
                if len(row) < named or filled(row[named:]):
                    raise FedstanError(
                        f"Line {reader.line_num + skip} of {title} has {len(row)} cells, but the header "
                        f"names {named}. Quote cells that hold the separator, delete notes under the table, "
                        "name every column (in R, write with row.names=FALSE), or set separator= or skip=."
                    )
                row = row[:named]
            if tidy(row[named - 1]) == names[named - 1] and [tidy(c) for c in row[1:named]] == names[1:named]:
                raise FedstanError(f"Line {reader.line_num + skip} of {title} repeats the header. Delete it.")
            last = row
            yield row
    except csv.Error as error:
        raise FedstanError(
            f"Line {reader.line_num + skip} of {title} cannot be read ({error}). Check the quotation marks "
            "on and before it."
        ) from None
    refuse_summary_row(last, sample, title)


def _gather(rows: Iterator[list[str]], positions: list[int]) -> tuple[int, list[list[Array]]]:
    """Keep the chosen cells, packed as they arrive: a Python string for each would take far more memory."""
    packed = np.dtypes.StringDType()
    cells: list[list[Array]] = [[np.empty(0, dtype=packed)] for _ in positions]
    chosen = (tuple(map(row.__getitem__, positions)) for row in rows)
    count = 0
    while chunk := list(itertools.islice(chosen, _CHUNK_CELLS // (len(positions) + 1) + 1)):
        count += len(chunk)
        for store, column in zip(cells, zip(*chunk, strict=True), strict=True):
            store.append(np.array(column, dtype=packed))
    return count, cells


def _decimals(text: Array) -> Column | None:
    """Read a clean column of decimals in one step. Any other column is left to the cell-by-cell rules."""
    if not (np.strings.find(text[:1000], ".") >= 0).any() or (np.strings.find(text, "_") >= 0).any():
        return None
    try:
        return Column(values=np.where((text == "") | (text == "NA"), "nan", text).astype(np.float64))
    except ValueError:
        return None
