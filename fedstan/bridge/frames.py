"""R data frames as pandas frames and tables. Columns are read as they are from an RDS file."""

import re
from typing import Any

import numpy as np
import pandas as pd

from fedstan.bridge.wire import Vector, plain
from fedstan.errors import FedstanError
from fedstan.tables import dates
from fedstan.tables.columns import Column, from_cells, is_missing_token, lookup, loose, tidy
from fedstan.tables.readers import DESCRIPTIONS, VALUE_LABELS
from fedstan.tables.table import Table


def table(data: Vector) -> Table:
    """What the R package's `site_data` holds."""
    fields = data.fields()
    sources = [fields.pop("data"), *fields.pop("join").values]
    options = {name: value for name, item in fields.items() if (value := plain(item)) not in (None, [])}
    if terms := options.get("adjust_for"):
        listed = [terms] if isinstance(terms, str) else terms
        options["adjust_for"] = [
            re.sub(r"\b(?:as\.)?factor\(", "C(", t) if isinstance(t, str) else t for t in listed
        ]
    first, *others = (frame(item) if item.kind == "list" else plain(item) for item in sources)
    return Table(first, join=others, **options)


def frame(data: Vector) -> pd.DataFrame:
    """Convert a list of columns. Labelled numbers stay numbers, with their labels in the frame's attrs."""
    names = [name or "" for name in data.strings("names")]
    columns = [_cells(name, item) for name, item in zip(names, data.values, strict=True)]
    count = int(data.attributes["rows"].values[0])
    converted = pd.DataFrame(dict(enumerate(columns)), index=pd.RangeIndex(count), copy=False)
    converted.columns = pd.Index(names, dtype=object)
    converted.attrs[VALUE_LABELS] = {
        at: {
            code: tidy(text)
            for code, text in zip(labels.numbers().tolist(), labels.strings("names"), strict=True)
            if text
        }
        for at, item in enumerate(data.values)
        if _has_labels(item) and (labels := item.attributes["labels"]).kind in ("integer", "double")
    }
    converted.attrs[DESCRIPTIONS] = {
        name: text for name, item in zip(names, data.values, strict=True) for text in item.strings("label")
    }
    return converted


def with_categoricals(converted: pd.DataFrame) -> pd.DataFrame:
    """For a frame that the user may rearrange, which would part the labels from their columns."""
    for at, labels in converted.attrs.pop(VALUE_LABELS).items():
        column = Column(values=converted.iloc[:, at].to_numpy(), value_labels=labels)
        if column.kind == "text":
            levels = pd.Index(list(column.spelled().labels), dtype=object)
            converted.isetitem(at, pd.Categorical.from_codes(column.spelled().codes, levels))
    return converted


def _cells(name: str, item: Vector) -> Any:
    count = len(item.values)
    # These two stand in for what no model can use, and are refused only if a model tries.
    formatted = any(form.fullmatch(t or "") for key, form in dates.FORMATS.items() for t in item.strings(key))
    if item.inherits(*dates.R_CLASSES) or formatted:
        return np.full(count, np.datetime64("NaT", "s"))
    if item.inherits("nested"):
        return pd.Series([[]] * count, dtype=object)
    if item.kind == "character":
        return _text(name, item)
    if item.inherits("integer64"):
        exact = item.values.view(">i8").astype(np.int64)
        return pd.arrays.IntegerArray(exact, exact == np.iinfo(np.int64).min)
    values = item.numbers()
    if item.kind == "logical":
        return pd.arrays.BooleanArray(values == 1, np.isnan(values))
    if item.inherits("factor"):
        places, levels = pd.factorize(np.array(item.strings("levels"), dtype=object))
        codes = lookup(places, np.nan_to_num(values).astype(np.intp) - 1, -1)
        return pd.Categorical.from_codes(codes, pd.Index(levels, dtype=object), item.inherits("ordered"))
    if "na_values" in item.attributes:
        values[np.isin(values, item.attributes["na_values"].numbers())] = np.nan
    if "na_range" in item.attributes:
        low, high = item.attributes["na_range"].numbers()
        values[(values >= low) & (values <= high)] = np.nan
    return values


def _has_labels(item: Vector) -> bool:
    return item.inherits("haven_labelled") and "labels" in item.attributes


def _text(name: str, item: Vector) -> Any:
    labels = {}
    if _has_labels(item):
        given = item.attributes["labels"]
        labels = dict(zip(given.values, given.strings("names"), strict=True))
    absent = item.strings("na_values")
    cells = pd.Series([None if t in absent else labels.get(t, t) for t in item.values], dtype=object)
    order = [labels.get(text, text) for text in item.strings("order") if text not in absent]
    if not order:
        return cells
    # At the target, R's own sorting chooses the reference level.
    column = from_cells(cells)
    if column.kind == "number" and item.strings("use") == ["bare"]:
        if column.all_numbers:
            raise FedstanError(
                f"Column {name!r} holds numbers stored as text. Convert it with as.numeric(), or write "
                f"factor({name}) if they are categories."
            )
        return cells
    several_spellings = len(set(map(loose, column.text.labels))) < len(column.text.labels)
    if several_spellings:
        return cells
    levels = [text for text in dict.fromkeys(order) if not is_missing_token(tidy(text))]
    return pd.Categorical(cells.where(cells.isin(levels)), pd.Index(levels, dtype=object))
