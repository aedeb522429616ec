"""Matching the rows of a site's files by an ID."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fedstan.common.arrays import Array
from fedstan.errors import FedstanError
from fedstan.notice import Notice
from fedstan.tables.columns import Column, listing
from fedstan.tables.directory import Directory, Place
from fedstan.tables.plink import comparable
from fedstan.tables.sheet import Sheet


def id_places(directory: Directory, name: str | None, *, joined: bool) -> list[Place]:
    sheets = directory.sheets
    if name is None:
        if not joined:
            return []
        if not all(directory.find("IID", number) for number in range(len(sheets))):
            raise FedstanError(
                Notice("Joining tables needs the column that identifies a person. Name it with {id:option}.")
            )
        name = "IID"
    places = []
    for number, sheet in enumerate(sheets):
        found = directory.find(name, number)
        if len(found) != 1:
            raise FedstanError(
                Notice(
                    "There must be one ID column {name!r} in {title}, whose columns are {names}. If it has another "
                    "name there, use {rename:option}.",
                    name=name,
                    title=sheet.title,
                    names=listing(sheet.names, 12),
                )
            )
        places += found
    return places


def id_keys(column: Column, place: Place, sheet: Sheet) -> tuple[Array, bool]:
    """Each row's ID as text, or None, and whether any repeats, which only the first table's may."""
    where = f"The ID column {place.original!r} of {sheet.title}"
    if column.fault:
        raise FedstanError(Notice("{where} {fault}.", where=where, fault=column.fault))
    column.require_exact(where)
    text = replace(column, value_labels={}).text
    repeated = np.flatnonzero(np.bincount(text.codes[text.codes >= 0]) > 1).tolist()
    if repeated and place.sheet:
        raise FedstanError(
            f"{where} has duplicate IDs: {listing((text.labels[at] for at in repeated), 3)}. Keep one row "
            "for each person."
        )
    return np.array([*text.labels, None], dtype=object)[text.codes], bool(repeated)


def matching_rows(first: Array, other: Array | Sequence[str], title: str) -> Array:
    positions = {key: row for row, key in enumerate(other) if key is not None}
    rows = np.array([positions.get(key, -1) for key in first], dtype=np.intp)
    if (rows >= 0).all():
        return rows
    # A spreadsheet drops leading zeros from only some IDs, which would lose those people quietly.
    spare = {key.lstrip("0").casefold(): key for key in positions.keys() - set(first)}
    for key in first[rows < 0]:
        if key is not None and key.lstrip("0").casefold() in spare:
            raise FedstanError(
                f"The ID {key!r} is written {spare[key.lstrip('0').casefold()]!r} in {title}. IDs are "
                "compared as text: write them the same way in every table."
            )
    if len(first) and (rows < 0).all():
        raise FedstanError(
            Notice(
                "No ID in {title} ({own}) is in the first table ({first}). Check {id:option}, and write the IDs the "
                "same way in every table.",
                title=title,
                own=listing(positions, 2),
                first=listing(first, 2),
            )
        )
    return rows


def agreed(name: str, versions: list[Column], unmatched: Array | None) -> Column:
    """Accept a column that several tables hold only if they agree."""
    if len(versions) > 1 and unmatched is not None and not any(column.fault for column in versions):
        texts = [
            column.take(np.flatnonzero(~unmatched)).levels(name) for column in comparable(name, versions)
        ]
        cells = [np.array([*text.labels, ""], dtype=object)[text.codes] for text in texts]
        if any((cells[0] != other).any() for other in cells[1:]):
            raise FedstanError(
                f"Column {name!r} is in more than one of the joined tables, with different values. Remove it "
                "from all but one."
            )
    return versions[0]
