"""Vectors, lists and their attributes in version 2 of R's serialisation format.

Only data is understood: a function, an environment or a pointer is refused, and nothing is evaluated.
"""

import struct
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from fedstan.errors import FedstanError

NA_INTEGER = -(2**31)
_NA_REAL = 0x7FF00000000007A2
_SYMBOL, _PAIR, _CHARS, _NULL, _REFERENCE = 1, 2, 9, 254, 255
_CODES = {"logical": 10, "integer": 13, "double": 14, "character": 16, "list": 19}
_KINDS = {code: kind for kind, code in _CODES.items()}
_IS_OBJECT, _HAS_ATTRIBUTES, _HAS_TAG, _LATIN1, _UTF8 = 1 << 8, 1 << 9, 1 << 10, 1 << 14, 1 << 15
_HEADER = b"X\n" + struct.pack(">3i", 2, 0x040200, 0x020300)


@dataclass
class Vector:
    """An R vector. `kind` is its `typeof`; numbers are an array, and text and lists a list."""

    kind: str
    values: Any
    attributes: dict[str, Any] = field(default_factory=dict)

    def strings(self, attribute: str) -> list[Any]:
        return list(self.attributes[attribute].values) if attribute in self.attributes else []

    def inherits(self, *classes: str) -> bool:
        return any(name in classes for name in self.strings("class"))

    def numbers(self) -> Any:
        """The values as floats, with NaN for NA."""
        if self.kind != "double":
            return np.where(self.values == NA_INTEGER, np.nan, self.values)
        # R's NA is a signalling NaN, on which NumPy's arithmetic would warn.
        return np.where(np.isnan(self.values), np.nan, self.values)

    def fields(self) -> dict[str, Any]:
        return dict(zip(self.strings("names"), self.values, strict=True))


def plain(value: Vector | None) -> Any:
    """An option as Python expects it: one value is a scalar, names make a dictionary, and NA is NaN."""
    if value is None:
        return None
    if value.kind == "list":
        items = [plain(item) for item in value.values]
    elif value.kind == "character":
        items = [np.nan if text is None else text for text in value.values]
    else:
        items = value.numbers().tolist()
        if value.inherits("factor"):
            items = [code if np.isnan(code) else value.strings("levels")[int(code) - 1] for code in items]
        elif value.kind != "double":
            kind = bool if value.kind == "logical" else int
            items = [item if np.isnan(item) else kind(item) for item in items]
    names = value.strings("names")
    if names:
        if not all(names) or len(set(names)) < len(names):
            raise FedstanError(f"The names {names} are partly empty or repeated. Name each value once.")
        return dict(zip(names, items, strict=True))
    return items[0] if len(items) == 1 and value.kind != "list" else items


def loads(data: bytes | bytearray) -> Any:
    """Read what R's `serialize(x, NULL, version = 2)` wrote."""
    return _Reader(data).item()


class _Reader:
    def __init__(self, data: bytes | bytearray) -> None:
        self.data, self.at = data, len(_HEADER)
        self.symbols: list[str] = []

    def integer(self) -> int:
        self.at += 4
        return struct.unpack_from(">i", self.data, self.at - 4)[0]

    def text(self) -> str | None:
        flags, length = self.integer(), self.integer()
        if length < 0:
            return None
        self.at += length
        # Bad bytes are kept, so that they are refused only in a column that the model uses.
        encoding = "cp1252" if flags & _LATIN1 else "utf-8"
        return self.data[self.at - length : self.at].decode(encoding, "surrogateescape")

    def attributes(self) -> dict[str, Any]:
        found = {}
        while self.integer() & 0xFF == _PAIR:
            flags = self.integer()
            if flags & 0xFF == _SYMBOL:
                self.symbols.append(self.text() or "")
            name = self.symbols[(flags >> 8) - 1 if flags & 0xFF == _REFERENCE else -1]
            found[name] = self.item()
        return found

    def item(self) -> Vector | None:
        flags = self.integer()
        if flags & 0xFF == _NULL:
            return None
        kind = _KINDS.get(flags & 0xFF)
        if kind is None:
            raise FedstanError("An argument is not plain data. Give numbers, text, or lists of them.")
        length = self.integer()
        values: Any
        if kind in ("character", "list"):
            values = [self.item() if kind == "list" else self.text() for _ in range(length)]
        else:
            values = np.frombuffer(self.data, ">f8" if kind == "double" else ">i4", length, self.at)
            self.at += values.nbytes
        return Vector(kind, values, self.attributes() if flags & _HAS_ATTRIBUTES else {})


def dumps(value: Any) -> bytes:
    """Write what R's `unserialize` reads."""
    return b"".join([_HEADER, *_write(value)])


def record(classes: list[str], **fields: Any) -> Vector:
    """A named list with a class."""
    return Vector("list", list(fields.values()), {"names": strings(fields), "class": strings(classes)})


def strings(items: Any) -> Vector:
    return Vector("character", [None if pd.isna(item) else str(item) for item in items])


def matrix(table: pd.DataFrame) -> Vector:
    names = [strings(table.index), strings(table.columns)]
    return Vector(
        "double", table.to_numpy(float).ravel("F"), {"dim": np.array(table.shape), "dimnames": names}
    )


def _vector(value: Any) -> Vector:
    if isinstance(value, Vector):
        return value
    if isinstance(value, pd.DataFrame):
        # A named index becomes the first columns, as in tidy tables.
        value = value.reset_index(drop=not all(value.index.names), allow_duplicates=True)
        attributes = {
            "names": strings(value.columns),
            "class": "data.frame",
            "row.names": Vector("integer", [NA_INTEGER, -len(value)] if len(value) else []),
        }
        return Vector("list", [_array(column) for _, column in value.items()], attributes)
    if isinstance(value, pd.Series):
        found = _array(value)
        return Vector(found.kind, found.values, {**found.attributes, "names": strings(value.index)})
    if isinstance(value, Mapping):
        return Vector("list", list(value.values()), {"names": strings(value)})
    if isinstance(value, list | tuple):
        return Vector("list", value)
    return strings([value]) if isinstance(value, str) else _array(pd.Series(np.ravel(value)))


def _array(values: pd.Series) -> Vector:
    if isinstance(values.dtype, pd.CategoricalDtype):
        classes = ["ordered"] * bool(values.cat.ordered) + ["factor"]
        codes = values.cat.codes.to_numpy(np.int64)
        attributes = {"levels": strings(values.cat.categories), "class": strings(classes)}
        return Vector("integer", np.where(codes < 0, NA_INTEGER, codes + 1), attributes)
    kind = pd.api.types.infer_dtype(values, skipna=True)
    if kind not in ("boolean", "integer", "floating", "mixed-integer-float"):
        return strings(values)
    numbers = values.astype("Float64").to_numpy(float, na_value=np.nan)
    if kind not in ("boolean", "integer") or (np.abs(numbers) >= 2**31).any():
        return Vector("double", numbers)
    return Vector("logical" if kind == "boolean" else "integer", np.nan_to_num(numbers, nan=NA_INTEGER))


def _chars(text: str | None) -> bytes:
    if text is None:
        return struct.pack(">2i", _CHARS, -1)
    encoded = text.encode("utf-8", "backslashreplace").replace(b"\0", b"\\0")
    return struct.pack(">2i", _CHARS | _UTF8, len(encoded)) + encoded


def _write(value: Any) -> Iterator[bytes]:
    if value is None:
        yield struct.pack(">i", _NULL)
        return
    vector = _vector(value)
    flags = _HAS_ATTRIBUTES * bool(vector.attributes) | _IS_OBJECT * ("class" in vector.attributes)
    yield struct.pack(">2i", _CODES[vector.kind] | flags, len(vector.values))
    if vector.kind == "list":
        for item in vector.values:
            yield from _write(item)
    elif vector.kind == "character":
        yield from map(_chars, vector.values)
    elif vector.kind == "double":
        numbers = np.array(vector.values, dtype=float)
        yield (
            np.where(np.isnan(numbers), np.uint64(_NA_REAL), numbers.view(np.uint64)).astype(">u8").tobytes()
        )
    else:
        yield np.asarray(vector.values).astype(">i4").tobytes()
    for name, attribute in vector.attributes.items():
        yield struct.pack(">2i", _PAIR | _HAS_TAG, _SYMBOL) + _chars(name)
        yield from _write(attribute)
    if vector.attributes:
        yield struct.pack(">i", _NULL)
