"""Completed copies must never pass as so many independent rows."""

import numpy as np

from fedstan.errors import FedstanError, warn
from fedstan.formulas.evaluation import Rows
from fedstan.notice import Notice
from fedstan.stored import Fixed
from fedstan.tables.copies import MARKS
from fedstan.tables.extract import Extract

_COMPARED, _MOST_COPIES = 200, 200
_REPEATED = 0.25  # of the rows: those with no imputed value
CANNOT_POOL = Notice(
    "Only a target's fit and a source's reply can pool the copies of {imputed_by:option}. Give this step a table with "
    "one row for each person, such as the original rows with {incomplete:option}.",
    incomplete="weight",
)


def check_unstacked(extract: Extract, rows: Rows) -> None:
    """By the column that an imputer leaves, or else by rows that come round again."""
    if extract.drawing.imputed_by is not None:
        raise FedstanError(CANNOT_POOL)
    if extract.stack is not None:
        return
    for name in extract.columns:
        if name.casefold() in MARKS and extract.column(name).groups().max(initial=0) > 0:
            raise FedstanError(
                Notice(
                    "Column {name!r} shows that the table holds several imputed copies of the same people. As "
                    "independent rows they would give intervals that are far too narrow. Pass {imputed_by:option}, "
                    "or rename the column if it means something else.",
                    name=name,
                    imputed_by=name,
                )
            )
    if extract.drawing.cluster_by is None and _repeats(rows):
        warn(
            Notice("The table seems to hold the same people several times over, so intervals are too narrow.")
            + Notice(
                " For imputed copies, name the column that numbers them with {imputed_by:option}. For repeated visits, "
                "use {cluster_by:option}."
            ),
            shared=Fixed.STACKED,
        )


def _repeats(rows: Rows) -> bool:
    """Whether many of the first rows, different from each other, recur at an even step through the whole table."""
    columns = [*(one for name, one in rows.numbers.items() if name not in rows.matches), *rows.codes.values()]
    for copies in (m for m in range(2, _MOST_COPIES + 1) if rows.total % m == 0 and rows.total >= 40 * m):
        size = rows.total // copies
        some = np.arange(min(size, _COMPARED))
        for first, step in ((some, size), (some * copies, 1)):  # copy after copy, or person after person
            # The first copy may be the original rows, with their gaps, so the last two are compared.
            last, same = first + (copies - 1) * step, np.ones(len(some), bool)
            for column in columns:
                same &= column[last] == column[last - step]
                if rare := np.count_nonzero(same) < _REPEATED * len(same):
                    break
            if rare:
                continue
            # Rows with few values, or in sorted order, are as often like a neighbour who is someone else.
            before = last[:-1] if step > 1 else first[1:]
            others = last[1:] if step > 1 else last[:-1]
            chance = np.all([column[before] == column[others] for column in columns], axis=0).mean()
            distinct = len(np.unique(np.column_stack([column[last[same]] for column in columns]), axis=0))
            if chance < _REPEATED / 10 and distinct > 0.9 * same.sum():
                return True
    return False
