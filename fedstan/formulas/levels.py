"""A factor's levels: chosen at the target, and explained to a source that has others."""

import difflib

import numpy as np

from fedstan.errors import FedstanError, warn
from fedstan.formulas.coding import ColumnCoding
from fedstan.formulas.evaluation import Rows
from fedstan.formulas.expression import MAX_NAME, MAX_TERMS
from fedstan.stored import Fixed
from fedstan.tables.columns import Column, listing, loose


def target_levels(name: str, text: Column, rows: Rows) -> tuple[str, ...]:
    """The levels that the target's complete rows hold, in order."""
    counts = np.bincount(rows.kept(text.codes), minlength=len(text.labels)).tolist()
    present = {level: count for level, count in zip(text.labels, counts, strict=True) if count}
    levels = tuple(present) if text.declared else _merge_spellings(name, present)
    if len(levels) > MAX_TERMS:
        raise FedstanError(
            f"Column {name!r} has {len(levels)} levels ({listing(levels, 3)}); at most {MAX_TERMS} can be "
            "used. Leave it out if it is an ID, correct it if it should hold numbers, or merge levels."
        )
    for level in levels:
        if len(level) > MAX_NAME or not level.isprintable():
            raise FedstanError(
                f"The level {level[:40]!r} of column {name!r} is too long or holds control characters. Check "
                "the file's encoding, or rename the level with levels=."
            )
    return levels


def check_merged_numbers(name: str, column: Column, text: Column) -> None:
    """Codes such as 250.0 and 250.00 can be different diagnoses."""
    if column.values is None and len(text.labels) < len(column.text.labels):
        spellings: dict[int, list[str]] = {}
        for own, merged in np.unique([column.text.codes, text.codes], axis=1).T:
            spellings.setdefault(merged, []).append(column.text.labels[own])
        alike = next(texts for texts in spellings.values() if len(texts) > 1)
        warn(
            f"In column {name!r}, {listing(alike)} were read as one number, and so as one "
            "level. If they differ, make the column a categorical, or give them distinct names with levels=.",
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
                f"The levels {listing(spellings)} of column {name!r} differ only in letter case or "
                "punctuation. Use levels= to merge them, or to give them distinct names."
            )
        levels.append(max(spellings, key=counts.__getitem__))
        if len(spellings) > 1:
            warn(
                f"In column {name!r}, {listing(spellings)} were read as the one level {levels[-1]!r}. If "
                "they differ, give them distinct names with levels=.",
                shared=Fixed.SPELLINGS.about(name),
            )
    return tuple(sorted(levels))


def unseen_error(coded: ColumnCoding, found: list[str]) -> FedstanError:
    first = found[0].casefold()
    folded = {level.casefold(): level for level in coded.levels}
    near = [key for key in folded if key.startswith(first) or first.startswith(key)]
    near = near or difflib.get_close_matches(first, folded, n=1)
    guess = repr(folded[near[0]]) if len(near) == 1 else "..."
    return FedstanError(
        f"Column {coded.name!r} holds {listing(found)}, which the target never saw; its levels are "
        f"{listing(coded.levels, 20)}. Rename with "
        f"levels={{{coded.name!r}: {{{found[0][:60]!r}: {guess}}}}}, "
        "or leave those rows out with unseen='drop'."
    )
