"""R data frames as pandas frames and tables. Columns are read as they are from an RDS file."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from fedstan.bridge.wire import Vector, plain
from fedstan.errors import FedstanError
from fedstan.tables.columns import Column, from_cells, label, lookup, loose, tidy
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
    first, *others = (frame(item, options) if item.kind == "list" else plain(item) for item in sources)
    return Table(first, join=others, **options)


def frame(data: Vector, options: dict[str, Any] | None = None) -> pd.DataFrame:
    """Convert a list of columns. Recodings in `options` that name a labelled code gain its label."""
    names = [name or "" for name in data.strings("names")]
    columns = [_cells(name, item, options or {}) for name, item in zip(names, data.values, strict=True)]
    count = int(data.attributes["rows"].values[0])
    converted = pd.DataFrame(dict(enumerate(columns)), index=pd.RangeIndex(count), copy=False)
    converted.columns = pd.Index(names, dtype=object)
    return converted


def _cells(name: str, item: Vector, options: dict[str, Any]) -> Any:
    count = len(item.values)
    # These two stand in for what no model can use, and are refused only if a model tries.
    if item.inherits("Date", "POSIXt", "difftime"):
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
    return _labelled(name, values, item.attributes["labels"], options) if _has_labels(item) else values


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
    return pd.Categorical(cells, pd.Index(list(dict.fromkeys(order)), dtype=object))


def _labelled(name: str, values: Any, labels: Vector, options: dict[str, Any]) -> Any:
    """A factor if every value has a label, and otherwise numbers."""
    pairs = zip(labels.numbers().tolist(), labels.strings("names"), strict=True)
    column = Column(values=values, value_labels={code: tidy(text) for code, text in pairs if text})
    renaming = options.get("rename")
    names = {name.casefold()}
    if isinstance(renaming, Mapping):
        names |= {str(new).casefold() for old, new in renaming.items() if old.casefold() == name.casefold()}

    def own(option: str) -> list[Any]:
        given = options.get(option)
        return [v for k, v in given.items() if k.casefold() in names] if isinstance(given, Mapping) else []

    for codes in own("missing"):
        column = column.without(codes if isinstance(codes, list) else [codes])
    recodings = [mapping for mapping in own("levels") if isinstance(mapping, dict)]
    if column.kind != "text" and not recodings:
        return column.values
    for mapping in recodings:
        for code, text in column.value_labels.items():
            if label(code) in mapping:
                mapping.setdefault(text, mapping[label(code)])
    spelled = column.spelled()
    return pd.Categorical.from_codes(spelled.codes, pd.Index(list(spelled.labels), dtype=object))
