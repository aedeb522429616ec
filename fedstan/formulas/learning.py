"""Fixing a coding from the target's rows: each column's kind and levels, and each basis's constants."""

from collections.abc import Sequence
from difflib import get_close_matches
from typing import Literal

import numpy as np
from pydantic import ValidationError

from fedstan.errors import FedstanError, warn
from fedstan.formulas import outcome as ranks
from fedstan.formulas.bases import fit_constant
from fedstan.formulas.coding import (
    Coding,
    ColumnCoding,
    Constant,
    Polynomial,
    Scaling,
    Spline,
    constant_type,
    design_products,
)
from fedstan.formulas.design import Evaluator, Rows
from fedstan.formulas.formula import Formula, dot_columns, parse
from fedstan.formulas.kept_rows import drop_beyond_breaks, drop_missing, require_rows, sampled_rows
from fedstan.formulas.levels import check_merged_numbers, target_levels
from fedstan.formulas.plausibility import check_values, summarise
from fedstan.tables.columns import TRUTH_LEVELS, Column, lookup, match_labels
from fedstan.tables.extract import Extract
from fedstan.tables.labels import check_as_factor, check_as_number
from fedstan.tables.plink import as_status


def learn(
    formula: str,
    extract: Extract,
    outcome: Literal["numeric", "ordered"],
    intercept: bool,
    ranked: str | None,
    event: str | None,
    extra: tuple[str, ...],
) -> tuple[Coding, Rows]:
    """`ranked` names an outcome column that counts only by its order."""
    dot = dot_columns(formula, extract.names, extra)
    parsed = parse(formula, dot)
    _check_removed(parsed, [*extract.names, *extract.drawing.columns])
    try:
        rows, columns = _target_columns(parsed, extract, extra, ranked, event)
        terms = tuple(design_products(parsed, columns, intercept))
        constants: dict[str, Constant] = {}
        evaluator = Evaluator(rows, columns, constants)
        with np.errstate(all="ignore"):
            for node in filter(constant_type, parsed.nodes):
                constants[node.text] = fit_constant(node, evaluator.finite(node.args[0]))
        coding = Coding(
            formula=formula,
            dot=dot,
            outcome=parsed.outcome.text,
            outcome_kind=outcome,
            intercept=intercept,
            terms=terms,
            extra=extra,
            columns=tuple(columns.values()),
            scalings=tuple(item for item in constants.values() if isinstance(item, Scaling)),
            polynomials=tuple(item for item in constants.values() if isinstance(item, Polynomial)),
            splines=tuple(item for item in constants.values() if isinstance(item, Spline)),
        )
    except ValidationError as error:
        first = error.errors()[0]
        where = "".join(f"{part}: " for part in first["loc"][:1])
        reason = first["msg"].removeprefix("Value error, ").rstrip(".")
        raise FedstanError(f"The formula cannot be coded on these data. {where}{reason}.") from None
    return coding, rows


def _check_removed(formula: Formula, names: Sequence[str]) -> None:
    """A slip in `y ~ . - name` would leave the column in the model."""
    known = {name.casefold() for name in (*names, *formula.columns, *formula.strata)}
    for name in formula.mentioned:
        if name.casefold() not in known:
            near = get_close_matches(name, formula.predictors, n=1)
            hint = (
                f"Did you mean {near[0]!r}, which is still in the model?" if near else "Check its spelling."
            )
            warn(f"The formula removes {name!r}, which is not a column. {hint}")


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


def _target_columns(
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
        if kind == "number":
            columns[name] = summarise(name, rows.number(name), levels)
        else:
            columns[name] = ColumnCoding.model_validate({"name": name, "kind": kind, "levels": levels})
    return rows, columns
