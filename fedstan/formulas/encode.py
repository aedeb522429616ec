"""From a site's table to its design: the target fixes the coding, and everyone else follows it."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from difflib import get_close_matches
from typing import Literal

import numpy as np
from pydantic import ValidationError

from fedstan.common.arrays import Array
from fedstan.common.sample import Sample
from fedstan.errors import FedstanError, tell, warn
from fedstan.formulas import adjusters
from fedstan.formulas import outcome as ranks
from fedstan.formulas.adjusters import fetch_adjusted
from fedstan.formulas.bases import fit_constant
from fedstan.formulas.cells import count_cells, few_values
from fedstan.formulas.coding import (
    Coding,
    ColumnCoding,
    Constant,
    Layout,
    Polynomial,
    Scaling,
    Spline,
    constant_type,
    design_products,
    layout,
)
from fedstan.formulas.design import BEYOND_BREAKS, UNSEEN, Design, Evaluator, RowCount, Rows
from fedstan.formulas.drawing import ZERO_WEIGHT, groups, outside_the_sample, read_sample
from fedstan.formulas.formula import Formula, dot_columns, parse
from fedstan.formulas.levels import check_merged_numbers, target_levels, unseen_error
from fedstan.formulas.plausibility import check_new_rows, check_units, check_values, summarise
from fedstan.formulas.preload import formula_columns
from fedstan.formulas.survival import times_and_events
from fedstan.tables.columns import TRUTH_LEVELS, Column, label, lookup, match_labels
from fedstan.tables.extract import Extract, fetch
from fedstan.tables.labels import check_as_factor, check_as_number
from fedstan.tables.plink import as_status
from fedstan.tables.sheet import Index
from fedstan.tables.table import Data, Drawing, Table

_UNMATCHED = "unmatched ID"


def code_target(
    formula: str,
    data: Data,
    *,
    outcome: Literal["numeric", "ordered"],
    intercept: bool = True,
    event: str | None = None,
    extra: Sequence[str] = (),
) -> tuple[Coding, Design]:
    """Fix the coding from the target's complete rows, and build its design.

    An "ordered" outcome counts only by its order, and `event` is the higher of its two values. Without `intercept`,
    factors are still coded as though there were one. `extra` names further numeric columns to return.
    """
    parsed = parse(formula)
    extra = (extra,) if isinstance(extra, str) else tuple(extra)
    ranked = parsed.outcome.value if outcome == "ordered" and parsed.outcome.op == "column" else None
    if event is not None and ranked is None:
        raise FedstanError("event= applies only to a rank outcome that is a plain column. Remove it.")
    extract = fetch_adjusted(data, lambda names: formula_columns(formula, names, extra))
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
    return coding, _design(coding, layout(coding), rows, extract)


def code_source(coding: Coding, data: Data) -> Design:
    """Build a source's design with the target's coding. Nothing is refitted."""
    plan = layout(coding)
    extract = fetch_adjusted(data, lambda _: plan.needed)
    rows = _follow(plan.formula, plan.columns.values(), extract)
    _require_rows(rows)
    _check_numbers(coding, rows, extract)
    return _design(coding, plan, rows, extract)


def _check_numbers(coding: Coding, rows: Rows, extract: Extract) -> None:
    for name in rows.numbers:
        if name not in rows.codes:
            column, values = layout(coding).columns[name], rows.number(name)
            check_values(name, values)
            if column.kind == "ordered":
                ranks.check_direction(name, extract.column(name), values, column.levels)
            check_units(column, values, outcome=name == coding.outcome)


def code_column(coding: Coding, extract: Extract, name: str) -> dict[str, int]:
    """Read one of a source's columns by itself, and count the rows with each of its levels or few values."""
    plan = layout(coding)
    rows = _follow(replace(plan.formula, terms=()), [plan.columns[name]], extract, fitting=False)
    _require_rows(rows)
    _check_numbers(coding, rows, extract)
    if name not in rows.codes:
        return {label(value): count for value, count in few_values(rows.number(name)).items()}
    return dict(
        zip(plan.columns[name].levels, np.bincount(rows.kept(rows.codes[name])).tolist(), strict=False)
    )


@dataclass(frozen=True)
class Predictors:
    index: Index
    x: Array
    offset: Array


def code_predictors(coding: Coding, data: Data) -> Predictors:
    """Code every row of `data`, which needs no outcome. A row that lacks a predictor is all NaN."""
    plan = layout(coding)
    extract = fetch(data, lambda _: plan.formula.predictors)
    rows = _follow(
        plan.formula, [plan.columns[name] for name in plan.formula.predictors], extract, fitting=False
    )
    x, offset = np.full((rows.total, len(coding.terms)), np.nan), np.zeros(rows.total)
    if rows.used:
        for name in rows.numbers:
            check_values(name, rows.number(name))
            check_new_rows(plan.columns[name], rows.number(name))
        evaluator, kept = (
            Evaluator(rows, plan.columns, plan.constants),
            np.s_[:] if rows.keep is None else rows.keep,
        )
        x[kept] = evaluator.matrix(plan.products)
        if plan.formula.offsets:
            offset[kept] = evaluator.offset(plan.formula.offsets)
    return Predictors(extract.index, x, offset)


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


def _start(formula: Formula, extract: Extract, fitting: bool = True) -> Rows:
    rows = Rows(len(extract.index))
    if not fitting:
        return rows
    if extract.unmatched is not None:
        rows.drop(_UNMATCHED, extract.unmatched)
    if (weightless := outside_the_sample(extract)) is not None:
        rows.drop(ZERO_WEIGHT, weightless)
    rows.outside = None if rows.keep is None else ~rows.keep
    for name in adjusters.columns_of(extract.adjust_for):
        _drop_missing(rows, name, adjusters.values_of(extract, name), codes=False)
    for name in formula.strata:
        _drop_missing(rows, name, groups(extract, [name]), codes=True)
    return rows


def _drop_missing(rows: Rows, name: str, values: Array, *, codes: bool) -> None:
    if codes or values.dtype.kind == "f":
        gone = values < 0 if codes else np.isnan(values)
        rows.drop(name, gone if rows.outside is None else gone & ~rows.outside)


def _drop_beyond_breaks(formula: Formula, rows: Rows) -> None:
    """As in R, cut() makes such a value missing."""
    for node in formula.variables:
        if node.op == "cut" and rows.used:
            gone = np.zeros(rows.total, bool)
            gone[rows.kept(np.arange(rows.total))] = Evaluator(rows, {}, {}).codes(node) < 0
            rows.drop(f"{node.args[0].text}{BEYOND_BREAKS}", gone)
            if gone.any():
                tell(
                    f"{node.args[0].text!r} lies outside the breaks of its cut() in {np.count_nonzero(gone):,} of its "
                    "rows, which count as missing. To keep them, the outer breaks must be -Inf and Inf."
                )


def _require_rows(rows: Rows) -> None:
    if not rows.total:
        raise FedstanError("The data has no rows. Check the file or the filter that made it.")
    if not rows.used:
        reasons = ", ".join(f"{name}: {count}" for name, count in rows.dropped.items())
        raise FedstanError(
            f"None of the {rows.total} rows is complete (rows dropped for {reasons}). Check those columns."
        )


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
    rows = _start(formula, extract)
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
        _drop_missing(rows, name, texts[name].codes if as_levels else rows.numbers[name], codes=as_levels)
    _drop_beyond_breaks(formula, rows)
    _require_rows(rows)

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


def _follow(
    formula: Formula, columns: Iterable[ColumnCoding], extract: Extract, fitting: bool = True
) -> Rows:
    """Read a site's columns as the target's coding says."""
    rows = _start(formula, extract, fitting)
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
    _drop_beyond_breaks(formula, rows)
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
        _drop_missing(rows, name, rows.numbers[name], codes=False)
        return []
    check_as_factor(name, column)
    text = column.levels(name, coded.levels)
    _drop_missing(rows, name, text.codes, codes=True)
    return [(coded, text)]


def _design(coding: Coding, plan: Layout, rows: Rows, extract: Extract) -> Design:
    evaluator = Evaluator(rows, plan.columns, plan.constants)
    x = evaluator.matrix(plan.products)
    outcome, event, sample = plan.formula.outcome, None, read_sample(extract, rows)
    if outcome.op == "Surv":
        y, event = times_and_events(outcome, evaluator)
        computed = {} if outcome.args[1].op == "column" else {outcome.args[1].text: event.astype(float)}
    else:
        y = evaluator.finite(outcome)
        computed = {} if outcome.op == "column" else {outcome.text: y}
    y = np.array(y, dtype=np.float64, order="C")
    extra = np.empty((len(y), len(coding.extra)), order="F")
    for out, name in zip(extra.T, coding.extra, strict=True):
        out[:] = rows.number(name)
    cells, levels, members = count_cells(plan, evaluator, x, computed, sample)
    dropped = dict(rows.dropped)
    if extract.only_joined:
        dropped[_UNMATCHED] = dropped.get(_UNMATCHED, 0) + extract.only_joined
    count = RowCount(read=rows.total + extract.only_joined, used=len(y), dropped=dropped)
    return Design(
        x,
        y,
        extra,
        coding.terms,
        count,
        cells,
        levels,
        members,
        rows.keep,
        _own_columns(extract, rows, coding, sample),
        extract.adjust_for,
        sample,
        evaluator.offset(plan.formula.offsets),
        event,
        _strata(plan.formula, extract, rows),
    )


def _strata(formula: Formula, extract: Extract, rows: Rows) -> Array | None:
    if not formula.strata:
        return None
    codes = rows.kept(groups(extract, formula.strata))
    present = np.bincount(codes) > 0
    return (np.cumsum(present) - 1)[codes] if present.sum() > 1 else None


def _own_columns(extract: Extract, rows: Rows, coding: Coding, sample: Sample) -> Array:
    """Centred, so that the intercept stands for the site's average of them. A constant one has no column."""
    if not extract.adjust_for:
        return np.empty((rows.used, 0))
    for term in extract.adjust_for:
        if term.strip() in (coding.outcome, *(node.text for node in layout(coding).formula.nodes)):
            raise FedstanError(
                f"adjust_for= names {term!r}, which is in the model. Remove it there; to let a term differ between "
                "sites, the target names it in site_specific."
            )
    own = extract.take(rows.kept(np.arange(rows.total)))
    varying = [
        t
        for t in own.adjust_for
        if all(np.ptp(adjusters.values_of(own, c)) for c in adjusters.columns_of([t]))
    ]
    if not varying:
        return np.empty((rows.used, 0))
    columns = {**own.columns, adjusters.OUTCOME: Column(values=np.arange(rows.used, dtype=float))}
    table = Table(replace(own, columns=columns, unmatched=None, adjust_for=(), drawing=Drawing()))
    x = code_target(adjusters.formula_of(varying), table, outcome="numeric", intercept=False)[1].x
    if len(x) < rows.used:
        raise FedstanError(
            "Some rows lie outside the breaks of a cut() in adjust_for=. Add -Inf and Inf to them."
        )
    return x - np.average(x, axis=0, weights=sample.weights)
