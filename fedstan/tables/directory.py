"""Finding a model's columns by name, across a site's files."""

import difflib
import re
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

from fedstan.errors import FedstanError
from fedstan.notice import Notice
from fedstan.tables.columns import listing, tidy
from fedstan.tables.plink import counted_allele
from fedstan.tables.sheet import Sheet


class Place(NamedTuple):
    sheet: int
    position: int
    original: str
    name: str


def fold(name: str) -> str:
    return tidy(name).casefold()


class Directory:
    """Where each name is, after the site's renaming."""

    def __init__(self, sheets: Sequence[Sheet], rename: Mapping[str, str]) -> None:
        self.sheets = sheets
        self.originals = [name for sheet in sheets for name in sheet.names]
        renaming = {}
        for old, new in rename.items():
            matches = [name for name in self.originals if name == tidy(old)]
            matches = matches or [name for name in self.originals if fold(name) == fold(old)]
            if not matches:
                raise self.unknown(Notice("{rename:option}"), old)
            renaming.update(dict.fromkeys(matches, tidy(new)))
        self.places = [
            Place(number, position, name, renaming.get(name, name))
            for number, sheet in enumerate(sheets)
            for position, name in enumerate(sheet.names)
            if name
        ]
        self.by_fold: dict[str, list[Place]] = {}
        for place in self.places:
            self.by_fold.setdefault(place.name.casefold(), []).append(place)

    def find(self, name: str, sheet: int | None = None) -> list[Place]:
        places = [place for place in self.by_fold.get(fold(name), []) if sheet in (None, place.sheet)]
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
            if fold(place.original) == fold(name):
                return Notice(
                    "The model needs the column {name!r}, which {rename:option} has turned into {new!r}. A renaming "
                    "goes from this site's name to the model's: reverse or remove it.",
                    name=name,
                    new=place.name,
                )
        near = self.nearest(name, {place.original for place in self.places if fold(place.name) in taken})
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

    def options(self, option: Notice, given: Mapping[str, Any]) -> dict[Place, Any]:
        """Attach per-column options, which may use the model's name or the site's."""
        attached = {}
        for name, value in given.items():
            places = self.find(name) or [p for p in self.places if fold(p.original) == fold(name)]
            if not places:
                raise self.unknown(option, name)
            attached.update(dict.fromkeys(places, value))
        return attached

    def resolve(self, name: str, flips: set[str], taken: Collection[str]) -> tuple[list[Place], bool]:
        """Find a model's column, and say whether its allele count is to be flipped."""
        places, (variant, allele) = self.find(name), counted_allele(name)
        if not places and allele:
            same = [p for p in self.places if fold(counted_allele(p.name)[0]) == fold(variant)]
            places = [place for place in same if counted_allele(place.name)[1] == allele]
            others = [place for place in same if counted_allele(place.name)[1]]
            if not places and others:
                if flips & {fold(name), fold(variant), fold(others[0].name)} and len(others) == 1:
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
        flip = bool(flips & {fold(name), fold(places[0].original)})
        if flip and allele and counted_allele(places[0].original) == (variant, allele):
            raise FedstanError(
                Notice(
                    "Column {name!r} already counts the model's allele. Remove it from {flip:option}.",
                    name=name,
                )
            )
        return places, flip


def flipped_names(directory: Directory, flip: Sequence[str]) -> set[str]:
    if flip:
        known = {fold(counted_allele(n)[0]) for p in directory.places for n in (p.name, p.original)}
        for name in flip:
            if fold(counted_allele(name)[0]) not in known:
                raise directory.unknown(Notice("{flip:option}"), name)
    return set(map(fold, flip))
