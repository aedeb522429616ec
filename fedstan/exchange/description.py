"""A file in plain words. The walk is over the fields themselves, so that nothing can be left out."""

import textwrap
from collections.abc import Iterator, Sequence
from dataclasses import is_dataclass
from typing import Any

import numpy as np
from pydantic import BaseModel

from fedstan.common.notices import named
from fedstan.exchange.checklist import Sent, items, protection
from fedstan.exchange.summary import Characteristic
from fedstan.formulas import Coding
from fedstan.inference.settings import Settings

_WIDTH, _LONGEST_TABLE, _WIDEST_TABLE, _WIDEST_CELL = 100, 12, 8, 36
_LIMITS = (
    "Each site's own coefficients and their standard errors can be worked out from the file. This is not "
    "differential privacy: the noise is small, and many files about the same people tell more than one."
)

# Settings is no pydantic model, so its fields cannot describe themselves.
WORDS = {
    "Settings": {
        "chains": "Markov chains",
        "draws": "Draws from each chain in a round",
        "tolerance": "The Monte Carlo error allowed, in standard errors",
        "max_draws": "The most draws from each chain",
        "dispersion": "The spread of the draws relative to the estimate's",
        "temperature": "A fixed temperature",
        "radius": "The radius that confines the draws",
        "points": "Evaluation points asked for",
        "perturbation": "How the score variance is found",
        "perturbations": "Sets of random weights for it",
        "penalty_level": "The penalty's level",
        "normal_draws": "Normal vectors for the lasso",
        "literal": "The paper's algorithm to the letter",
        "trim": "The limit on how far a draw that is sent may lie",
    },
}


def words_for(record: type, field: str) -> str | None:
    if record.__name__ in WORDS:
        return WORDS[record.__name__].get(field)
    return record.model_fields[field].description if issubclass(record, BaseModel) else None


def describe(
    message: BaseModel, noun: str, opening: Sequence[str | list[str]], sent: Sequence[Sent] = ()
) -> str:
    """`opening` holds the paragraphs and lists that come first, and `sent` each site's part in the file."""
    lines = []
    for part in opening:
        lines += (
            [textwrap.fill(part, _WIDTH)]
            if isinstance(part, str)
            else [*(_line(item, "") for item in part), ""]
        )
    lines += [""] * bool(opening) + [f"This is a fedstan {noun}. It holds:", "", *_fields(message, ""), ""]
    return "\n".join([*lines, *_for_a_checker(sent)])


def _for_a_checker(sent: Sequence[Sent]) -> Iterator[str]:
    yield "That is all of it. For an output checker, these are the items that come from the data:"
    said: dict[str, list[str]] = {}
    for one in sent:
        said.setdefault(protection(one), []).append(one.site)
        rows = [
            ("Item", "Value", "People behind it", "Rule that it meets"),
            *(item[2:] for item in items(one)),
        ]
        widths = [min(max(len(row[j]) for row in rows), _WIDEST_CELL) for j in range(4)]
        yield from ("", f"From {one.site!r}" + f", for {one.model!r}" * bool(one.model) + ":")
        yield from (f"  {'  '.join(map(str.ljust, map(_printable, row), widths))}".rstrip() for row in rows)
    for sentence, sites in said.items():
        yield from ("", textwrap.fill(f"The part from {named(sites)}: {sentence}", _WIDTH))
    yield from ("", textwrap.fill(_LIMITS, _WIDTH))


def _printable(text: str) -> str:
    return text if text.isprintable() else ascii(text)


def _line(text: str, indent: str) -> str:
    return textwrap.fill(
        text,
        _WIDTH,
        initial_indent=f"{indent}- ",
        subsequent_indent=f"{indent}  ",
        break_long_words=False,
        break_on_hyphens=False,
    )


def _is_record(value: object) -> bool:
    return isinstance(value, BaseModel) or is_dataclass(value)


def _fields(record: Any, indent: str) -> Iterator[str]:
    if isinstance(record, Coding):
        yield from (_line(sentence, indent) for sentence in record.describe())
        return
    for field, value in vars(record).items() if is_dataclass(record) else record:
        words = words_for(type(record), field) or field
        if value is None and isinstance(record, Characteristic):
            continue
        if value is None and isinstance(record, Settings):
            yield _line(f"{words}: the default", indent)
        else:
            yield from _entry(words, value, indent)


def _entry(words: str, value: Any, indent: str) -> Iterator[str]:
    inner = indent + "  "
    if _is_record(value):
        yield _line(f"{words}:", indent)
        yield from _fields(value, inner)
    elif isinstance(value, dict) and value:
        yield _line(f"{words}:", indent)
        for key, item in value.items():
            yield from _entry(repr(key), item, inner)
    elif isinstance(value, tuple) and any(_is_record(item) for item in value):
        yield _line(f"{words}:", indent)
        for position, item in enumerate(value, 1):
            yield from _entry(f"Number {position} of {len(value)}", item, inner)
    elif isinstance(value, tuple) and value and all(isinstance(row, tuple) for row in value):
        table = np.array(value)
        shape = f"{words}: {' by '.join(f'{length:,}' for length in table.shape)} numbers"
        if table.ndim == 2 and len(table) <= _LONGEST_TABLE and table.shape[1] <= _WIDEST_TABLE:
            yield _line(shape, indent)
            yield from (inner + "".join(f"{number:11.3g}" for number in row) for row in value)
        else:
            yield _line(f"{shape}, from {table.min():.4g} to {table.max():.4g}", indent)
    else:
        yield _line(f"{words}: {_plain(value)}", indent)


def _plain(value: object) -> str:
    if value is None:
        return "not given"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, tuple | dict):
        return ", ".join(map(_plain, value)) or "none"
    return f"{value:.6g}" if isinstance(value, float) else repr(value)
