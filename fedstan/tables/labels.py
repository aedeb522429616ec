"""What a file says of a column, against what the column holds and how the model uses it."""

import numpy as np

from fedstan.errors import warn
from fedstan.stored import Fixed
from fedstan.tables.columns import Column, is_missing_token, label, listing, tidy

MAX_LABEL = 120  # characters


def variable_label(name: str, column: Column) -> str | None:
    """Its file's label on one line, unless that only repeats its name or is in an unknown encoding."""
    text = tidy(column.description)
    if text in ("", name) or not text.isprintable() or "\N{REPLACEMENT CHARACTER}" in text:
        return None
    return text if len(text) <= MAX_LABEL else text[: MAX_LABEL - 3].rstrip() + "..."


def check_as_factor(name: str, column: Column) -> None:
    """Say where its labels and its values do not match one to one, or its file calls it something else."""
    if tokens := [text for text in column.text.labels if is_missing_token(text)]:
        _say(name, f"has the category {listing(tokens)}, which was kept as a level", tokens)
    if column.values is None:
        return
    held, labels = _held(column), column.value_labels
    if labels and (bare := [value for value in held if value not in labels]):
        what = (
            f"holds {listing(map(label, bare), 5)}, which its file does not label. Each was read as a level"
        )
        _say(name, what, bare, f"To use the codes as numbers, the model should have I({name}).")
    named = [labels[value] for value in held if value in labels]
    if repeated := [text for text in dict.fromkeys(named) if named.count(text) > 1]:
        warn(
            f"In column {name!r}, several codes have the label {listing(repeated, 3)}, and were read as one level. If "
            "they differ, give them distinct labels.",
            shared=Fixed.LABELS.about(name),
        )
    if column.kind == "text" and len(held) > 2 and (column.measure == "scale" or not labels):
        said = "a scale, but labels each value" if labels else "nominal, though it has no labels"
        warn(
            f"The file marks column {name!r} as {said}. It was read as a factor; for a slope, the model should have "
            f"I({name}).",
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
            f"The file gives column {name!r} categories, but the model uses their codes as numbers. Check that.",
            shared=Fixed.LABELS.about(name),
        )
    elif 1 < len(labelled) < len(held) <= 2 * len(labelled) and np.isin(column.values, labelled).mean() > 0.5:
        bare = [value for value in held if value not in labelled]
        _say(name, f"holds {listing(map(label, bare), 5)}, which its file does not label", bare)
    elif labelled and len(labelled) < len(held):
        shown = ", ".join(f"{label(value)} as {column.value_labels[value]!r}" for value in labelled[:5])
        _say(name, f"was used as numbers, but its file labels {shown}", labelled)


def _held(column: Column) -> list[float]:
    assert column.values is not None
    return np.unique(column.values[~np.isnan(column.values)]).tolist()


def _say(name: str, what: str, values: list, more: str = "") -> None:
    codes = ", ".join(repr(value) if isinstance(value, str) else label(value) for value in values[:5])
    warn(
        f"Column {name!r} {what}. If that means missing, pass missing={{{name!r}: [{codes}]}}. {more}".strip(),
        shared=Fixed.LABELS.about(name),
    )
