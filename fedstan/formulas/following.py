"""Reading a site's columns by a coding that the target has fixed."""

from collections.abc import Iterable

import numpy as np

from fedstan.errors import FedstanError
from fedstan.formulas import outcome as ranks
from fedstan.formulas.coding import (
    Coding,
    ColumnCoding,
    layout,
)
from fedstan.formulas.design import UNSEEN
from fedstan.formulas.evaluation import Rows
from fedstan.formulas.formula import Formula
from fedstan.formulas.kept_rows import drop_beyond_breaks, drop_missing, sampled_rows
from fedstan.formulas.levels import unseen_error
from fedstan.formulas.plausibility import check_units, check_values
from fedstan.tables.columns import Column, lookup, match_labels
from fedstan.tables.extract import Extract
from fedstan.tables.labels import check_as_factor, check_as_number
from fedstan.tables.plink import as_status


def follow(formula: Formula, columns: Iterable[ColumnCoding], extract: Extract, fitting: bool = True) -> Rows:
    """Read a site's columns as the target's coding says."""
    rows = sampled_rows(formula, extract, fitting)
    texts: list[tuple[ColumnCoding, Column]] = []
    faults: list[str] = []
    for coded in columns:
        try:
            texts += _read_column(coded, extract, rows)
        except FedstanError as error:
            faults.append(str(error))

    for coded, text in texts:
        name, places = coded.name, match_labels(text.labels, coded.levels)
        if coded.kind == "logical":
            digits = match_labels(text.labels, ("0", "1"))
            places = list(map(max, places, digits, match_labels(text.labels, ("no", "yes"))))
        codes = rows.codes[name] = lookup(places, text.codes, -1)
        if coded.kind in ("logical", "ordered"):
            rows.numbers[name] = codes
        if -1 in places:
            unseen = codes < 0 if rows.keep is None else (codes < 0) & rows.keep
            if extract.unseen == "refuse" and unseen.any():
                faults.append(
                    str(unseen_error(coded, [text.labels[at] for at in np.unique(text.codes[unseen])]))
                )
            rows.drop(f"{name}{UNSEEN}", unseen)
    if faults:
        raise FedstanError(
            faults[0] if len(faults) == 1 else "\n- ".join([f"{len(faults)} columns need mending:", *faults])
        )
    drop_beyond_breaks(formula, rows)
    return rows


def _read_column(coded: ColumnCoding, extract: Extract, rows: Rows) -> list[tuple[ColumnCoding, Column]]:
    """Note its numbers and its missing cells in `rows`, and give its levels if it has any."""
    name, column = coded.name, extract.column(coded.name)
    as_levels = bool(coded.levels)
    if coded.kind == "ordered":
        column = as_status(name, column).as_outcome()
        as_levels = ranks.by_target_levels(name, column, coded.levels)
        if not as_levels:
            rows.numbers[name] = ranks.own_order(name, column, coded.levels)
    elif coded.kind == "number":
        if not as_levels:
            check_as_number(name, column)
        rows.numbers[name] = column.numbers(name)
        column = Column(values=rows.numbers[name])
    if not as_levels:
        drop_missing(rows, name, rows.numbers[name], codes=False)
        return []
    check_as_factor(name, column)
    text = column.levels(name, coded.levels)
    drop_missing(rows, name, text.codes, codes=True)
    return [(coded, text)]


def check_numbers(coding: Coding, rows: Rows, extract: Extract) -> None:
    for name in rows.numbers:
        if name not in rows.codes:
            column, values = layout(coding).columns[name], rows.number(name)
            check_values(name, values)
            if column.kind == "ordered":
                ranks.check_direction(name, extract.column(name), values, column.levels)
            check_units(column, values, outcome=name == coding.outcome)
