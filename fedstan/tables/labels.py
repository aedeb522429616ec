"""What a file says of a column, against what the column holds and how the model uses it."""

import numpy as np

from fedstan.errors import warn
from fedstan.notice import Notice
from fedstan.stored import Fixed
from fedstan.tables.columns import Column, as_codes, is_missing_token, label, listing, tidy

MAX_LABEL = 120  # characters


def variable_label(name: str, column: Column) -> str | None:
    """Its file's label on one line, unless that only repeats its name or is in an unknown encoding."""
    text = tidy(column.description)
    if text in ("", name) or not text.isprintable() or "\N{REPLACEMENT CHARACTER}" in text:
        return None
    return text if len(text) <= MAX_LABEL else text[: MAX_LABEL - 3].rstrip() + "..."


def check_as_factor(name: str, column: Column) -> None:
    """Say where its labels and its values do not match one to one, or its file calls it something else."""
    column.require_exact(f"Column {name!r}")
    if tokens := [text for text in column.text.labels if is_missing_token(text)]:
        _say(name, Notice("has the category {held}, which was kept as a level", held=listing(tokens)), tokens)
    if column.values is None:
        return
    held, labels = _held(column), column.value_labels
    if labels and (bare := [value for value in held if value not in labels]):
        what = _unlabelled(bare) + Notice(". Each was read as a level")
        _say(
            name,
            what,
            bare,
            Notice(" To use the codes as numbers, the model should have I({name}).", name=name),
        )
    named = [labels[value] for value in held if value in labels]
    if repeated := [text for text in dict.fromkeys(named) if named.count(text) > 1]:
        warn(
            Notice(
                "In column {name!r}, several codes have the label {shared}, and were read as one level.",
                name=name,
                shared=listing(repeated, 3),
            )
            + Notice(" If they differ, give them distinct labels."),
            shared=Fixed.LABELS.about(name),
        )
    if column.kind == "text" and len(held) > 2 and (column.measure == "scale" or not labels):
        said = "a scale, but labels each value" if labels else "nominal, though it has no labels"
        warn(
            Notice("The file marks column {name!r} as {said}.", name=name, said=said)
            + Notice(" It was read as a factor; for a slope, the model should have I({name}).", name=name),
            shared=Fixed.LABELS.about(name),
        )


def check_as_number(name: str, column: Column) -> None:
    """A labelled code among numbers is often no measurement, such as 999 for "Refused"."""
    if column.values is None or not (column.value_labels or column.measure == "nominal"):
        return
    held = _held(column)
    labelled = [value for value in held if value in column.value_labels]
    if column.kind == "text" and len(held) > 2 and column.measure not in ("ordinal", "scale"):
        warn(
            Notice(
                "The file gives column {name!r} categories, but the model uses their codes as numbers.",
                name=name,
            )
            + Notice(" Check that."),
            shared=Fixed.LABELS.about(name),
        )
    elif 1 < len(labelled) < len(held) <= 2 * len(labelled) and np.isin(column.values, labelled).mean() > 0.5:
        bare = [value for value in held if value not in labelled]
        _say(name, _unlabelled(bare), bare)
    elif labelled and len(labelled) < len(held):
        shown = ", ".join(f"{label(value)} as {column.value_labels[value]!r}" for value in labelled[:5])
        _say(name, Notice("was used as numbers, but its file labels {shown}", shown=shown), labelled)


def _held(column: Column) -> list[float]:
    assert column.values is not None
    return np.unique(column.values[~np.isnan(column.values)]).tolist()


def _unlabelled(values: list[float]) -> Notice:
    return Notice("holds {codes}, which its file does not label", codes=listing(map(label, values), 5))


def _say(name: str, what: Notice, values: list, more: str = "") -> None:
    advice = Notice(
        " If that means missing, pass {missing:option}.{more}",
        missing={name: as_codes(values[:5])},
        more=more,
    )
    warn(Notice("Column {name!r} {what}.", name=name, what=what) + advice, shared=Fixed.LABELS.about(name))
