"""One column of a site's table, and the rules that turn its cells into numbers or levels."""

import datetime
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from fedstan.common.arrays import Array
from fedstan.errors import FedstanError
from fedstan.notice import Notice
from fedstan.tables import dates

if TYPE_CHECKING:
    import pandas as pd

TRUTH_LEVELS = ("False", "True")
EXACT_BELOW = 2**53  # a float holds every whole number up to this

# "None" and "-" are left out: they can be a real level, or mean zero.
_MISSING = frozenset({"", ".", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "null"})
_SPECIAL_MISSING = re.compile(r"\.[a-zA-Z_]")
_SHEET_ERRORS = re.compile(r"#(DIV/0!|VALUE!|REF!|NAME\?|NUM!|NULL!)")
_PLAIN = re.compile(r"[-+]?(([0-9]+\.?[0-9]*|\.[0-9]+)(e[-+]?[0-9]+)?|inf(inity)?)", re.IGNORECASE)
_GROUPED = re.compile(r"[-+]?[1-9][0-9]{0,2}([,' \u2019])[0-9]{3}(\1[0-9]{3})*(\.[0-9]*)?")
_NUMBER_LIKE = re.compile(r"[-+($€£]*\s*[0-9][0-9.,' ]*[-)%$€£]?|[0-9]{1,4}([-/.])\w{1,3}\1[0-9]{2,4}\b.*")
_CENSORED = re.compile(r"[<>≤≥]=? ?([-0-9.,]+|L+O[DQ])")
_TICKED = re.compile(r"[0-9]{1,2}(,[0-9]{1,2})+")
_MANY_DIGITS = re.compile(r"[-+]?[0-9]{16,99}")
_ROUNDED = re.compile(
    r"[0-9]([.,][0-9]+)?(E\+(1[1-9]|[2-9][0-9])|e\+(1[6-9]|[2-9][0-9]))"
)  # by Excel; by a float
_MOST_CATEGORIES = 20  # of a column that its file calls nominal, but gives no labels
_SWAP_MARKS = str.maketrans(".,", ",.")


def tidy(text: str) -> str:
    """Remove the differences that a reader cannot see."""
    if text.isascii():
        return " ".join(text.split())
    return " ".join(
        unicodedata.normalize("NFC", re.sub("[\ufeff\u200b-\u200f\u2060\u00ad]", "", text)).split()
    )


def is_missing_token(text: str) -> bool:
    return text.casefold() in _MISSING or (text[0] == "." and bool(_SPECIAL_MISSING.fullmatch(text)))


def is_number(text: str) -> bool:
    return bool(_PLAIN.fullmatch(text.strip()))


def label(value: Any) -> str:
    """Spell a cell as a level, so that 1, 1.0 and "1" agree."""
    if isinstance(value, float | np.floating):
        return str(int(value)) if value.is_integer() and abs(float(value)) < 1e16 else str(value)
    return tidy(str(value))


def _is_long(text: str) -> bool:
    return len(text) > 15 and bool(_MANY_DIGITS.fullmatch(text)) and abs(int(text)) >= EXACT_BELOW


def loose(text: str) -> str:
    """The form in which two spellings of one level are equal."""
    if _is_long(text):
        return str(int(text))
    if _PLAIN.fullmatch(text):
        return label(float(text))
    return unicodedata.normalize("NFKC", text).casefold().rstrip(".,;") or text


def match_labels(labels: Sequence[str], levels: Sequence[str]) -> list[int]:
    """Place each label among the levels: exactly, or else loosely if only one fits. -1 is no match."""
    exact = {level: at for at, level in enumerate(levels)}
    near: dict[str, int] = {}
    for at, level in enumerate(levels):
        near[loose(level)] = -1 if loose(level) in near else at
    return [exact[text] if text in exact else near.get(loose(text), -1) for text in labels]


def listing(items: Iterable[Any], limit: int = 8) -> str:
    items = list(items)
    more = f" and {len(items) - limit} more" if len(items) > limit else ""
    return ", ".join(repr(str(item)[:60]) for item in items[:limit]) + more


def as_codes(values: Iterable[Any]) -> list[Any]:
    """Values as a user would write them in an option: 9, and not 9.0."""
    return [
        int(value) if isinstance(value, float) and value.is_integer() and abs(value) < EXACT_BELOW else value
        for value in values
    ]


def lookup(table: Sequence[Any] | Array, codes: Array, missing: Any) -> Array:
    """Index `table` by `codes`, where -1 gives `missing`."""
    return np.append(np.asarray(table, dtype=type(missing)), missing)[codes]


def _read_number(text: str, decimal: str, *, grouped: bool = True) -> float | None:
    text = text.replace("\u2212", "-")
    if decimal == ",":
        text = text.translate(_SWAP_MARKS)
    if _PLAIN.fullmatch(text):
        return float(text)
    found = _GROUPED.fullmatch(text) if grouped else None
    return float(text.replace(found[1], "")) if found else None


@dataclass(frozen=True, eq=False)
class Column:
    """Cells held as `values` (numbers), or as `codes` into `labels` (text, with -1 for missing)."""

    values: Array | None = None
    codes: Array = field(default_factory=lambda: np.empty(0, np.intp))
    labels: Sequence[str] = ()
    declared: bool = False  # A categorical: its labels are levels, in their order, whatever they look like.
    ordered: bool = False
    value_labels: Mapping[float, str] = field(default_factory=dict)
    decimal: str = "."
    decimal_stated: bool = False
    decimal_shown: bool = False  # Some column of its file shows the mark, so no other mark is tried.
    measure: str = ""  # "nominal", "ordinal" or "scale", if its file says.
    dated: bool = False  # It holds dates or times, which can group rows but are no numbers.
    description: str = ""  # Its file's variable label, such as "Body mass index".
    fault: str = ""  # Why no model can use it. Raised only when one tries.
    plink: str = (
        ""  # Its role in a PLINK file, "phenotype", "value", "sex" or "family", while its codes are PLINK's.
    )

    def __len__(self) -> int:
        return len(self.codes if self.values is None else self.values)

    def relabel(self, labels: Sequence[str | None]) -> "Column":
        """Give each label a new spelling, or None for missing. Equal spellings merge."""
        merged: dict[str, int] = {}
        places = [-1 if text is None else merged.setdefault(text, len(merged)) for text in labels]
        return replace(self, codes=lookup(places, self.codes, -1), labels=list(merged))

    def take(self, rows: Array | range) -> "Column":
        """Select rows by position, where -1 gives a missing cell. A range of numbers is not copied."""
        if self.fault:
            return self
        if isinstance(rows, range):
            if self.values is not None:
                return replace(self, values=self.values[rows.start : rows.stop])
            rows = np.arange(rows.start, rows.stop)
        if self.values is not None:
            return replace(
                self, values=lookup(self.values, rows, np.nan) if -1 in rows else self.values[rows]
            )
        codes = lookup(self.codes, rows, -1)
        seen = np.bincount(codes + 1, minlength=len(self.labels) + 1)[1:]
        return replace(self, codes=codes).relabel(
            [text if count else None for text, count in zip(self.labels, seen, strict=True)]
        )

    def spelled(self) -> "Column":
        """The same cells as text."""
        if self.values is None:
            return self
        values, codes = _distinct(self.values)
        labels = [self.value_labels.get(value) or label(value) for value in values]
        return Column(codes=codes, declared=bool(self.value_labels)).relabel(labels)

    @cached_property
    def text(self) -> "Column":
        """The same cells as text, with the missing tokens applied. Among declared words, "NA" is one more."""
        column = self.spelled()
        absent = list(map(is_missing_token, column.labels))
        words = (text for text, gone in zip(column.labels, absent, strict=True) if not gone)
        if (
            column.declared
            and any(absent)
            and not all(is_number(w) or w.casefold() in ("true", "false") for w in words)
        ):
            absent = [not text for text in column.labels]
        if not any(absent):
            return replace(column)
        return column.relabel([None if gone else t for t, gone in zip(column.labels, absent, strict=True)])

    @cached_property
    def logical(self) -> bool:
        if self.values is not None:
            return False
        labels = self.text.labels
        return bool(labels) and all(text.casefold() in ("true", "false") for text in labels)

    @cached_property
    def _reading(self) -> tuple[Array, str]:
        """Each label's number (NaN where it is not one), and an example if two readings differ."""
        labels = self.text.labels
        if self.logical:
            return np.array([text.casefold() == "true" for text in labels], dtype=float), ""
        if self.decimal == "." and all(map(_PLAIN.fullmatch, labels)):
            return np.array(labels, dtype=float), ""

        def read(decimal: str, grouped: bool = True) -> Array:
            return np.array([_read_number(text, decimal, grouped=grouped) for text in labels], dtype=float)

        plain = read(self.decimal, grouped=self.decimal_stated)
        if self.decimal_stated or not np.isnan(plain).any():
            return plain, ""
        mark, other_mark = self.decimal, "," if self.decimal == "." else "."
        best, other = read(mark), read(other_mark)
        if np.isnan(other).sum() < np.isnan(best).sum() and not self.decimal_shown:
            best, other, plain = other, best, read(other_mark, grouped=False)
        # "1,234" is trusted as thousands only beside a cell that can be nothing else, such as "1,234.5".
        grouped = np.isnan(plain) & ~np.isnan(best)
        doubtful = grouped & ~np.isnan(other) & (best != other)
        settled = not doubtful.any() or (grouped & np.isnan(other)).any()
        return best, "" if settled else labels[int(np.argmax(doubtful))]

    def numbers(self, name: str) -> Array:
        """The cells as numbers, with NaN for missing. The array may be the caller's: never write to it."""
        if self.dated:
            raise _dates_error(name)
        if self.values is not None:
            return self.values
        numbers, ambiguous = self._reading
        if ticked := self._ticked:
            raise FedstanError(
                Notice(
                    "Column {name!r} holds {cell!r}, which may be several answers and not one number. If it is, the "
                    "model should use {C:call}({name}), or merge such answers with {levels:option}. If not, state "
                    "{decimal:option}.",
                    name=name,
                    cell=ticked,
                    decimal=",",
                )
            )
        if ambiguous:
            raise FedstanError(
                Notice(
                    "Column {name!r} holds {cell!r}, whose mark may be a decimal or a thousands separator. "
                    "State the decimal mark with {decimal:option}",
                    name=name,
                    cell=ambiguous,
                    decimal=".",
                )
                + Notice(" or {decimal:option}.", decimal=",")
            )
        bad = [self.text.labels[at] for at in np.flatnonzero(np.isnan(numbers)).tolist()]
        if 2 * sum(bool(dates.TEXT.fullmatch(text)) for text in bad) > len(numbers):
            raise _dates_error(name)
        if len(bad) == len(numbers) > 0 and self.kind == "text":
            raise FedstanError(
                Notice(
                    "Column {name!r} must hold numbers, but holds {cells}. Give them numbers with {levels:option}. "
                    "If the column is a factor, the model should use {C:call}({name}), or compare it, as in "
                    "I({name} == {cell!r}).",
                    name=name,
                    cells=listing(bad, 5),
                    cell=bad[0][:60],
                )
            )
        if bad:
            other = (
                self.decimal_shown and _read_number(bad[0], "." if self.decimal == "," else ",") is not None
            )
            mark = f", and the file's decimal mark is {self.decimal!r}" * other
            raise FedstanError(
                Notice(
                    "Column {name!r} must hold numbers, but holds {cells}{mark}. Correct those cells, "
                    "declare them with {missing:option}, or give them numbers with {levels:option}. If the column is a "
                    "factor, the model should use {C:call}({name}).",
                    name=name,
                    cells=listing(bad, 5),
                    mark=mark,
                    missing={name: [bad[0][:60]]},
                )
            )
        return lookup(numbers, self.text.codes, np.nan)

    @cached_property
    def _ticked(self) -> str:
        """A cell such as "1,2", if every one with a comma lists, in order, whole answers that others give alone."""
        labels = self.text.labels
        lists = [] if self.decimal_stated else [text for text in labels if "," in text]
        if not lists or not all(map(_TICKED.fullmatch, lists)):
            return ""
        alone, parts = set(labels), [text.split(",") for text in lists]
        rising = all(
            list(map(int, some)) == sorted(set(map(int, some))) and alone >= set(some) for some in parts
        )
        return (
            lists[0] if rising and any(some[-1] != "5" for some in parts) else ""
        )  # halves are measurements

    @cached_property
    def long(self) -> bool:
        """Whether it holds whole numbers with more digits than a float keeps, which as levels stay text."""
        return any(map(_is_long, self.labels))

    def require_exact(self, where: str) -> None:
        """Refuse identifiers that have lost digits, and so may have merged. `where` names the column."""
        if self.values is None:
            rounded = any(_ROUNDED.fullmatch(text) for text in self.labels if "+" in text)
        else:
            floats = self.values.dtype.kind == "f" and len(self.values)
            rounded = bool(floats and np.spacing(np.fmax.reduce(np.abs(self.values))) > 1)
        if rounded:
            raise FedstanError(
                f"{where} holds numbers too long to be exact, so different values may have merged. Export it again "
                "from its source, as text."
            )

    @cached_property
    def all_numbers(self) -> bool:
        if self.dated:
            return False
        return self.values is not None or not (
            self.logical or np.isnan(self._reading[0]).any() or self._ticked
        )

    def as_outcome(self) -> "Column":
        """A rank model takes the order of the codes, unless every one has a label."""
        return self if self.values is None else replace(self, measure="scale")

    def _categories(self) -> bool:
        """Whether its file presents these numbers as the codes of categories."""
        assert self.values is not None
        if not self.value_labels and self.measure != "nominal":
            return False
        held, codes = _distinct(self.values)
        if not self.value_labels:
            return 2 < len(held) <= _MOST_CATEGORIES and not (held % 1).any()
        labelled = np.isin(held, list(self.value_labels))
        if labelled.all():
            return True
        few = labelled.sum() > 1 and len(held) <= labelled.sum() + _MOST_CATEGORIES
        most = 2 * labelled.sum() > len(held) and labelled[codes[codes >= 0]].mean() > 0.9
        return bool(few and (self.measure == "nominal" or (most and self.measure != "scale")))

    @cached_property
    def kind(self) -> str:
        """What the cells are meant as. A column of numbers with some stray text is still "number"."""
        if self.dated:
            return "number"
        if self.logical and not self.declared:
            return "logical"
        if self.values is not None:
            return "text" if self._categories() else "number"
        if self.declared:
            return "text"
        labels, codes = self.text.labels, self.text.codes
        numeric = ~np.isnan(self._reading[0])
        # However many readings fall below a detection limit, "<5" beside "7.2" is not a level.
        if numeric.any() and any(map(_CENSORED.fullmatch, labels)):
            return "number"
        numeric |= np.array(
            [bool(_NUMBER_LIKE.fullmatch(text) or dates.TEXT.fullmatch(text)) for text in labels], dtype=bool
        )
        share = 2 * np.count_nonzero(numeric[codes[codes >= 0]]) >= np.count_nonzero(codes >= 0)
        return "number" if share or numeric.sum() >= max(2, len(labels) / 2) else "text"

    def levels(self, name: str, known: Sequence[str] = ()) -> "Column":
        """The cells as levels, in order: a categorical's own, else by value for numbers, else sorted.

        Text that spells `known` levels exactly is not read as numbers, for which 250.0 and 250.00 are one.
        """
        text = self.text
        broken = [cell for cell in text.labels if _SHEET_ERRORS.fullmatch(cell)]
        if broken:
            raise FedstanError(
                Notice(
                    "Column {name!r} holds the spreadsheet error {cell!r}. Correct those cells, or "
                    "declare them with {missing:option}.",
                    name=name,
                    cell=broken[0],
                    missing={name: broken[:1]},
                )
            )
        if text.declared or self.values is not None or set(text.labels) <= set(known):
            return text
        if self.all_numbers and not self.long:
            return Column(values=self.numbers(name)).text
        order = sorted(text.labels)
        return replace(text, codes=lookup(match_labels(text.labels, order), text.codes, -1), labels=order)

    def groups(self) -> Array:
        """A number from 0 for each distinct value, and -1 where it is missing."""
        if self.values is not None:
            return _distinct(self.values)[1]
        # In the order of the labels, so that the order of the rows does not matter.
        places = np.empty(len(self.text.labels), np.intp)
        places[sorted(range(len(places)), key=self.text.labels.__getitem__)] = np.arange(len(places))
        return lookup(places, self.text.codes, -1)

    def without(self, codes: Sequence[Any]) -> "Column":
        """Make the site's missing codes missing."""
        keys = {loose(label(code)) for code in codes}
        numbers = [float(key) for key in keys if _PLAIN.fullmatch(key) and not (self.long and _is_long(key))]
        if self.values is not None:
            numbers += [value for value, text in self.value_labels.items() if loose(text) in keys]
            exact = np.array(numbers, dtype=self.values.dtype if self.values.dtype.kind == "f" else float)
            return replace(self, values=np.where(np.isin(self.values, exact), np.nan, self.values))
        return self.relabel(
            [
                None if loose(text) in keys or _read_number(text, self.decimal) in numbers else text
                for text in self.labels
            ]
        )

    def renamed(self, mapping: Mapping[Any, Any]) -> "Column":
        """Apply the site's renaming of levels."""
        old, new = [label(key) for key in mapping], list(mapping.values())
        column = self.spelled()
        codes = {text: label(value) for value, text in self.value_labels.items()}
        places = match_labels(column.labels, old)
        by_code = match_labels([codes.get(text, text) for text in column.labels], old)
        labels: list[str | None] = []
        for text, at in zip(column.labels, np.where(np.array(places) < 0, by_code, places), strict=True):
            labels.append(
                text if at < 0 else None if _is_missing(new[at]) else _cell(new[at], column.decimal)
            )
        if all(_PLAIN.fullmatch(value) for value in new if isinstance(value, str)):
            column = replace(column, declared=False, ordered=False)
        return replace(column, dated=False, plink="").relabel(labels)


def _dates_error(name: str) -> FedstanError:
    return FedstanError(
        f"Column {name!r} holds dates or times. Convert it to numbers, such as years since a day that every site "
        "counts from."
    )


def _distinct(values: Array) -> tuple[Array, Array]:
    """The values that occur, in order, and each row's place among them, or -1 for NaN."""
    if (
        values.itemsize == 8
        and len(values)
        and values.max().item() - (low := values.min()).item() < 2 * len(values)
    ):
        # Whole numbers that lie close together, as most codes do, are counted and need no sorting.
        steps = (values - low).astype(np.intp)
        if np.array_equal(steps.astype(values.dtype) + low, values):
            seen = np.bincount(steps) > 0
            return np.flatnonzero(seen).astype(values.dtype) + low, (np.cumsum(seen) - 1)[steps]
    held, codes = np.unique(values, return_inverse=True)
    if len(held) and np.isnan(held[-1]):
        return held[:-1], np.where(codes == len(held) - 1, -1, codes)
    return held, codes


def _is_missing(value: Any) -> bool:
    import pandas as pd

    return bool(pd.isna(value))


def _cell(value: Any, decimal: str) -> str:
    if isinstance(value, str):
        return tidy(value)
    return label(value).replace(".", decimal)


def from_cells(cells: Any, *, decimal: str | None = None, usual: str = ".") -> Column:
    """Make a column from cells of any type. `usual` is the decimal mark to expect when none is stated."""
    import pandas as pd

    mark = decimal or usual
    try:
        codes, values = pd.factorize(cells)
    except TypeError:
        return Column(fault="holds lists or other nested values. Give one value a cell")
    held = values.tolist()
    dated = bool(held) and all(
        isinstance(one, datetime.date | datetime.time | datetime.timedelta) for one in held
    )
    column = Column(codes=codes, decimal=mark, decimal_stated=decimal is not None, dated=dated)
    return column.relabel([_cell(value, mark) for value in held])


def from_numbers(values: Array, missing: Array | None = None) -> Column:
    """Keep what the numbers' type meant. `missing` marks the empty cells among integers."""
    if values.dtype.kind == "f":
        return Column(values=_as_written(values) if values.dtype == np.float32 else values)
    if values.itemsize == 8 and len(values) and max(int(values.max()), -int(values.min())) >= EXACT_BELOW:
        held, codes = np.unique(values, return_inverse=True)
        column = Column(codes=codes, labels=list(map(str, held.tolist())))
        return column if missing is None else column.take(np.where(missing, -1, np.arange(len(values))))
    return Column(
        values=values if missing is None or not missing.any() else np.where(missing, np.nan, values)
    )


def _as_written(values: Array) -> Array:
    """Single precision holds 6.1 as 6.0999999, which `>= 6.1` would miss. It keeps seven digits, so those come back."""
    sample = values[:: 1 + len(values) // 1000]
    largest = float(np.fmax.reduce(np.abs(sample), initial=0))

    def has_only(part: Array, decimals: int) -> bool:
        return np.array_equal(part.astype(float).round(decimals).astype(np.float32), part, equal_nan=True)

    for decimals in range(10):
        if largest * 10**decimals < 1e7 and has_only(sample, decimals) and has_only(values, decimals):
            return values.astype(float).round(decimals) if decimals else values
    return values


def from_series(series: "pd.Series", decimal: str | None = None) -> Column:
    import pandas as pd

    dtype = series.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        column = Column(codes=series.cat.codes.to_numpy(), declared=True, ordered=bool(dtype.ordered))
        return column.relabel([label(value) for value in dtype.categories])
    if dtype.kind in "iuf":
        if isinstance(dtype, np.dtype):
            return from_numbers(series.to_numpy())
        kind = getattr(dtype, "numpy_dtype", float)
        if np.dtype(kind).kind == "f":
            return from_numbers(series.to_numpy(dtype=kind, na_value=np.nan))
        return from_numbers(series.to_numpy(dtype=kind, na_value=0), series.isna().to_numpy())
    if dtype.kind in "mMc":
        return Column(fault="holds dates, durations or complex numbers. Convert it to numbers, such as years")
    return from_cells(series, decimal=decimal)
