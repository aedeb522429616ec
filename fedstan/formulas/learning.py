"""Fixing a coding from the target's rows: each column's kind and levels, and each basis's constants."""

from collections.abc import Sequence
from difflib import get_close_matches
from typing import Literal

import numpy as np
from pydantic import ValidationError

from fedstan.common.noise import NO_NOISE, Noise
from fedstan.errors import FedstanError, warn
from fedstan.formulas.bases import fit_constant
from fedstan.formulas.coding import (
    Coding,
    Constant,
    Polynomial,
    Scaling,
    Spline,
    constant_type,
    design_products,
)
from fedstan.formulas.drawing import read_sample
from fedstan.formulas.evaluation import Evaluator, Rows
from fedstan.formulas.formula import Formula, dot_columns, parse
from fedstan.formulas.moments import summarised
from fedstan.formulas.target_columns import target_columns
from fedstan.stored import Fixed
from fedstan.tables.extract import Extract


def learn(
    formula: str,
    extract: Extract,
    outcome: Literal["numeric", "ordered"],
    intercept: bool,
    ranked: str | None,
    event: str | None,
    extra: tuple[str, ...],
    least: int,
    cause: int | None,
) -> tuple[Coding, Rows]:
    """`ranked` names an outcome column that counts only by its order."""
    dot = dot_columns(formula, extract.names, extra)
    parsed = parse(formula, dot)
    _check_removed(parsed, [*extract.names, *extract.drawing.columns])
    try:
        rows, columns = target_columns(parsed, extract, extra, ranked, event, cause)
        noise = _noise(rows) if least > 1 else NO_NOISE
        least = least * _most_visits(extract, rows) if least > 1 else 1
        for name, column in columns.items():
            if column.kind == "number":
                columns[name] = summarised(column, rows.number(name), least, noise)
        terms = tuple(design_products(parsed, columns, intercept))
        constants: dict[str, Constant] = {}
        evaluator = Evaluator(rows, columns, constants)
        with np.errstate(all="ignore"):
            for node in filter(constant_type, parsed.nodes):
                constants[node.text] = fit_constant(node, evaluator.known(node.args[0]), least, noise)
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


def _noise(rows: Rows) -> Noise:
    numbers = np.nan_to_num(np.column_stack([*map(rows.number, rows.numbers), *map(rows.places, rows.codes)]))
    return Noise.of(numbers[:, 0], numbers, numbers.std(axis=0))


def _most_visits(extract: Extract, rows: Rows) -> int:
    """The rows that one person may have, short of what would leave a constant no rows to rest on."""
    person = read_sample(extract, rows).person
    return 1 if person is None else int(min(np.bincount(person).max(), max(rows.used // 100, 1)))


def _check_removed(formula: Formula, names: Sequence[str]) -> None:
    """A slip in `y ~ . - name` would leave the column in the model."""
    known = {name.casefold() for name in (*names, *formula.columns, *formula.strata)}
    for name in formula.mentioned:
        if name.casefold() not in known:
            near = get_close_matches(name, formula.predictors, n=1)
            hint = (
                f"Did you mean {near[0]!r}, which is still in the model?" if near else "Check its spelling."
            )
            warn(f"The formula removes {name!r}, which is not a column. {hint}", shared=Fixed.NOT_A_COLUMN)
