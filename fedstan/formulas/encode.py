"""From a site's table to its design: the target fixes the coding, and everyone else follows it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from fedstan.common.arrays import Array, few_values
from fedstan.common.sample import Sample
from fedstan.errors import FedstanError
from fedstan.formulas import adjusters
from fedstan.formulas.adjusters import fetch_adjusted
from fedstan.formulas.coding import (
    Coding,
    Layout,
    layout,
)
from fedstan.formulas.design import Design, Origin, RowCount
from fedstan.formulas.drawing import groups, read_sample
from fedstan.formulas.evaluation import Evaluator, Rows
from fedstan.formulas.expression import Node
from fedstan.formulas.following import check_numbers, follow
from fedstan.formulas.formula import Formula, columns_of, parse
from fedstan.formulas.kept_rows import UNMATCHED, require_rows
from fedstan.formulas.learning import learn
from fedstan.formulas.optional import lacked, without
from fedstan.formulas.plausibility import check_new_rows, check_values
from fedstan.formulas.preload import formula_columns
from fedstan.formulas.spells import with_spells
from fedstan.formulas.stacking import check_unstacked
from fedstan.formulas.survival import entries, times_and_events
from fedstan.formulas.weighting import weighted_sample
from fedstan.notice import Notice
from fedstan.tables.columns import Column, label
from fedstan.tables.extract import Extract, fetch
from fedstan.tables.sheet import Index
from fedstan.tables.table import Data, Drawing, Table


def code_target(
    formula: str,
    data: Data,
    *,
    outcome: Literal["numeric", "ordered"],
    intercept: bool = True,
    event: str | None = None,
    extra: Sequence[str] = (),
    least: int = 1,
    cause: int | None = None,
) -> tuple[Coding, Design]:
    """Fix the coding from the target's complete rows, and build its design.

    An "ordered" outcome counts only by its order, and `event` is the higher of its two values. Without `intercept`,
    factors are still coded as though there were one. `extra` names further numeric columns to return. No
    constant of the coding rests on fewer than `least` people.
    """
    parsed = parse(formula)
    extra = (extra,) if isinstance(extra, str) else tuple(extra)
    ranked = parsed.outcome.value if outcome == "ordered" and parsed.outcome.op == "column" else None
    if event is not None and ranked is None:
        raise FedstanError(
            Notice("{event:option} applies only to a rank outcome that is a plain column. Remove it.")
        )
    extract = fetch_adjusted(data, lambda names: formula_columns(formula, names, extra))
    coding, rows = learn(formula, extract, outcome, intercept, ranked, event, extra, least, cause)
    return coding, _design(coding, layout(coding), rows, extract)


def code_source(coding: Coding, data: Data, optional: Sequence[str] = ()) -> Design:
    """Build a source's design with the target's coding, less any `optional` columns that it lacks."""
    plan = layout(coding)
    extract = fetch_adjusted(data, lambda _: plan.needed)
    plan = without(plan, lacking := lacked(plan, optional, extract))
    rows = follow(plan.formula, plan.columns.values(), extract)
    require_rows(rows)
    check_numbers(coding, rows, extract)
    return _design(coding, plan, rows, extract, lacking)


def code_column(coding: Coding, extract: Extract, name: str) -> dict[str, int]:
    """Read one of a source's columns by itself, and count the rows with each of its levels or few values."""
    plan = layout(coding)
    rows = follow(replace(plan.formula, terms=()), [plan.columns[name]], extract, fitting=False)
    require_rows(rows)
    check_numbers(coding, rows, extract)
    if name not in rows.codes:
        return {label(value): count for value, count in few_values(rows.number(name)).items()}
    counts = np.bincount(rows.kept(rows.codes[name]) + 1)[1:].tolist()
    return dict(zip(plan.columns[name].levels, counts, strict=False))


@dataclass(frozen=True)
class Predictors:
    index: Index
    x: Array
    offset: Array


def code_predictors(coding: Coding, data: Data) -> Predictors:
    """Code every row of `data`, which needs no outcome. A row that lacks a predictor is all NaN."""
    plan = layout(coding)
    extract = fetch(data, lambda _: replace(plan.formula, strata=()).to_read(plan.formula.predictors))
    rows = follow(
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


def _design(
    coding: Coding, plan: Layout, rows: Rows, extract: Extract, lacking: tuple[str, ...] = ()
) -> Design:
    if adjusters.OUTCOME not in plan.columns:  # else these are a site's own terms, on rows that were checked
        check_unstacked(extract, rows)
    evaluator = Evaluator(rows, plan.columns, plan.constants)
    x = evaluator.matrix(plan.products)
    outcome, event, entry, competing = plan.formula.outcome, None, None, None
    weighting = extract.drawing.incomplete == "weight"
    sample = weighted_sample(extract, rows, plan) if weighting else read_sample(extract, rows)
    if outcome.op == "Surv":
        y, event, competing = times_and_events(outcome, evaluator, coding.cause)
        entry = entries(outcome, evaluator, y)
    else:
        y = evaluator.finite(outcome)
    y = np.array(y, dtype=np.float64, order="C")
    extra = np.empty((len(y), len(coding.extra)), order="F")
    for out, name in zip(extra.T, coding.extra, strict=True):
        out[:] = rows.number(name)
    own, own_reads = _own_columns(extract, rows, coding, sample)
    reads = {term: columns_of(factor.node for factor in factors) for term, factors in plan.products.items()}
    reads |= {f"{term} in adjust_for": columns for term, columns in own_reads.items()}
    reads |= {f"the extra column {name}": (name,) for name in coding.extra}
    if offsets := plan.formula.offsets:
        reads[" + ".join(node.text for node in offsets)] = columns_of(offsets)
    dropped = dict(rows.dropped)
    if extract.only_joined:
        dropped[UNMATCHED] = dropped.get(UNMATCHED, 0) + extract.only_joined
    count = RowCount(read=rows.total + extract.only_joined, used=len(y), dropped=dropped)
    design = Design(
        x,
        y,
        extra,
        tuple(plan.products),
        count,
        {name: len(plan.columns[name].levels) for name in rows.codes},
        own,
        extract.adjust_for,
        sample,
        evaluator.offset(plan.formula.offsets),
        event,
        _strata(plan.formula, extract, rows),
        Origin(extract, rows, plan, reads),
        lacking,
        entry=entry,
        competing=competing,
    )
    return with_spells(design)


def _strata(formula: Formula, extract: Extract, rows: Rows) -> Array | None:
    if not formula.strata:
        return None
    codes = rows.kept(groups(extract, formula.strata))
    present = np.bincount(codes) > 0
    return (np.cumsum(present) - 1)[codes] if present.sum() > 1 else None


def _own_columns(
    extract: Extract, rows: Rows, coding: Coding, sample: Sample
) -> tuple[Array, dict[str, tuple[str, ...]]]:
    """Centred, so that the intercept stands for the site's average of them; and the columns that each reads."""
    if not extract.adjust_for:
        return np.empty((rows.used, 0)), {}
    for term in extract.adjust_for:
        if term.strip() in (coding.outcome, *(node.text for node in layout(coding).formula.nodes)):
            raise FedstanError(
                Notice(
                    "{adjust_for:option} names {term:term}, which is in the model. Remove it there; to let a term "
                    "differ between sites, the target names it in {site_specific:name}.",
                    term=term,
                )
            )
    own = extract.take(rows.kept(np.arange(rows.total)))
    if not (varying := _varying_terms(own)):
        return np.empty((rows.used, 0)), {}
    columns = {**own.columns, adjusters.OUTCOME: Column(values=np.arange(rows.used, dtype=float))}
    table = Table(
        replace(own, columns=columns, unmatched=None, adjust_for=(), drawing=Drawing(), person=None)
    )
    design = code_target(adjusters.formula_of(varying), table, outcome="numeric", intercept=False)[1]
    x = design.x
    if len(x) < rows.used:
        raise FedstanError(
            Notice(
                "Some rows lie outside the breaks of a cut() in {adjust_for:option}. Add -Inf and Inf to them."
            )
        )
    return x - np.average(x, axis=0, weights=sample.weights), design.source.reads


def _varying_terms(own: Extract) -> list[str]:
    """The own terms without their constant factors: at a site of women, `PC1*sex` leaves `PC1`."""
    formula, terms = parse(adjusters.formula_of(own.adjust_for)), list[str]()

    def spelled(node: Node) -> str:
        return f"`{node.value}`" if node.op == "column" else node.text

    for term in formula.terms:
        nodes = [
            node for node in term if any(np.ptp(own.column(name).groups()) for name in columns_of([node]))
        ]
        terms += [":".join(map(spelled, nodes))] * bool(nodes)
    return list(dict.fromkeys(terms))
