"""The terms that only one site has, which its table names in `adjust_for`."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fedstan.common.arrays import Array
from fedstan.errors import FedstanError
from fedstan.formulas.formula import Formula, parse
from fedstan.notice import Notice
from fedstan.tables.copies import MARKS, PERSON
from fedstan.tables.extract import Extract, Verbatim, Wanted, fetch
from fedstan.tables.table import Data, Table

OUTCOME = "(no outcome)"  # the terms are coded as a formula, which needs one


def formula_of(terms: Sequence[str]) -> str:
    return f"`{OUTCOME}` ~ {' + '.join(terms)}"


def parsed(terms: Sequence[str]) -> Formula:
    try:
        formula = parse(formula_of(terms))
    except FedstanError as error:
        raise FedstanError(Notice("{adjust_for:option} cannot be read as terms. ") + str(error)) from error
    if formula.strata or formula.offsets:
        raise FedstanError(
            Notice(
                "{adjust_for:option} cannot hold strata() or offset(). The target puts those in the formula."
            )
        )
    return formula


def columns_of(terms: Sequence[str]) -> list[str]:
    return parsed(terms).to_read(parsed(terms).predictors) if terms else []


def fetch_adjusted(data: Data, wanted: Wanted) -> Extract:
    """`fetch`, with the columns of the table's own terms and of its sampling and copies, which a dot leaves out."""
    stated = data.source if isinstance(data, Table) and isinstance(data.source, Extract) else data
    own = (
        [*columns_of(stated.adjust_for), *stated.drawing.columns]
        if isinstance(stated, Table | Extract)
        else []
    )

    if isinstance(stated, Table | Extract) and stated.drawing.imputed_by is not None:
        own += [stated.drawing.imputed_by, PERSON]
    apart = {*map(str.casefold, own), *MARKS}

    def others(names: Sequence[str]) -> list[str]:
        return [name for name in names if name.casefold() not in apart]

    def marks(names: Sequence[str]) -> list[str]:
        numbered = PERSON in own
        return [] if numbered else [name for name in names if name.casefold() in MARKS]

    extract = fetch(data, lambda names: [*wanted(others(names)), *own, *marks(names)])
    return replace(extract, names=others(extract.names))


def values_of(extract: Extract, name: str) -> Array:
    """A column's numbers, or its levels' codes, with NaN where it is missing."""
    column = extract.column(name)
    if column.kind != "text" and (column.all_numbers or column.logical or not isinstance(name, Verbatim)):
        return column.numbers(name).astype(float)
    codes = column.levels(name).codes
    return np.where(codes < 0, np.nan, codes)
