"""Delimited text as people save it: any common encoding, separator and compression.

The csv module is used rather than pandas, which pads or cuts a ragged row without a word when it reads
only some columns.
"""

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from fedstan.common.arrays import Array
from fedstan.errors import FedstanError, tell
from fedstan.notice import Notice
from fedstan.tables import plink
from fedstan.tables.columnar import read_columns
from fedstan.tables.columns import Column, from_cells, is_number, tidy
from fedstan.tables.encodings import UNKNOWN, encoding_of, legible, opened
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

_CHUNK_CELLS = 200_000
_COLUMNAR_SIZES = range(
    200_000, 2_000_000_000
)  # bytes: worth importing Arrow for, and safe to hold in memory
_DECIMAL = re.compile(r"[-+]?(?![1-9][0-9]{0,2}[.,][0-9]{3}$)[0-9]*([.,])[0-9]+")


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

    def numbers(separator: str) -> int:
        return sum(is_number(cell) for row in _split(lines, separator, strict=False) for cell in row)

    def lengths(separator: str) -> set[int]:
        return {len(row) for row in _split(lines, separator, strict=False) if filled(row)}

    best = max(("\t", ";", ",", "|", " "), key=score)
    # Tabs and spaces together, as when a column was pasted on: numbers come apart, and the header with them.
    if (
        best == "\t"
        and len(lengths(" ")) == 1
        and lengths(" ") != lengths(best)
        and numbers(" ") > numbers(best)
    ):
        return " "
    return best if score(best) else ","


def _decimal_mark(rows: Sequence[Sequence[str]], separator: str) -> tuple[str, bool]:
    """The file's one decimal mark, by the vote of its columns, and whether any of them shows it."""
    votes = Counter(
        mark
        for column in itertools.islice(itertools.zip_longest(*rows, fillvalue=""), 200)
        for mark in {found[1] for found in map(_DECIMAL.fullmatch, map(str.strip, column)) if found}
    )
    usual = "," if separator == ";" else "."
    return max(",.", key=lambda mark: (votes[mark], mark == usual)), bool(votes)


def _header(
    sample: list[list[str]], start: list[str], separator: str, skip: int | None, title: str
) -> tuple[int, list[str]]:
    """Its place and its names. As R's write.table leaves it, it has none for a first column of row names."""
    first = next(at for at, row in enumerate(sample) if filled(row))
    top, body = sample[first], [row for row in sample[first + 1 :] if filled(row)]
    quoted = all(line.startswith('"') for line in start[first:] if line.strip())
    if (
        (quoted or separator in " \t")
        and {len(row) for row in body} == {len(top) + 1}
        and len({row[0] for row in body}) == len(body)
        and any(row[-1].strip() for row in body)
        and len(filled(top)) == len(top) > 1
        and any(map(is_number, body[0][1:]))
    ):
        if not quoted and [row[0] for row in body] != list(map(str, range(1, len(body) + 1))):
            tell(
                Notice(
                    "The header of {title} has one name fewer than its rows have cells, so the first column was "
                    "taken as row names, as R writes them.",
                    title=title,
                )
                + Notice(" If instead the last column lacks its name, add it.")
            )
        return first, ["", *map(tidy, top)]
    at = header_row(sample) if skip is None else first
    return at, list(map(tidy, sample[at]))


def open_delimited(path: Path, title: str, suffix: str, reading: Reading) -> Sheet:
    encoding = encoding_of(path, title, reading.encoding)

    def lines() -> Iterator[str]:
        codec, errors = ("utf-8", "replace") if encoding == UNKNOWN else (encoding, "strict")
        try:
            with io.TextIOWrapper(opened(path), encoding=codec, errors=errors, newline="") as file:
                yield from (line for line in file if line != "\x1a")
        except UnicodeError:
            raise FedstanError(
                Notice(
                    "{title} is not valid {tried}. Save it as UTF-8, or name its encoding with {encoding:option}.",
                    title=title,
                    tried=encoding,
                )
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
    at, names = _header(sample, start, separator, reading.skip, title)
    if reading.skip_under is None:
        refuse_descriptions(names, sample[at + 1 :], title)
    first = at + 1 + (reading.skip_under or 0)
    if names[0] in ("#FID", "#IID"):
        names[0] = names[0][1:]
    is_plink = "IID" in names[:2]
    roles = plink.column_roles(names, suffix) if is_plink else [""] * len(names)
    usual, shown = _decimal_mark(sample[first:], separator)
    marks: dict[str, Any] = {
        "decimal": reading.decimal or usual,
        "decimal_stated": bool(reading.decimal),
        "decimal_shown": shown,
    }

    def pointed(positions: list[int], verbatim: list[int]) -> set[int]:
        return set(positions) - set(verbatim) if marks["decimal"] == "." else set()

    def by_column(positions: list[int], verbatim: list[int]) -> tuple[int, list[Column]] | None:
        simple = encoding in ("utf-8", "utf-8-sig") and separator != " " and separator.isascii()
        if not (
            simple and positions and len(sample) == len(start) and path.stat().st_size in _COLUMNAR_SIZES
        ):
            return None
        if not names[-1] or any(len(row) != len(names) for row in sample[first:]):
            return None
        with opened(path) as file:
            content = file.read(_COLUMNAR_SIZES.stop)
        cells = {at: [row[at] for row in sample[first:]] for at in pointed(positions, verbatim)}
        decimals = {at for at, own in cells.items() if any(is_number(cell) and "." in cell for cell in own)}
        found = len(content) in _COLUMNAR_SIZES and read_columns(
            content, skip + first, separator, names, positions, decimals
        )
        if not found:
            return None
        refuse_summary_row(found[2], sample, title)
        return found[0], [one if one.values is not None else replace(one, **marks) for one in found[1]]

    def by_line(positions: list[int], verbatim: list[int]) -> tuple[int, list[Column]]:
        reader = _split(itertools.islice(lines(), skip, None), separator, strict=True)
        count, cells = _gather(_rows(reader, first, names, title, skip, sample), positions)
        columns = []
        for position in positions:
            text = np.concatenate(cells.pop(0))
            column = _decimals(text) if position in pointed(positions, verbatim) else None
            columns.append(replace(from_cells(text.astype(object)), **marks) if column is None else column)
        return count, columns

    def read(positions: list[int], verbatim: list[int]) -> tuple[Index, list[Column]]:
        count, columns = by_column(positions, verbatim) or by_line(positions, verbatim)
        columns = [replace(column, plink=roles[at]) for at, column in zip(positions, columns, strict=True)]
        return range(count), [
            legible(column, title) for column in columns
        ] if encoding == UNKNOWN else columns

    advice = Notice(
        " If those are not its column names, set {separator:option}, {encoding:option} or {skip:option}."
    )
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
                        Notice(
                            "Line {line} of {title} has {cells} cells, but the header names {named}. Quote cells "
                            "that hold the separator, delete notes under the table, name every column, or set "
                            "{separator:option} or {skip:option}.",
                            line=reader.line_num + skip,
                            title=title,
                            cells=len(row),
                            named=named,
                        )
                    )
                row = row[:named]
            if tidy(row[named - 1]) == names[named - 1] and [tidy(c) for c in row[1:named]] == names[1:named]:
                raise FedstanError(f"Line {reader.line_num + skip} of {title} repeats the header. Delete it.")
            last = row
            yield row
    except csv.Error as error:
        raise FedstanError(
            f"Line {reader.line_num + skip} of {title} cannot be read ({error}). Check the quotation marks "
            "on and before it, and that the file is not cut off."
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
