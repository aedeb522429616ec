"""Columns that a source may lack, and the smaller model that it then fits."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from difflib import get_close_matches

import numpy as np

from fedstan.common.arrays import Array
from fedstan.errors import FedstanError, tell
from fedstan.formulas import adjusters
from fedstan.formulas.coding import Layout
from fedstan.formulas.drawing import outside_the_sample
from fedstan.formulas.formula import Formula, columns_of
from fedstan.notice import Notice
from fedstan.tables.columns import Column, listing, tidy
from fedstan.tables.extract import Extract
from fedstan.tables.plink import counted_allele

MOST_OPTIONAL = 5  # the target fits a model without each set of them
_ROWS_PER_TERM, _LEAST_SHARE = 10, 0.25


def check_optional(optional: Sequence[str], formula: Formula) -> None:
    if len(optional) > MOST_OPTIONAL:
        raise FedstanError(
            Notice(
                "{optional:name} names {count} columns, and the target must fit a model without each set of them. Name "
                "{most} at most.",
                count=len(optional),
                most=MOST_OPTIONAL,
            )
        )
    needed = {*columns_of([formula.outcome, *formula.offsets]), *formula.strata}
    allowed = [name for name in formula.predictors if name not in needed]
    for name in (name for name in optional if name not in allowed):
        near = get_close_matches(name, allowed, n=1) if name not in needed else []
        raise FedstanError(
            Notice(
                "{optional:name} names {name!r}, which is not a column that only predictors use. {hint}",
                name=name,
                hint=f"Did you mean {near[0]!r}?" if near else f"Choose from {listing(allowed)}.",
            )
        )


def without(plan: Layout, lacking: Collection[str]) -> Layout:
    """The design columns that read none of these, coded as they are in the whole model."""
    if not lacking:
        return plan
    gone = set(lacking)
    terms = tuple(term for term in plan.formula.terms if gone.isdisjoint(columns_of(term)))
    formula = replace(plan.formula, terms=terms)
    products = {
        term: factors
        for term, factors in plan.products.items()
        if gone.isdisjoint(columns_of(factor.node for factor in factors))
    }
    return Layout(formula, {name: plan.columns[name] for name in formula.columns}, plan.constants, products)


def lacked(plan: Layout, optional: Sequence[str], extract: Extract) -> tuple[str, ...]:
    """Those that a site does not have; and then the emptiest, for as long as too few rows are complete."""
    if not optional:
        return ()
    held = set(
        map(_stem, (*extract.names, *adjusters.columns_of(extract.adjust_for), *extract.drawing.columns))
    )
    why = {name: extract.columns.get(name) for name in optional if _stem(name) not in held}
    why = {name: reason for name, reason in why.items() if isinstance(reason, str)}
    weightless, gaps = outside_the_sample(extract), dict[str, Array]()
    usable = np.ones(len(extract.index), bool) if weightless is None else ~weightless
    for name in (*plan.needed, *adjusters.columns_of(extract.adjust_for)):
        # A column that cannot be read raises its error when the rows are coded.
        if isinstance(column := extract.columns.get(name), Column) and not column.fault:
            gone = column.text.codes < 0 if column.values is None else np.isnan(column.values)
            if name in plan.columns and plan.columns[name].may_be_missing and not gone.all():
                continue
            if name in optional:
                gaps[name] = gone
            else:
                usable &= ~gone
    rows = int(usable.sum())
    for name in sorted(gaps, key=lambda name: -int(gaps[name][usable].sum())):
        complete = np.count_nonzero(usable & ~np.any([gaps[one] for one in gaps if one not in why], axis=0))
        terms = len(without(plan, why).products)
        if complete >= max(min(_ROWS_PER_TERM * terms, rows / 2), _LEAST_SHARE * rows):
            break
        why[name] = f"Only {np.count_nonzero(usable & ~gaps[name]):,} of {rows:,} rows have it."
    for name, reason in why.items():
        tell(
            Notice(
                "This site answers without the optional column {name!r}. {reason}", name=name, reason=reason
            )
        )
    return tuple(name for name in optional if name in why)


def _stem(name: str) -> str:
    """A variant that is there under its other allele is not lacking."""
    return tidy(counted_allele(name)[0]).casefold()
