"""Completed copies of a site's rows, stacked in one table as mice's long format has them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from fedstan.common.arrays import Array
from fedstan.errors import FedstanError
from fedstan.notice import Notice
from fedstan.tables.columns import Column

PERSON = ".id"  # mice's column
MARKS = (
    ".imp",
    "_imputation_",
    "imputation_",
    "_mi_m",
    "_mj",
)  # the copy's number in mice, SAS, SPSS and Stata
MOST_COPIES = 1000
_ORIGINAL = "0"
_LEAST_ALIKE = (
    0.1  # of the people: without the original rows, fewer suggest that they are not the same people
)


@dataclass(frozen=True, eq=False)
class Copies:
    places: Sequence[range | Array]  # of each copy's rows in the table, person by person
    filled: Mapping[str, Array]  # of each column that differs between copies, the people in whom it does
    faults: Mapping[str, str]  # the columns that cannot be used, and why


def find_copies(
    name: str, number: Column, columns: Mapping[str, Column], ids: Array | None, fixed: Sequence[str]
) -> Copies:
    """`number` is the column `name`, which numbers the copies. The `fixed` columns cannot have been imputed."""
    labels, places = _places(name, number)
    person = None if PERSON not in columns else _cells(columns[PERSON])
    if ids is not None:
        person = np.unique(ids.astype(str), return_inverse=True)[1]
    places = _matched(labels, places, person)
    original = places.pop(labels.index(_ORIGINAL)) if _ORIGINAL in labels else None
    if len(places) < 2:
        raise FedstanError(
            Notice(
                "Column {name!r}, which {imputed_by:option} names, shows fewer than two completed copies. One cannot "
                "show how unsure the imputed values are: make 20 or so. Copy 0 is the original rows.",
                name=name,
            )
        )
    filled, faults = {}, {}
    for key, column in columns.items():
        if key in (name, PERSON):
            continue
        cells = _cells(column)
        first = _of(cells, places[0])
        differs, gaps = np.zeros(len(first), bool), _gaps(column, first)
        for other in (_of(cells, one) for one in places[1:]):
            differs |= (other != first) & ~gaps
            if (_gaps(column, other) != gaps).any():
                faults[key] = (
                    f"Column {key!r} is missing for different people in different copies. Impute it in all."
                )
        if original is not None:
            seen = _of(cells, original)
            if changed := np.count_nonzero(~_gaps(column, seen) & (differs | (seen != first))):
                faults[key] = (
                    f"The copies differ from the original rows, copy 0, in {changed:,} observed values of {key!r}. "
                    "Only missing values may be filled in: export the copies again. If copy 0 is a completed one, "
                    "number them from 1."
                )
        if differs.any():
            filled[key] = differs
            if key in fixed:
                faults[key] = (
                    f"Column {key!r} says how the rows were drawn, but differs between the copies. It must be the "
                    "same in each."
                )
    if original is None and filled and np.any([*filled.values()], axis=0).mean() > 1 - _LEAST_ALIKE:
        raise FedstanError(
            Notice(
                "Nearly every row differs between the copies, so they may not hold the same people and observed "
                "values. Name the column that identifies a person with {id:option}, and add the original rows as "
                "copy 0."
            )
        )
    return Copies(places, filled, faults)


def _cells(column: Column) -> Array:
    return column.text.codes if column.values is None else column.values


def _gaps(column: Column, cells: Array) -> Array:
    return cells < 0 if column.values is None else np.isnan(cells)


def _of(cells: Array, places: range | Array) -> Array:
    return cells[places.start : places.stop] if isinstance(places, range) else cells[places]


def _places(name: str, number: Column) -> tuple[list[str], list[range | Array]]:
    """Each copy's label and rows. Where the copies come one after another, that takes no memory."""
    cells = _cells(number)
    starts = np.flatnonzero(np.append(True, cells[1:] != cells[:-1]))
    heads = number.take(starts).text
    if (heads.codes < 0).any() or len(heads.labels) > MOST_COPIES + 1:
        raise FedstanError(
            Notice(
                "Column {name!r}, which {imputed_by:option} names, must give every row the number of its copy, and "
                "there may be {most:,} copies at most. Check that it is the right one.",
                name=name,
                most=MOST_COPIES,
            )
        )
    ends = np.append(starts[1:], len(cells))
    order = sorted(range(len(heads.labels)), key=lambda at: (len(heads.labels[at]), heads.labels[at]))
    places: list[range | Array] = []
    for at in order:
        runs = np.flatnonzero(heads.codes == at)
        first = starts[runs[0]]
        places.append(
            range(first, ends[runs[0]]) if len(runs) == 1 else np.flatnonzero(cells == cells[first])
        )
    return [heads.labels[at] for at in order], places


def _matched(labels: Sequence[str], places: list[range | Array], person: Array | None) -> list[range | Array]:
    """With each copy's rows in the first one's order. Where nothing identifies a person, the order does."""
    mend = "Every copy must hold the same people, once each. Export them again, and filter all of them alike."
    for label, rows in zip(labels, places, strict=True):
        if len(rows) != len(places[0]):
            raise FedstanError(
                f"Copy {label} has {len(rows):,} rows, and copy {labels[0]} has {len(places[0]):,}. {mend}"
            )
    if person is None:
        return places
    first, matched = _of(person, places[0]), places[:1]
    order = np.argsort(first, kind="stable")
    if not (np.diff(first[order]) > 0).all():
        raise FedstanError(f"In copy {labels[0]}, an ID is missing or repeated. {mend}")
    for label, rows in zip(labels[1:], places[1:], strict=True):
        if not np.array_equal(own := _of(person, rows), first):
            moved = np.empty(len(rows), np.intp)
            moved[order] = np.asarray(rows)[np.argsort(own, kind="stable")]
            if not np.array_equal(person[moved], first):
                raise FedstanError(f"Copy {label} holds other people than copy {labels[0]}. {mend}")
            rows = moved
        matched.append(rows)
    return matched
