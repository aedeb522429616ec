"""Reading the target's columns: the kind of each, and its levels."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fedstan.errors import FedstanError
from fedstan.formulas import outcome as ranks
from fedstan.formulas.coding import ColumnCoding
from fedstan.formulas.evaluation import Evaluator, Rows
from fedstan.formulas.formula import Formula, columns_of
from fedstan.formulas.gaps import check_lists, drop_before_coding, with_gaps
from fedstan.formulas.kept_rows import drop_beyond_breaks, drop_missing, require_rows, sampled_rows
from fedstan.formulas.levels import (
    check_merged_numbers,
    check_named,
    named_matches,
    takes_any_value,
    target_levels,
)
from fedstan.formulas.plausibility import check_values
from fedstan.formulas.survival import read_causes, read_events
from fedstan.tables.columns import EXACT_BELOW, TRUTH_LEVELS, Column, lookup, match_labels
from fedstan.tables.extract import Extract
from fedstan.tables.labels import check_as_factor, check_as_number, variable_label
from fedstan.tables.plink import as_status


def _target_kind(name: str, column: Column, uses: set[str]) -> str:
    if column.kind == "logical":
        return "logical"
    if "number" in uses:
        if "text" in uses or ("bare" in uses and column.kind == "text" and column.all_numbers):
            raise FedstanError(f"Column {name!r} is used both as a factor and as a number. Choose one.")
        return "number"
    if "text" in uses or ("C" in uses and (column.long or not column.all_numbers)):
        return "text"
    return column.kind


def _require_exact_tests(formula: Formula) -> None:
    for node in formula.nodes:
        if node.op in ("==", "!=") and any(
            arg.op == "number" and arg.value >= EXACT_BELOW for arg in node.args
        ):
            raise FedstanError(
                f"The number in {node.text} is too long to be compared exactly, so put it in quotes."
            )


def target_columns(
    formula: Formula,
    extract: Extract,
    extra: Sequence[str],
    ranked: str | None,
    event: str | None,
    cause: int | None,
) -> tuple[Rows, dict[str, ColumnCoding]]:
    _require_exact_tests(formula)
    rows = sampled_rows(formula, extract)
    fields: dict[str, dict[str, Any]] = {}
    texts: dict[str, Column] = {}
    for name in dict.fromkeys((*formula.columns, *extra)):
        column = extract.column(name)
        uses = formula.uses.get(name, set()) | ({"number"} if name in extra else set())
        own = fields[name] = {"name": name, "label": variable_label(name, column)}
        own["may_be_missing"] = name in formula.may_be_missing and name not in extra
        if name == formula.event and cause is not None:
            own |= {"kind": "number", "cause": cause}
            rows.numbers[name] = read_causes(name, column, cause, at_target=True)
        elif name == formula.event:
            own["kind"], (rows.numbers[name], own["one_is_censored"]) = "number", read_events(name, column)
        elif uses == {"text"} and column.kind != "logical" and takes_any_value(column, formula.named(name)):
            own |= {"kind": "text", "levels": formula.named(name), "any_value": True}
            rows.note_matches(name, named_matches(name, column, own["levels"]))
            check_named(name, column, own["levels"], rows.matches[name], at_target=True)
        else:
            if name == ranked:
                own["kind"], column = "ordered", as_status(name, column).as_outcome()
                numeric = column.kind == "number" or (
                    column.all_numbers and column.declared and not column.ordered
                )
                as_levels = event is not None or not numeric
            else:
                column, bare = ranks.in_outcome(formula, name, column), formula.outcome.value == name
                own["kind"] = "number" if bare else _target_kind(name, column, uses)
                as_levels = own["kind"] != "number" or "C" in uses
            if not as_levels or own["kind"] in ("number", "logical"):
                rows.numbers[name] = column.numbers(name)
            if as_levels:
                texts[name] = column.levels(name)
                check_merged_numbers(name, column, texts[name])
            (check_as_factor if as_levels else check_as_number)(name, column)
        if not own["may_be_missing"]:
            codes = texts[name].codes if name in texts else rows.matches.get(name)
            drop_missing(rows, name, rows.numbers[name] if codes is None else codes, codes=codes is not None)
    drop_before_coding(formula, extract, rows)
    drop_beyond_breaks(formula, rows)
    require_rows(rows)

    for name, own in fields.items():
        if name in texts:
            levels = TRUTH_LEVELS if own["kind"] == "logical" else target_levels(name, texts[name], rows)
            if name == ranked:
                levels = ranks.target_order(name, texts[name], list(levels), event)
            own["levels"] = levels
            rows.codes[name] = lookup(match_labels(texts[name].labels, levels), texts[name].codes, -1)
            if name == ranked:
                rows.numbers[name] = rows.codes[name]
        elif not formula.only_entry(name):
            check_values(name, rows.number(name), outcome=name == formula.outcome.value)
            if name == ranked:
                ranks.check_direction(name, extract.column(name), rows.number(name), ())
        own["empty_bands"] = _empty_bands(formula, name, rows)
    check_lists(with_gaps(formula), rows)
    return rows, {name: ColumnCoding.model_validate(own) for name, own in fields.items()}


def _empty_bands(formula: Formula, name: str, rows: Rows) -> list[tuple[str, str]]:
    """As in R's lm, an interval with no row is no level. A cut() of several columns is noted on the first."""
    empty = []
    for node in formula.variables:
        if node.op == "cut" and columns_of([node])[0] == name:
            counts = np.bincount(Evaluator(rows, {}, {}).bands(node), minlength=len(node.option("labels")))
            empty += [(node.text, node.option("labels")[at]) for at in np.flatnonzero(counts == 0)]
    return empty
