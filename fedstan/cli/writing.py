"""Output paths, checked before the work starts, and tables that are safe to open in a spreadsheet."""

import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

from fedstan.errors import FedstanError, warn

if TYPE_CHECKING:
    import pandas as pd

# Where a spreadsheet splits on semicolons or tabs, a cell also starts after one of those.
_FORMULA_START = re.compile(r"(^|[;\t\r\n])(?=[\s\"]*[=+\-@])")
_NEVER_WRITTEN = (".xlsx", ".xls", ".docx", ".parquet", ".rds", ".dta", ".sav", ".gz")


def check_outputs(
    outputs: Iterable[Path | None], inputs: Iterable[Path | None], parquet: Path | None = None
) -> None:
    """Refuse an output that cannot be written, or that is an input or another output. All but `parquet` are text."""
    from fedstan.runtime.files import check_writable

    taken = [(path, "an input") for path in inputs if path is not None]
    for path in filter(None, outputs):
        check_writable(path)
        if path == parquet:
            if path.suffix.lower() != ".parquet":
                warn(f"{path} will be Parquet, whatever its name says. End it in .parquet.")
        elif path.suffix.lower() in _NEVER_WRITTEN:
            warn(f"{path} will be plain text (CSV, JSON or HTML), whatever its name says. Change its ending.")
        for other, role in taken:
            both_exist = os.path.exists(path) and os.path.exists(other)
            if path.samefile(other) if both_exist else os.path.realpath(path) == os.path.realpath(other):
                raise FedstanError(f"The output {path} is also {role}. Give it a name of its own.")
        taken.append((path, "another output"))


def write_table(path: Path, table: "pd.DataFrame") -> None:
    """Write CSV with the index as its first columns. Text that could run as a formula gains an apostrophe."""
    import csv
    import io

    from fedstan.runtime.files import write_text

    def cell(value: object) -> object:
        if isinstance(value, str):
            return _FORMULA_START.sub(r"\1'", value)
        return "" if value != value else value

    flat, text = table.reset_index(allow_duplicates=True), io.StringIO()
    rows: list[Iterable[object]] = [flat.columns, *flat.itertuples(index=False, name=None)]
    csv.writer(text, lineterminator="\n").writerows(map(cell, row) for row in rows)
    write_text(path, text.getvalue())
