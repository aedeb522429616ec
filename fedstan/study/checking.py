"""Every problem that a source's table has with a broadcast, found in one pass."""

from collections.abc import Iterator
from contextlib import contextmanager

import pandas as pd

from fedstan.common.validation import instance
from fedstan.errors import FedstanError, held_warnings, postponed_warnings
from fedstan.exchange import Broadcast, Disclosure
from fedstan.exchange.scan_messages import ScanBroadcast
from fedstan.formulas import Coding
from fedstan.formulas.adjusters import columns_of, values_of
from fedstan.formulas.coding import layout
from fedstan.formulas.drawing import outside_the_sample
from fedstan.formulas.encode import code_column
from fedstan.formulas.preload import preload
from fedstan.models.checks import check_design
from fedstan.notice import Notice
from fedstan.privacy.release import Release
from fedstan.stored import Fixed, as_shared
from fedstan.study.source import bind, source_rows
from fedstan.tables.extract import Extract, fetch
from fedstan.tables.table import Data, Table


class _Problems:
    def __init__(self) -> None:
        self.found: dict[str, tuple[str, str]] = {}  # by message, its severity and its column
        self.errors = 0
        self.kinds: set[tuple[Fixed, str | None]] = set()  # of the warnings that have been heard

    def add(self, severity: str, column: str, message: str) -> None:
        self.found.setdefault(message, (severity, column))
        self.errors += severity == "error"

    @contextmanager
    def of(self, column: str = "") -> Iterator[None]:
        with held_warnings() as told, postponed_warnings() as warned:
            try:
                yield
            except FedstanError as error:
                self.add("error", column, str(error))
        for message, shared in warned:
            kind = None if shared is None else (as_shared(shared).kind, as_shared(shared).name)
            # With fewer rows in use, a column's warning comes again from the whole model, with other counts.
            if column or kind is None or kind[1] is None or kind not in self.kinds:
                self.add("warning", column, message)
            self.kinds |= {kind} if kind and column else set()
        for message in told:
            self.add("warning", column, message)


def check(
    broadcast: Broadcast | ScanBroadcast, data: Data, *, disclosure: Disclosure | None = None
) -> pd.DataFrame:
    """List what stands between a source's table and a reply. Nothing is fitted, and nothing leaves.

    Every column is checked by itself. Once they can all be read, so is the model as a whole.

    Parameters
    ----------
    broadcast, data, disclosure
        As in `respond`. The broadcast may be a scan's.

    Returns
    -------
    A row for each problem: its `severity`, ``"error"`` or ``"warning"``, its `column` if it has one, and the `message`.

    Examples
    --------
    >>> fs.check(fit.target.broadcast, people.drop(columns=["age", "bmi"]))["column"].tolist()
    ['age', 'bmi']
    """
    return pd.DataFrame(
        problems_of(broadcast, data, disclosure), columns=["severity", "column", "message"], dtype=str
    )


def problems_of(
    broadcast: Broadcast | ScanBroadcast, data: Data, disclosure: Disclosure | None
) -> list[tuple[str, str, str]]:
    """The rows of `check`, with each message still a notice."""
    instance(
        "broadcast", broadcast, Broadcast | ScanBroadcast, Notice("Give {fs.load:call}('broadcast.json').")
    )
    rules = (
        instance("disclosure", disclosure, Disclosure | None, Notice("Give {fs.Disclosure:call}(...)."))
        or Disclosure()
    )
    broadcasts = (
        [broadcast] if isinstance(broadcast, Broadcast) else [entry.broadcast for entry in broadcast.models]
    )
    problems, table = _Problems(), None
    with problems.of():
        table = preload(data, [one.coding for one in broadcasts])
    for one in broadcasts if table is not None else ():
        assert table is not None
        before = problems.errors
        cells = _check_columns(problems, one.coding, fetch(table, list), rules)
        if problems.errors == before:
            _check_model(problems, one, table, rules)
        else:  # the model's own cells are those of its complete rows, and cannot be counted yet
            for column, message in cells:
                problems.add("error", column, message)
    return sorted(((*where, message) for message, where in problems.found.items()), key=lambda row: row[0])


def _check_columns(
    problems: _Problems, coding: Coding, extract: Extract, rules: Disclosure
) -> list[tuple[str, str]]:
    """Also gives a message for each column's small cells."""
    plan, cells = layout(coding), list[tuple[str, str]]()
    for name in plan.columns:
        with problems.of(name):
            counts = code_column(coding, extract, name)
            small = [f"{level} ({count})" for level, count in counts.items() if 0 < count < rules.min_cell]
            if small and rules.small_cells == "refuse":
                said = Notice(
                    "Column {name!r} has values in fewer rows than {min_cell:name}: {values}. Merge them with "
                    "{levels:option}, or leave their rows out with {small_cells:option}.",
                    name=name, values=", ".join(small), small_cells="drop",
                )  # fmt: skip
                cells.append((name, said))
    for name in columns_of(extract.adjust_for):
        with problems.of(name):
            values_of(extract, name)
    for name in (*plan.formula.strata, *extract.drawing.columns):
        with problems.of(name):
            extract.column(name)
    with problems.of(extract.drawing.weights or ""):
        outside_the_sample(extract)
    return cells


def _check_model(problems: _Problems, broadcast: Broadcast, table: Table, rules: Disclosure) -> None:
    rows = None
    with problems.of():
        rows = source_rows(broadcast, table, rules)
        Release(rows, rules)  # which accounts for the rows, and consults the ledger
    if rows is None:
        return
    with problems.of():
        if broadcast.model.linear:
            bind(broadcast.model, broadcast.settings, rows.design, None, sampled=False)
        else:  # a custom objective's code is not at hand
            check_design(rows.design)
    with problems.of():
        rows.enforce()
