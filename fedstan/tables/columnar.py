"""A large, tidy text file read a column at a time by Arrow, once its dialect is known.

It gives the very columns that the line-by-line reader would, or nothing: that one explains whatever is amiss.
"""

import codecs
import csv
from collections.abc import Sequence
from importlib.util import find_spec
from typing import Any

import numpy as np

from fedstan.common.arrays import Array
from fedstan.runtime.threads import thread_count
from fedstan.tables.columns import Column, tidy

_NO_NUMBER = ["", ".", "NA", "N/A", "NULL", "null", "#N/A"]
_BLOCK = 1 << 20  # bytes
_LAST_LINE = 1 << 16  # bytes in which to look for it


def read_columns(
    content: bytes,
    first: int,
    separator: str,
    names: Sequence[str],
    positions: Sequence[int],
    decimals: set[int],
) -> tuple[int, list[Column], list[str]] | None:
    """The count of rows, the chosen columns, and the last row. The rows begin on line `first`, from 0.

    `decimals` are the positions that seem to hold numbers with decimal points.
    """
    if find_spec("pyarrow") is None:  # an installation for a source site alone
        return None
    import pyarrow as pa
    from pyarrow import csv as arrow

    if not _well_quoted(content, separator):
        return None
    keys, text = list(map(str, range(len(names)))), pa.dictionary(pa.int32(), pa.string())
    kinds = {keys[at]: pa.float64() if at in decimals else text for at in positions}
    try:
        table = arrow.read_csv(
            pa.BufferReader(content),
            arrow.ReadOptions(column_names=keys, skip_rows=first, use_threads=thread_count() > 1),
            arrow.ParseOptions(delimiter=separator),
            arrow.ConvertOptions(column_types=kinds, include_columns=list(kinds), null_values=_NO_NUMBER),
        )
    except pa.ArrowInvalid:
        return None
    # A cell that runs over several lines, or an empty line, shows in the count.
    end = content[-_LAST_LINE:]
    ending = end[len(end.rstrip(b"\r\n")) :]
    if table.num_rows != content.count(b"\n") - ending.count(b"\n") + 1 - first:
        return None
    columns, blank = [], np.ones(table.num_rows, bool)
    for at in positions:
        column = _numbers(table[keys[at]]) if at in decimals else _text(table[keys[at]])
        if any('"' in cell or cell == names[at] for cell in column.labels):
            return None
        columns.append(column)
        blank &= column.text.codes < 0 if column.values is None else np.isnan(column.values)
    # A row with nothing in these columns may have nothing at all, and such a row is not counted.
    if blank.any() and _has_empty_row(content, separator):
        return None
    last = end.rstrip(b"\r\n").rpartition(b"\n")[2].decode(errors="replace")
    return table.num_rows, columns, next(csv.reader([last], delimiter=separator))


def _well_quoted(content: bytes, separator: str) -> bool:
    """Whether quotation marks pair up round whole cells. Arrow would read `"1` at the end as 1, and `"1"0` as 10."""
    if b'"' not in content:
        return True
    data = np.frombuffer(content, np.uint8, offset=len(codecs.BOM_UTF8) * content.startswith(codecs.BOM_UTF8))
    borders = np.zeros(256, bool)
    borders[list(f'{separator}"\r\n'.encode())] = True
    inside = 0
    for start in range(0, len(data), _BLOCK):
        marks = start + np.flatnonzero(data[start : start + _BLOCK] == ord('"'))
        before, after = marks[inside::2] - 1, marks[1 - inside :: 2] + 1
        if not (
            borders[data.take(before, mode="clip")].all() and borders[data.take(after, mode="clip")].all()
        ):
            return False
        inside = (inside + len(marks)) % 2
    return not inside


def _has_empty_row(content: bytes, separator: str) -> bool:
    rest = content.translate(None, b' \t\r"' + separator.encode())
    return b"\n\n" in rest or not content.rstrip(b"\r\n").rpartition(b"\n")[2].strip(
        b' \t"' + separator.encode()
    )


def _values(chunk: Any, kind: type) -> Array:
    """By its buffer, since Arrow's own conversion would import pandas."""
    return np.frombuffer(chunk.buffers()[1], kind, len(chunk), chunk.offset * np.dtype(kind).itemsize)


def _numbers(column: Any) -> Column:
    parts = []
    for chunk in filter(len, column.chunks):
        values = _values(chunk, np.float64)
        if chunk.null_count:
            valid = np.unpackbits(np.frombuffer(chunk.buffers()[0], np.uint8), bitorder="little")
            values = np.where(valid[chunk.offset : chunk.offset + len(chunk)], values, np.nan)
        parts.append(values)
    return Column(values=np.concatenate(parts))


def _text(column: Any) -> Column:
    chunks = list(filter(len, column.unify_dictionaries().chunks))
    codes = np.concatenate([_values(chunk.indices, np.int32) for chunk in chunks])
    return Column(codes=codes).relabel(list(map(tidy, chunks[0].dictionary.to_pylist())))
