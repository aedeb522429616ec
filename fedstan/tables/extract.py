"""The columns that a model needs, found by name across a site's files and joined on an ID."""

import difflib
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from fedstan.common.arrays import Array
from fedstan.errors import FedstanError, warn
from fedstan.notice import Notice
from fedstan.stored import Fixed
from fedstan.tables.columns import Column, label, loose, tidy
from fedstan.tables.copies import Copies, find_copies
from fedstan.tables.directory import Directory, Place, flipped_names, fold
from fedstan.tables.genotypes import Genotypes
from fedstan.tables.joins import agreed, id_keys, id_places, matching_rows
from fedstan.tables.plink import apply_plink_codes, counted_allele, flipped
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
    directory = Directory(sheets, renamed)
    missing, levels = (
        directory.options(Notice("{missing:option}"), table.missing),
        directory.options(Notice("{levels:option}"), table.levels),
    )
    flips = flipped_names(directory, table.flip)
    ids = id_places(directory, table.id, joined=bool(table.join or table.genotypes))
    bookkeeping = {name for sheet in sheets for name in sheet.identifiers}
    names = [p.name for p in directory.places if p not in ids and p.original not in bookkeeping]

    columns: dict[str, Column | str] = {}
    found: dict[str, tuple[list[Place], bool]] = {}
    listed = list(wanted(names))
    asked = list(dict.fromkeys(map(str, listed)))
    taken = set(map(fold, asked))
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
    cells: dict[Place, Column] = {}
    indexes = []
    for number, sheet in enumerate(sheets):
        places = sorted(place for place in needed if place.sheet == number)
        index, read = sheet.read([p.position for p in places], [p.position for p in places if p in verbatim])
        indexes.append(index)
        cells.update(zip(places, read, strict=True))
    read_ids = [id_keys(cells[place], place, sheets[place.sheet]) for place in ids]
    keys = [found for found, _ in read_ids]
    matches = [
        matching_rows(keys[0], other, sheet.title) for other, sheet in zip(keys[1:], sheets[1:], strict=True)
    ]

    def prepared(place: Place, name: str) -> Column:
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
            column = agreed(name, [prepared(place, name) for place in places], unmatched)
            column = replace(column, description=cells[places[0]].description)
            columns[name] = flipped(name, column) if flip and not column.fault else column
        except FedstanError as error:
            columns[name] = str(error)
    genotypes = Genotypes.matched(table.genotypes, keys[0], matching_rows) if table.genotypes else None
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
    own = {fold(name) for sheet in sheets for name in sheet.names} if table.genotypes else None
    return {tidy(new): old for old, new in table.rename.items() if own is not None and fold(old) not in own}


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
