"""What every reader gives: a header at once, and chosen columns on request."""

import re
import statistics
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from fedstan.errors import FedstanError
from fedstan.tables.columns import Column

SAMPLE_ROWS = 200
_SUMMARY = re.compile(r"((grand |sub)?totals?|sum|summe|gesamt|mean|average)\s*:?", re.IGNORECASE)


@dataclass(frozen=True)
class Reading:
    """A site's answers to what a file may leave open."""

    sheet: str | None = None
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    skip: int | None = None


@dataclass(frozen=True)
class Sheet:
    title: str
    names: Sequence[str]
    # Takes the positions to read, and those among them whose exact spelling matters (IDs).
    read: Callable[[list[int], list[int]], tuple[pd.Index, list[Column]]]
    identifiers: Sequence[str] = ()  # Columns that `.` in a formula leaves out.
    advice: str = ""  # Added to the message about an absent column.


def filled(row: Sequence[Any]) -> list[str]:
    return [text for cell in row if cell is not None and (text := str(cell).strip())]


def header_row(rows: Sequence[Sequence[Any]]) -> int:
    """Find the header under any title: the first row about as full as the rows of data."""
    counts = [len(filled(row)) for row in rows]
    usual = statistics.median_high(count for count in counts if count)
    for at, (row, count) in enumerate(zip(rows, counts, strict=True)):
        # A few columns may have no name, above all a first column of row numbers.
        unnamed_index = count == usual - 1 > 1 and not filled(row[:1])
        if count >= min(usual, max(3, 0.75 * usual)) or unnamed_index:
            return at
    return 0


def refuse_summary_row(last: Sequence[Any], earlier: Sequence[Sequence[Any]], title: str) -> None:
    """A closing row of totals would pass for one more person."""
    for at, cell in enumerate(last):
        if isinstance(cell, str) and _SUMMARY.fullmatch(cell.strip()):
            if sum(row[at : at + 1] == last[at : at + 1] for row in earlier) <= 1:
                raise FedstanError(f"The last row of {title} is a summary ({cell.strip()!r}). Delete it.")
            return
