"""Reading the target's columns: the kind of each, and its levels."""

from collections.abc import Sequence

from fedstan.errors import FedstanError
from fedstan.formulas import outcome as ranks
from fedstan.formulas.coding import (
    ColumnCoding,
)
from fedstan.formulas.evaluation import Rows
from fedstan.formulas.formula import Formula
from fedstan.formulas.kept_rows import drop_beyond_breaks, drop_missing, require_rows, sampled_rows
from fedstan.formulas.levels import check_merged_numbers, target_levels
from fedstan.formulas.plausibility import check_values
from fedstan.tables.columns import TRUTH_LEVELS, Column, lookup, match_labels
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
    if "text" in uses or ("C" in uses and not column.all_numbers):
        return "text"
    return column.kind


def target_columns(
    formula: Formula, extract: Extract, extra: Sequence[str], ranked: str | None, event: str | None
) -> tuple[Rows, dict[str, ColumnCoding]]:
    rows = sampled_rows(formula, extract)
    kinds: dict[str, str] = {}
    texts: dict[str, Column] = {}
    for name in dict.fromkeys((*formula.columns, *extra)):
        column = extract.column(name)
        uses = formula.uses.get(name, set()) | ({"number"} if name in extra else set())
        if name == ranked:
            kinds[name], column = "ordered", as_status(name, column).as_outcome()
            numeric = column.kind == "number" or (
                column.all_numbers and column.declared and not column.ordered
            )
            as_levels = event is not None or not numeric
        elif formula.outcome.op == "column" and name == formula.outcome.value:
            kinds[name], as_levels = "number", False
        else:
            kinds[name] = _target_kind(name, column, uses)
            as_levels = kinds[name] != "number" or "C" in uses
        if not as_levels or kinds[name] in ("number", "logical"):
            rows.numbers[name] = column.numbers(name)
        if as_levels:
            texts[name] = column.levels(name)
            check_merged_numbers(name, column, texts[name])
        (check_as_factor if as_levels else check_as_number)(name, column)
        drop_missing(rows, name, texts[name].codes if as_levels else rows.numbers[name], codes=as_levels)
    drop_beyond_breaks(formula, rows)
    require_rows(rows)

    columns = {}
    for name, kind in kinds.items():
        levels: tuple[str, ...] = ()
        if name in texts:
            levels = TRUTH_LEVELS if kind == "logical" else target_levels(name, texts[name], rows)
            if kind == "ordered":
                levels = ranks.target_order(name, texts[name], list(levels), event)
            rows.codes[name] = lookup(match_labels(texts[name].labels, levels), texts[name].codes, -1)
            if kind == "ordered":
                rows.numbers[name] = rows.codes[name]
        else:
            check_values(name, rows.number(name))
            if kind == "ordered":
                ranks.check_direction(name, extract.column(name), rows.number(name), ())
        label = variable_label(name, extract.column(name))
        columns[name] = ColumnCoding.model_validate(dict(name=name, kind=kind, levels=levels, label=label))
    return rows, columns
