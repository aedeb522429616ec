"""Reading a site's columns by a coding that the target has fixed."""

from collections.abc import Iterable

import numpy as np

from fedstan.errors import FedstanError
from fedstan.formulas import outcome as ranks
from fedstan.formulas.coding import Coding, ColumnCoding, layout, levels_of
from fedstan.formulas.design import UNSEEN
from fedstan.formulas.evaluation import Evaluator, Rows
from fedstan.formulas.expression import Node
from fedstan.formulas.formula import Formula, columns_of
from fedstan.formulas.gaps import check_lists, drop_needed_gaps, with_gaps
from fedstan.formulas.kept_rows import drop_beyond_breaks, drop_missing, sampled_rows
from fedstan.formulas.levels import check_merged_numbers, check_named, named_matches, unseen_error
from fedstan.formulas.plausibility import check_units, check_values
from fedstan.formulas.survival import read_events
from fedstan.notice import Notice
from fedstan.tables.columns import Column, listing, lookup, match_labels
from fedstan.tables.extract import Extract
from fedstan.tables.labels import check_as_factor, check_as_number
from fedstan.tables.plink import as_status


def follow(formula: Formula, columns: Iterable[ColumnCoding], extract: Extract, fitting: bool = True) -> Rows:
    """Read a site's columns as the target's coding says."""
    rows = sampled_rows(formula, extract, fitting)
    texts: list[tuple[ColumnCoding, Column]] = []
    faults: list[str] = []
    by_name = {coded.name: coded for coded in columns}
    for coded in by_name.values():
        try:
            texts += _read_column(formula, coded, extract, rows, fitting)
        except FedstanError as error:
            faults.append(str(error))

    for coded, text in texts:
        name, places = coded.name, match_labels(text.labels, coded.levels)
        if coded.kind == "logical":
            digits = match_labels(text.labels, ("0", "1"))
            places = list(map(max, places, digits, match_labels(text.labels, ("no", "yes"))))
        codes = rows.codes[name] = lookup(places, text.codes, -1)
        if coded.kind in ("logical", "ordered"):
            rows.numbers[name] = np.where(codes < 0, np.nan, codes) if coded.may_be_missing else codes
        if -1 in places:
            unseen = rows.among_all(rows.kept((codes < 0) & (text.codes >= 0)))
            if extract.unseen == "refuse" and unseen.any():
                faults.append(
                    str(unseen_error(coded, [text.labels[at] for at in np.unique(text.codes[unseen])]))
                )
            rows.drop(f"{name}{UNSEEN}", unseen)
    if faults:
        raise FedstanError(
            faults[0]
            if len(faults) == 1
            else Notice.joined("\n- ", [f"{len(faults)} columns need mending:", *faults])
        )
    evaluator = Evaluator(rows, by_name, {})
    nodes = [node for node in with_gaps(formula) if by_name.keys() >= set(columns_of([node]))]
    drop_needed_gaps(nodes, evaluator)
    drop_beyond_breaks(formula, rows)
    for node in formula.variables:
        if node.op == "cut" and by_name[columns_of([node])[0]].empty_bands:
            _drop_empty_bands(node, evaluator, extract.unseen)
    check_lists(nodes, rows)
    return rows


def _drop_empty_bands(cut: Node, evaluator: Evaluator, unseen: str) -> None:
    """An interval in which the target had no row is a level that it never saw."""
    gone = evaluator.codes(cut) < 0
    if unseen == "refuse" and gone.any():
        bands = [cut.option("labels")[at] for at in np.unique(evaluator.bands(cut)[gone])]
        raise FedstanError(
            Notice(
                "{cut:term} lies in {bands}, where the target had no row; its intervals are {known}. Leave those "
                "rows out with {unseen:option}, or have the target merge that interval with the next.",
                cut=cut.args[0].text,
                bands=listing(bands),
                known=listing(levels_of(cut, evaluator.columns)),
                unseen="drop",
            )
        )
    evaluator.rows.drop(f"{cut.args[0].text}{UNSEEN}", evaluator.rows.among_all(gone))


def _read_column(
    formula: Formula, coded: ColumnCoding, extract: Extract, rows: Rows, fitting: bool
) -> list[tuple[ColumnCoding, Column]]:
    """Note its numbers and its missing cells in `rows`, and give its levels if it has any."""
    name, column = coded.name, extract.column(coded.name)
    as_levels, codes, texts = bool(coded.levels), None, []
    if coded.any_value:
        as_levels, codes = False, named_matches(name, column, coded.levels)
        if fitting:  # a few rows to predict for seldom hold them all
            check_named(name, column, coded.levels, codes)
        rows.note_matches(name, codes)
    elif coded.kind == "ordered":
        column = as_status(name, column).as_outcome()
        as_levels = ranks.by_target_levels(name, column, coded.levels)
        if not as_levels:
            rows.numbers[name] = ranks.own_order(name, column, coded.levels)
    elif coded.kind == "number" and name == formula.event:
        rows.numbers[name] = read_events(name, column, coded)[0]
    elif coded.kind == "number":
        column = ranks.in_outcome(formula, name, column)
        if not as_levels:
            check_as_number(name, column)
        rows.numbers[name] = column.numbers(name)
        written, column = column, Column(values=rows.numbers[name])
        if as_levels:
            check_merged_numbers(name, written, column.text)
    if as_levels:
        check_as_factor(name, column)
        text = column.levels(name, coded.levels)
        check_merged_numbers(name, column, text)
        codes, texts = text.codes, [(coded, text)]
    if not coded.may_be_missing:
        drop_missing(rows, name, rows.numbers[name] if codes is None else codes, codes=codes is not None)
    return texts


def check_numbers(coding: Coding, rows: Rows, extract: Extract) -> None:
    plan = layout(coding)
    for name in rows.numbers:
        if name not in rows.codes and name not in rows.matches and name != plan.formula.event:
            column, values = plan.columns[name], rows.number(name)
            if not plan.formula.only_entry(name):
                check_values(name, values, outcome=name == coding.outcome)
            if column.kind == "ordered":
                ranks.check_direction(name, extract.column(name), values, column.levels)
            check_units(column, values, outcome=name == coding.outcome)
