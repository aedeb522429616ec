"""A factor's levels: chosen at the target, and explained to a source that has others."""

import difflib
from collections.abc import Sequence

import numpy as np

from fedstan.common.arrays import Array
from fedstan.errors import FedstanError, warn
from fedstan.formulas.coding import ColumnCoding, level_position
from fedstan.formulas.evaluation import Rows
from fedstan.formulas.expression import MAX_NAME, MAX_TERMS
from fedstan.notice import Notice
from fedstan.stored import Fixed
from fedstan.tables.columns import Column, listing, lookup, loose, match_labels

_FEW_OTHERS, _COMMON = 5, 20  # values; and the rows of each


def target_levels(name: str, text: Column, rows: Rows) -> tuple[str, ...]:
    """The levels that the target's complete rows hold, in order."""
    counts = _counts(text, rows.kept(text.codes))
    present = {level: count for level, count in zip(text.labels, counts, strict=True) if count}
    if not present:
        raise FedstanError(
            f"Column {name!r} is empty in every row that the model would use. Check the export."
        )
    levels = tuple(present) if text.declared else _merge_spellings(name, present)
    if len(levels) > MAX_TERMS:
        raise FedstanError(
            f"Column {name!r} has {len(levels)} levels ({listing(levels, 3)}); at most {MAX_TERMS} can be "
            "used. Leave it out if it is an ID, correct it if it should hold numbers, or merge levels."
        )
    for level in levels:
        if len(level) > MAX_NAME or not level.isprintable():
            raise FedstanError(
                Notice(
                    "The level {level!r} of column {name!r} is too long or holds control characters. Check "
                    "the file's encoding, or rename the level with {levels:option}.",
                    level=level[:40],
                    name=name,
                )
            )
    return levels


def _counts(text: Column, codes: Array) -> list[int]:
    return np.bincount(codes + 1, minlength=len(text.labels) + 1)[1:].tolist()


def takes_any_value(column: Column, named: Sequence[str]) -> bool:
    """For a column that the formula only compares with text, such as a diagnosis code.

    A few common other values are levels all the same, so that a source with M for Male is refused.
    """
    text = column.text
    places = match_labels(text.labels, named)
    others = [count for count, at in zip(_counts(text, text.codes), places, strict=True) if at < 0]
    return len(others) > _FEW_OTHERS or min(others, default=_COMMON) < _COMMON or len(named) > _FEW_OTHERS


def named_matches(name: str, column: Column, named: Sequence[str]) -> Array:
    """Each row's place among the `named` values, one past them for any other, and -1 if it is missing."""
    column.require_exact(f"Column {name!r}")
    text = column.levels(name, column.text.labels)
    places, counts = match_labels(text.labels, named), _counts(text, text.codes)
    if text.declared:  # its spellings are different levels, so the exact one stands alone
        places = [
            at if at < 0 or own == named[at] or named[at] not in text.labels else -1
            for own, at in zip(text.labels, places, strict=True)
        ]
    else:
        _merge_spellings(
            name, {own: n for own, n, at in zip(text.labels, counts, places, strict=True) if at >= 0}
        )
    return lookup([len(named) if at < 0 else at for at in places], text.codes, -1)


def check_named(
    name: str, column: Column, named: Sequence[str], matches: Array, *, at_target: bool = False
) -> None:
    """No other value can be refused, so a named one that is absent is the only sign of another spelling."""
    text, counts = column.text, np.bincount(matches + 1, minlength=len(named) + 1)[1:]
    if absent := [value for value, count in zip(named, counts, strict=False) if not count]:
        if at_target and len(absent) == len(named):
            level_position(absent[0], text.labels, "The formula")
        others = [own for own in text.labels if own not in named]
        near = difflib.get_close_matches(absent[0], others, n=3)
        warn(
            Notice(
                "Column {name!r} never holds {absent}, which the formula names; it holds the likes of {others}.",
                name=name,
                absent=listing(absent, 5),
                others=listing(near or (others or text.labels)[:3]),
            )
            + Notice(" If the same thing is written otherwise here, rename it with {levels:option}."),
            shared=Fixed.NAMED_ABSENT.about(name),
        )


def check_merged_numbers(name: str, column: Column, text: Column) -> None:
    """Codes such as 250.0 and 250.00 can be different diagnoses."""
    if column.values is None and len(text.labels) < len(column.text.labels):
        spellings: dict[int, list[str]] = {}
        for own, merged in np.unique([column.text.codes, text.codes], axis=1).T:
            spellings.setdefault(merged, []).append(column.text.labels[own])
        alike = next(texts for texts in spellings.values() if len(texts) > 1)
        warn(
            Notice(
                "In column {name!r}, {alike} were read as one number, and so as one level.",
                name=name,
                alike=listing(alike),
            )
            + Notice(
                " If they differ, make the column a categorical, or give them distinct names with {levels:option}."
            ),
            shared=Fixed.SPELLINGS.about(name),
        )


def _merge_spellings(name: str, counts: dict[str, int]) -> tuple[str, ...]:
    """Read Female and FEMALE as one level, under the commoner spelling."""
    groups: dict[str, list[str]] = {}
    for level in counts:
        groups.setdefault(loose(level), []).append(level)
    if len(groups) == len(counts) or len(groups) > MAX_TERMS:
        return tuple(counts)
    levels = []
    for key, spellings in groups.items():
        # In a short code, case may be the meaning: the genotypes AA, Aa and aa.
        if len(spellings) > 1 and len(key) <= 2 and key != "no":
            raise FedstanError(
                Notice(
                    "The levels {alike} of column {name!r} differ only in letter case or punctuation. Use "
                    "{levels:option} to merge them, or to give them distinct names.",
                    alike=listing(spellings),
                    name=name,
                )
            )
        levels.append(max(spellings, key=counts.__getitem__))
        if len(spellings) > 1:
            warn(
                Notice(
                    "In column {name!r}, {alike} were read as the one level {level!r}.",
                    name=name,
                    alike=listing(spellings),
                    level=levels[-1],
                )
                + Notice(" If they differ, give them distinct names with {levels:option}."),
                shared=Fixed.SPELLINGS.about(name),
            )
    return tuple(sorted(levels))


def unseen_error(coded: ColumnCoding, found: list[str]) -> FedstanError:
    first = found[0].casefold()
    folded = {level.casefold(): level for level in coded.levels}
    near = [key for key in folded if key.startswith(first) or first.startswith(key)]
    near = near or difflib.get_close_matches(first, folded, n=1)
    return FedstanError(
        Notice(
            "Column {name!r} holds {found}, which the target never saw; its levels are {known}. Rename with "
            "{levels:option}, or leave those rows out with {unseen:option}.",
            name=coded.name,
            found=listing(found),
            known=listing(coded.levels, 20),
            levels={coded.name: {found[0][:60]: folded[near[0]] if len(near) == 1 else ...}},
            unseen="drop",
        )
    )
