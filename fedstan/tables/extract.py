"""The columns that a model needs, found by name across a site's files and joined on an ID."""

import difflib
import re
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from fedstan.common.arrays import Array
from fedstan.errors import FedstanError, warn
from fedstan.notice import Notice
from fedstan.stored import Fixed
from fedstan.tables.columns import Column, label, listing, loose, tidy
from fedstan.tables.copies import Copies, find_copies
from fedstan.tables.genotypes import Genotypes
from fedstan.tables.plink import apply_plink_codes, comparable, counted_allele, flipped
from fedstan.tables.readers import open_sheet
from fedstan.tables.sheet import Index, Sheet
from fedstan.tables.table import Data, Drawing, Guard, Loaded, Table, as_table, guard_of, rows_left_out

Wanted = Callable[[Sequence[str]], Iterable[str]]


class Verbatim(str):
    """The name of a wanted column whose cells are labels, so that 250.0 and 250.00 must not be read as one number."""


@dataclass(frozen=True, eq=False)
class Extract(Loaded):
    """Columns under the model's names. A column that cannot be had is held as the reason why."""

    names: Sequence[str]
    columns: Mapping[str, Column | str]
    index: Index
    unseen: str
    unmatched: Array | None = None  # Rows of the first table that a joined one lacks.
    only_joined: int = 0  # IDs that only joined tables hold.
    adjust_for: tuple[str, ...] = ()
    drawing: Drawing = Drawing()  # noqa: RUF009 (it is frozen)
    ids: Array | None = None  # Each row's ID as text, if the table names a column of them.
    person: str | None = None  # The name of that column in `columns`, if some IDs have several rows.
    guard: Guard | None = None
    # The table of completed copies that this is one of, and by column the rows in which those differ.
    stack: "Stack | None" = None
    filled: Mapping[str, Array] = field(default_factory=dict)
    genotypes: Genotypes | None = None

    def column(self, name: str) -> Column:
        column = self.columns.get(name, f"Column {name!r} was not loaded. Load the table with this model.")
        if isinstance(column, str):
            raise FedstanError(column)
        if column.fault:
            raise FedstanError(Notice("Column {name!r} {fault}.", name=name, fault=column.fault))
        return column

    def take(self, rows: Array | range) -> "Extract":
        columns = {name: c if isinstance(c, str) else c.take(rows) for name, c in self.columns.items()}
        rows = np.arange(rows.start, rows.stop) if isinstance(rows, range) else rows
        unmatched = None if self.unmatched is None else self.unmatched[rows]
        index = rows + self.index.start if isinstance(self.index, range) else self.index[rows]
        ids = None if self.ids is None else self.ids[rows]
        filled = {name: mask[rows] for name, mask in self.filled.items()}
        taken = replace(self, columns=columns, index=index, unmatched=unmatched, ids=ids, filled=filled)
        return replace(taken, only_joined=0, genotypes=self.genotypes and self.genotypes.take(rows))


@dataclass(frozen=True, eq=False)
class Stack:
    """A table of completed copies, which are taken out one at a time."""

    whole: Extract
    copies: Copies

    @classmethod
    def of(cls, whole: Extract, name: str) -> "Stack":
        usable = {key: one for key, one in whole.columns.items() if isinstance(one, Column) and not one.fault}
        if not len(number := whole.column(name)):
            raise FedstanError("The data has no rows. Check the file or the filter that made it.")
        return cls(whole, find_copies(name, number, usable, whole.ids, whole.drawing.columns))

    def __len__(self) -> int:
        return len(self.copies.places)

    def copy(self, at: int) -> Extract:
        whole = self.whole
        return replace(
            replace(whole, columns={**whole.columns, **self.copies.faults}).take(self.copies.places[at]),
            only_joined=whole.only_joined,
            drawing=replace(whole.drawing, imputed_by=None),
            stack=self,
            filled=self.copies.filled,
        )


class _Place(NamedTuple):
    sheet: int
    position: int
    original: str
    name: str


def _fold(name: str) -> str:
    return tidy(name).casefold()


class _Directory:
    """Where each name is, after the site's renaming."""

    def __init__(self, sheets: Sequence[Sheet], rename: Mapping[str, str]) -> None:
        self.sheets = sheets
        self.originals = [name for sheet in sheets for name in sheet.names]
        renaming = {}
        for old, new in rename.items():
            matches = [name for name in self.originals if name == tidy(old)]
            matches = matches or [name for name in self.originals if _fold(name) == _fold(old)]
            if not matches:
                raise self.unknown(Notice("{rename:option}"), old)
            renaming.update(dict.fromkeys(matches, tidy(new)))
        self.places = [
            _Place(number, position, name, renaming.get(name, name))
            for number, sheet in enumerate(sheets)
            for position, name in enumerate(sheet.names)
            if name
        ]
        self.by_fold: dict[str, list[_Place]] = {}
        for place in self.places:
            self.by_fold.setdefault(place.name.casefold(), []).append(place)

    def find(self, name: str, sheet: int | None = None) -> list[_Place]:
        places = [place for place in self.by_fold.get(_fold(name), []) if sheet in (None, place.sheet)]
        return [place for place in places if place.name == tidy(name)] or places

    def nearest(self, name: str, taken: Collection[str] = ()) -> str | None:
        def bare(text: str) -> str:
            return re.sub(r"[\W_]", "", text.casefold())

        names = {bare(original): original for original in self.originals if original not in taken}
        near = difflib.get_close_matches(bare(name), names, n=1)
        near = near or [key for key in names if len(bare(name)) > 2 and bare(name) in key]
        return names[near[0]] if near else None

    def unknown(self, option: Notice, name: str) -> FedstanError:
        near = self.nearest(name)
        hint = f"Did you mean {near!r}?" if near else f"The columns are {listing(self.originals, 12)}."
        return FedstanError(option + f" names {name!r}, which is not a column. {hint}")

    def absent(self, name: str, taken: Collection[str]) -> str:
        """`taken` holds the folded names that the model uses for themselves."""
        for place in self.places:
            if _fold(place.original) == _fold(name):
                return Notice(
                    "The model needs the column {name!r}, which {rename:option} has turned into {new!r}. A renaming "
                    "goes from this site's name to the model's: reverse or remove it.",
                    name=name,
                    new=place.name,
                )
        near = self.nearest(name, {place.original for place in self.places if _fold(place.name) in taken})
        where = self.sheets[0].title if len(self.sheets) == 1 else "any of the joined tables"
        if near:
            return Notice(
                "There is no column {name!r} in {where}. If {near!r} is the same thing, pass {rename:option}.",
                name=name,
                where=where,
                near=near,
                rename={near: name},
            )
        return Notice(
            "There is no column {name!r} in {where}, whose columns are {names}. "
            "Give the site's name for it with {rename:option}.{advice}",
            name=name,
            where=where,
            names=listing(self.originals, 12),
            rename={"its name": name},
            advice=self.sheets[0].advice,
        )

    def options(self, option: Notice, given: Mapping[str, Any]) -> dict[_Place, Any]:
        """Attach per-column options, which may use the model's name or the site's."""
        attached = {}
        for name, value in given.items():
            places = self.find(name) or [p for p in self.places if _fold(p.original) == _fold(name)]
            if not places:
                raise self.unknown(option, name)
            attached.update(dict.fromkeys(places, value))
        return attached

    def resolve(self, name: str, flips: set[str], taken: Collection[str]) -> tuple[list[_Place], bool]:
        """Find a model's column, and say whether its allele count is to be flipped."""
        places, (variant, allele) = self.find(name), counted_allele(name)
        if not places and allele:
            same = [p for p in self.places if _fold(counted_allele(p.name)[0]) == _fold(variant)]
            places = [place for place in same if counted_allele(place.name)[1] == allele]
            others = [place for place in same if counted_allele(place.name)[1]]
            if not places and others:
                if flips & {_fold(name), _fold(variant), _fold(others[0].name)} and len(others) == 1:
                    return others, True
                raise FedstanError(
                    Notice(
                        "The model counts allele {allele} of {variant} ({name!r}), but this site counts {other} "
                        "({own!r}). If those are the variant's two alleles on the same strand, pass {flip:option} to "
                        "use 2 minus the count. If it is one allele read from the other strand, use {rename:option}.",
                        allele=allele,
                        variant=variant,
                        name=name,
                        other=counted_allele(others[0].name)[1],
                        own=others[0].name,
                        flip=[others[0].name],
                    )
                )
        if not places:
            raise FedstanError(self.absent(name, taken))
        if len({place.sheet for place in places}) < len(places):
            raise FedstanError(
                f"More than one column could be {name!r}: {listing(p.original for p in places)}. Rename or "
                "remove all but one."
            )
        flip = bool(flips & {_fold(name), _fold(places[0].original)})
        if flip and allele and counted_allele(places[0].original) == (variant, allele):
            raise FedstanError(
                Notice(
                    "Column {name!r} already counts the model's allele. Remove it from {flip:option}.",
                    name=name,
                )
            )
        return places, flip


def fetch(data: Data, wanted: Wanted) -> Extract:
    """Read the columns that `wanted` chooses, given the table's names."""
    table = as_table(data)
    extract = table.source if isinstance(table.source, Extract) else _read(table, wanted)
    if (guard := guard_of(table)) is not None:
        extract = replace(extract, guard=guard)
        if extract.drawing.imputed_by is not None:
            extract = Stack.of(extract, extract.drawing.imputed_by).copy(0)
    for positions in rows_left_out(table):
        kept = extract.take(np.delete(np.arange(len(extract.index)), positions))
        extract = replace(kept, only_joined=extract.only_joined)
    return replace(extract, unseen="drop") if table.unseen == "drop" else extract


def _read(table: Table, wanted: Wanted) -> Extract:
    sheets = [open_sheet(source, table.reading) for source in (table.source, *table.join)]
    renamed_variants = _renamed_variants(table, sheets)
    renamed = {old: new for old, new in table.rename.items() if old not in renamed_variants.values()}
    directory = _Directory(sheets, renamed)
    missing, levels = (
        directory.options(Notice("{missing:option}"), table.missing),
        directory.options(Notice("{levels:option}"), table.levels),
    )
    flips = _flips(directory, table.flip)
    ids = _id_places(directory, table.id, joined=bool(table.join or table.genotypes))
    bookkeeping = {name for sheet in sheets for name in sheet.identifiers}
    names = [p.name for p in directory.places if p not in ids and p.original not in bookkeeping]

    columns: dict[str, Column | str] = {}
    found: dict[str, tuple[list[_Place], bool]] = {}
    listed = list(wanted(names))
    asked = list(dict.fromkeys(map(str, listed)))
    taken = set(map(_fold, asked))
    for name in asked:
        try:
            found[name] = directory.resolve(name, flips, taken)
        except FedstanError as error:
            columns[name] = str(error)
    needed = {*ids, *(place for places, _ in found.values() for place in places)}
    grouping = (
        table.drawing.cluster_by,
        table.drawing.stratify_by,
        *(n for n in listed if isinstance(n, Verbatim)),
    )
    verbatim = {*ids, *(place for name in grouping if name in found for place in found[name][0])}
    cells: dict[_Place, Column] = {}
    indexes = []
    for number, sheet in enumerate(sheets):
        places = sorted(place for place in needed if place.sheet == number)
        index, read = sheet.read([p.position for p in places], [p.position for p in places if p in verbatim])
        indexes.append(index)
        cells.update(zip(places, read, strict=True))
    read_ids = [_keys(cells[place], place, sheets[place.sheet]) for place in ids]
    keys = [found for found, _ in read_ids]
    matches = [_match(keys[0], other, sheet.title) for other, sheet in zip(keys[1:], sheets[1:], strict=True)]

    def prepared(place: _Place, name: str) -> Column:
        column = cells[place]
        if column.fault:
            return column
        _check_spelling(
            name, column, [*missing.get(place, ()), *levels.get(place, ())], levels.get(place, {})
        )
        if place in missing:
            column = column.without(missing[place])
        if column.plink:
            column = apply_plink_codes(name, column)
        if place in levels:
            column = column.renamed(levels[place])
        return column.take(matches[place.sheet - 1]) if place.sheet else column

    unmatched = np.any([rows < 0 for rows in matches], axis=0) if matches else None
    for name, (places, flip) in found.items():
        try:
            column = _one(name, [prepared(place, name) for place in places], unmatched)
            column = replace(column, description=cells[places[0]].description)
            columns[name] = flipped(name, column) if flip and not column.fault else column
        except FedstanError as error:
            columns[name] = str(error)
    genotypes = Genotypes.matched(table.genotypes, keys[0], _match) if table.genotypes else None
    if genotypes is not None:
        absent = {name: renamed_variants.get(name, name) for name in asked if name not in found}
        variants = genotypes.columns({*absent.values(), *renamed_variants.values()})
        for old in set(renamed_variants.values()) - variants.keys():
            raise directory.unknown(Notice("{rename:option}"), old)
        for name, own in absent.items():
            columns[name] = variants.get(own, _no_variant(name) + str(columns[name]))
        unmatched = genotypes.unmatched if unmatched is None else unmatched | genotypes.unmatched
    extract = Extract(
        names,
        columns,
        indexes[0],
        table.unseen,
        adjust_for=table.adjust_for,
        drawing=table.drawing,
        ids=keys[0] if keys else None,
        unmatched=unmatched,
        genotypes=genotypes,
    )
    # IDs repeat in imputed copies, and in spells of follow-up, which any other model refuses.
    if ids and read_ids[0][1] and table.drawing.imputed_by is None:
        person = f"{ids[0].original} (ID)"
        columns[person] = replace(cells[ids[0]], value_labels={})
        drawing = replace(table.drawing, cluster_by=table.drawing.cluster_by or person)
        extract = replace(extract, person=person, drawing=drawing)
    if not matches:
        return extract
    only_joined = len(set().union(*keys[1:]) - set(keys[0]) - {None})
    return replace(extract, only_joined=only_joined)


def _renamed_variants(table: Table, sheets: Sequence[Sheet]) -> dict[str, str]:
    """The site's name by the model's, where it renames what is no column and so may be a variant."""
    own = {_fold(name) for sheet in sheets for name in sheet.names} if table.genotypes else None
    return {tidy(new): old for old, new in table.rename.items() if own is not None and _fold(old) not in own}


def _no_variant(name: str) -> str:
    variant, allele = counted_allele(name)
    return f"The genotype files have no variant {variant!r}. " if allele else ""


def _check_spelling(name: str, column: Column, keys: Sequence[Any], renaming: Mapping[Any, Any]) -> None:
    """An option may name a value that this site lacks, but one that nearly matches is more likely a slip."""
    words = {loose(key): key for key in map(label, keys) if not any(map(str.isdigit, key))}
    if not words:
        return
    cells = {loose(text): text for text in (*column.labels, *column.value_labels.values())}
    spare = cells.keys() - words.keys() - {loose(label(value)) for value in renaming.values()}
    for word in sorted(words.keys() - cells.keys()):
        if near := difflib.get_close_matches(word, spare, n=1, cutoff=0.85):
            warn(
                Notice(
                    "Column {name!r} has no value {named!r}, which {levels:option} or {missing:option} names, so "
                    "{near!r} was left as it is.",
                    name=name,
                    named=words[word],
                    near=cells[near[0]],
                )
                + Notice(" Correct the option if you meant that."),
                shared=Fixed.MISSPELT_OPTION.about(name),
            )


def _flips(directory: _Directory, flip: Sequence[str]) -> set[str]:
    if flip:
        known = {_fold(counted_allele(n)[0]) for p in directory.places for n in (p.name, p.original)}
        for name in flip:
            if _fold(counted_allele(name)[0]) not in known:
                raise directory.unknown(Notice("{flip:option}"), name)
    return set(map(_fold, flip))


def _id_places(directory: _Directory, name: str | None, *, joined: bool) -> list[_Place]:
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


def _keys(column: Column, place: _Place, sheet: Sheet) -> tuple[Array, bool]:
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


def _match(first: Array, other: Array | Sequence[str], title: str) -> Array:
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


def _one(name: str, versions: list[Column], unmatched: Array | None) -> Column:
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
