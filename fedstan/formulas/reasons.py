"""The columns of the model of who is complete: what a site knows of people who lack a value."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from fedstan.common.arrays import Array, few_values
from fedstan.formulas import adjusters
from fedstan.formulas.evaluation import Rows
from fedstan.formulas.expression import MAX_TERMS
from fedstan.tables.extract import Extract, Verbatim

# Ridge penalties, for columns of about unit spread. Bends and interactions are expected to be the smaller.
_MAIN, _FURTHER = 0.1, 4.0
_FURTHEST = 4.0  # standard deviations, at which a value is capped


def known_values(name: str, extract: Extract, rows: Rows) -> Array:
    """By row of the table: floats with NaN for a number, and integers with -1 for a factor."""
    if name in rows.matches or name in rows.codes:
        return (rows.matches if name in rows.matches else rows.codes)[name].astype(np.intp, copy=False)
    if name in rows.numbers:
        return rows.numbers[name].astype(float, copy=False)
    column = extract.column(name)
    if isinstance(name, Verbatim) or column.kind == "text":
        return column.groups()
    return adjusters.values_of(extract, name)


def absent(values: Array) -> Array:
    return np.isnan(values) if values.dtype.kind == "f" else values < 0


def _finite(values: Array) -> Array:
    finite = np.isfinite(values)
    return values if finite.all() else values[finite]


def main_effects(values: Array) -> list[Array]:
    """A number in standard deviations, or an indicator for each level. They are 0 where it is missing."""
    if values.dtype.kind != "f":
        gone = values < 0
        levels = np.flatnonzero(np.bincount(values[~gone]))
        # More are matched sets or the like, with too few people each to have a chance of their own.
        if not 1 < len(levels) <= MAX_TERMS + 1:
            return []
        # No level is the reference, so that the penalty treats them alike.
        indicators = (values == level for level in levels[int(len(levels) == 2) :])
        return [np.where(gone, 0.0, one - one[~gone].mean()) for one in indicators]
    if not len(held := _finite(values)) or held.min() == held.max():
        return []
    z = values - held.mean()
    if len(held) < len(z):
        z[~np.isfinite(z)] = 0
    z *= np.sqrt(len(held) / (z @ z))
    return [z if len(few_values(held)) == 2 else np.clip(z, -_FURTHEST, _FURTHEST, out=z)]


def reasons(
    columns: Mapping[str, Array], outcome: Sequence[str], people: int
) -> tuple[Array, Array, dict[str, int]]:
    """The features, shape (q, people); their penalties; and how many of them come before each column's own.

    A number has a line and a bend, and the outcome a second bend. Each column also interacts with the last one of the
    outcome, since that is what biases a slope. The outcome comes first in `columns`.
    """
    features, penalties, before = np.empty((sum(map(_most, columns.values())) + 3, people)), [_MAIN], {}
    features[0], crossing = 1.0, list[Array]()

    def of(name: str, values: Array) -> Iterator[tuple[Array, float]]:
        for z in main_effects(values):
            yield z, _MAIN
            if values.dtype.kind == "f" and len(few_values(_finite(values))) != 2:
                bend = np.sqrt(1 + z * z)
                yield bend, _MAIN if name in outcome else _FURTHER
                z = z / bend  # bounded, so that a product of two far values makes no great weight
                if name in outcome:
                    yield z, _FURTHER
            for other in crossing if name != outcome[0] else ():
                yield z * other, _FURTHER / 4
            if name in outcome:
                crossing[:] = [z]

    for name, values in columns.items():
        before[name] = len(penalties)
        for feature, penalty in of(name, values):
            features[len(penalties)] = feature
            penalties.append(penalty)
    return features[: len(penalties)], np.array(penalties), before


def _most(values: Array) -> int:
    return 4 if values.dtype.kind == "f" else 2 * min(int(values.max()) + 1, MAX_TERMS + 1)
