"""Columns from the parsed tree of an RDS file.

rdata's own conversion turns dates into plain numbers and loses value labels, so the tree is read here.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from fedstan.common.arrays import Array
from fedstan.errors import FedstanError
from fedstan.tables import dates
from fedstan.tables.columns import Column, from_cells, from_numbers, tidy
from fedstan.tables.encodings import legible
from fedstan.tables.sheet import Reading

_LATIN1 = 1 << 2


def _target(item: Any) -> Any:
    return item.referenced_object or item


def _attributes(item: Any) -> dict[str, Any]:
    found, pair = {}, item.attributes
    while pair is not None and pair.info.type.name == "LIST":
        found[_target(pair.tag).value.value.decode()] = pair.value[0]
        pair = pair.value[1]
    return found


def _strings(item: Any, reading: Reading) -> list[Any]:
    if item is None:
        return []
    return [
        None
        if cell.value is None
        else cell.value.decode(
            "latin-1" if cell.info.gp & _LATIN1 else reading.encoding or "utf-8", "replace"
        )
        for cell in item.value
    ]


def _numbers(item: Any) -> Any:
    return np.ma.filled(np.ma.asarray(item.value).astype(np.float64), np.nan)


def _integer64(doubles: Array) -> Column:
    """R's bit64 keeps each integer's bits in a double, and the lowest one for NA."""
    exact = doubles.astype(np.float64).view(np.int64)
    missing = exact == np.iinfo(np.int64).min
    return from_numbers(np.where(missing, 0, exact), missing)


def _column(item: Any, reading: Reading) -> Column:
    kind, attributes = item.info.type.name, _attributes(item)
    classes = set(_strings(attributes.get("class"), reading))
    if classes & set(dates.R_CLASSES) or kind not in ("STR", "LGL", "INT", "REAL"):
        return Column(fault="holds dates, times or lists. Convert it in R to numbers or text")
    if "dim" in attributes and np.prod(attributes["dim"].value[1:]) != 1:
        return Column(fault="is a matrix. Split it into columns in R")
    if kind == "STR":
        return from_cells(np.array(_strings(item, reading), dtype=object), decimal=reading.decimal)
    if "integer64" in classes:
        return _integer64(np.ma.getdata(item.value))
    values = _numbers(item)
    if "factor" in classes:
        codes = np.nan_to_num(values).astype(np.intp) - 1
        levels = [text and tidy(text) for text in _strings(attributes["levels"], reading)]
        return Column(codes=codes, declared=True, ordered="ordered" in classes).relabel(levels)
    if kind == "LGL":
        return Column(codes=np.nan_to_num(values, nan=-1).astype(np.intp), labels=["False", "True"])
    if "na_values" in attributes:
        values[np.isin(values, _numbers(attributes["na_values"]))] = np.nan
    if "na_range" in attributes:
        low, high = _numbers(attributes["na_range"])
        values[(values >= low) & (values <= high)] = np.nan
    formats = ((form, _strings(attributes.get(key), reading)) for key, form in dates.FORMATS.items())
    column = Column(
        values=values, dated=any(form.fullmatch(t or "") for form, texts in formats for t in texts)
    )
    if "haven_labelled" in classes and "labels" in attributes:
        names = _strings(_attributes(attributes["labels"])["names"], reading)
        labels = dict(zip(_numbers(attributes["labels"]).tolist(), map(tidy, names), strict=True))
        column = replace(column, value_labels=labels)
    return column


def _described(item: Any, reading: Reading) -> Column:
    given = _attributes(item).get("label")
    texts = _strings(given, reading) if given is not None and given.info.type.name == "STR" else []
    return replace(_column(item, reading), description=texts[0] or "" if len(texts) == 1 else "")


def r_frame(parsed: Any, title: str, reading: Reading) -> tuple[list[str], int, Callable[[int], Column]]:
    """Give a data frame's names, its row count, and a function that reads one column."""
    frame = parsed.object
    attributes = _attributes(frame)
    if "data.frame" not in _strings(attributes.get("class"), reading):
        raise FedstanError(f"{title} does not hold a data frame. Save one with saveRDS().")
    rows = attributes["row.names"].value
    # R stores automatic row names as NA followed by the count.
    count = abs(int(rows[1])) if np.ma.is_masked(rows) else len(rows)
    names = [tidy(name or "") for name in _strings(attributes["names"], reading)]
    return names, count, lambda at: legible(_described(frame.value[at], reading), title)
