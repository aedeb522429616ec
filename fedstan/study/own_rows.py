"""A site's rows under its disclosure rules."""

from collections.abc import Callable, Iterable
from typing import TypeVar

import numpy as np

from fedstan.errors import postponed_warnings, tell, warn
from fedstan.exchange.disclosure import Disclosure, small_cells
from fedstan.formulas.design import Design
from fedstan.tables.table import Data, without_rows

T = TypeVar("T")
_LEFT_OUT = "Rows in cells under min_cell were left out"
_MOST_LEFT_OUT = 0.1  # of the rows: more would be another study, not the same one less a few people


def left_a_cell_out(warnings: Iterable[str]) -> bool:
    """Whether a step did. A level that the target has just left out must not stop the sources that have it."""
    return any(message.startswith(_LEFT_OUT) for message in warnings)


def within_rules(code: Callable[[Data], tuple[T, Design]], data: Data, rules: Disclosure) -> tuple[T, Design]:
    """Code the rows, and if the rules say so, again without those of small cells.

    The result, warnings included, is that of a table which never held those rows, so no file can tell of them.
    """
    if rules.small_cells == "refuse":
        return code(data)
    cells: dict[str, int] = {}
    left_out = 0
    while True:
        with postponed_warnings() as warnings:
            coded, design = code(data)
        small = small_cells(design, rules.min_cell)
        members = [design.members.get(cell) for cell in small]
        if not small or any(rows is None for rows in members):
            break
        rows = np.unique(np.concatenate([rows for rows in members if rows is not None]))
        if left_out + len(rows) > _MOST_LEFT_OUT * (design.rows.used + left_out):
            break
        left_out, cells = left_out + len(rows), cells | small
        data = without_rows(data, rows if design.kept is None else np.flatnonzero(design.kept)[rows])
    for message, shared in warnings:
        warn(message, shared=shared)
    if cells and not small:
        listed = "; ".join(f"{cell}: {count}" for cell, count in cells.items())
        tell(f"{_LEFT_OUT} ({listed}). No file counts them, even among the rows read.")
    return coded, design
