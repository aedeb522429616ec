"""What every reader gives: a header at once, and chosen columns on request."""

import re
import statistics
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeAlias, Union

from fedstan.common.arrays import Array
from fedstan.errors import FedstanError
from fedstan.notice import Notice
from fedstan.tables.columns import Column, is_missing_token, is_number, listing

if TYPE_CHECKING:
    import pandas as pd

# The rows' names. Nothing on the way from a text file to a reply imports pandas, which takes longer than the rest.
Index: TypeAlias = Union[range, Array, "pd.Index"]
SAMPLE_ROWS = 200
_MOST_DESCRIPTIONS = 5
_SUMMARY = re.compile(r"((grand |sub)?totals?|sum|summe|gesamt|mean|average)\s*:?", re.IGNORECASE)


@dataclass(frozen=True)
class Reading:
    """A site's answers to what a file may leave open."""

    sheet: str | None = None
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    skip: int | None = None
    skip_under: int | None = None


@dataclass(frozen=True)
class Sheet:
    title: str
    names: Sequence[str]
    # Takes the positions to read, and those among them whose exact spelling matters (IDs).
    read: Callable[[list[int], list[int]], tuple[Index, list[Column]]]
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


def refuse_descriptions(names: Sequence[str], rows: Sequence[Sequence[Any]], title: str) -> None:
    """Survey tools put questions or units under the header: words, and no number, in every column of numbers."""
    cells = [
        ["" if cell is None or is_missing_token(str(cell).strip()) else str(cell).strip() for cell in row]
        for row in rows[:50]
    ]
    later = [row for row in cells[_MOST_DESCRIPTIONS:] if len(row) >= len(names)]
    numeric = [
        at
        for at, name in enumerate(names)
        if name
        and (own := [row[at] for row in later if row[at]])
        and all(is_number(cell.replace(",", ".")) for cell in own)
    ]
    count, said = 0, list[str]()
    for place, row in enumerate(cells[:_MOST_DESCRIPTIONS], 1):
        words = [row[at] for at in numeric if at < len(row) and row[at]]
        if any((not any(map(str.isalpha, word)) and word != "%") or is_number(word) for word in words):
            break
        if len(set(words)) > 1:
            count, said = place, said or words
    if count:
        which, them = ("row", "it") if count == 1 else (f"{count} rows", "them")
        raise FedstanError(
            Notice(
                "The {rows} under the header of {title} seem{s} to describe the columns ({said}). Leave {them} out "
                "with {skip_under:option}",
                rows=which,
                title=title,
                s="s" * (count == 1),
                said=listing(said, 3),
                them=them,
                skip_under=count,
            )
            + Notice(", or keep {them} as data with {skip_under:option}.", them=them, skip_under=0)
        )


def refuse_summary_row(last: Sequence[Any], earlier: Sequence[Sequence[Any]], title: str) -> None:
    """A closing row of totals would pass for one more person."""
    for at, cell in enumerate(last):
        if isinstance(cell, str) and _SUMMARY.fullmatch(cell.strip()):
            if sum(row[at : at + 1] == last[at : at + 1] for row in earlier) <= 1:
                raise FedstanError(f"The last row of {title} is a summary ({cell.strip()!r}). Delete it.")
            return
