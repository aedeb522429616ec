"""A document as text, the limits on that text, and the hash of its content."""

import hashlib
import json
import struct
from typing import Any, NamedTuple

_NUMBERS = {float, int}
_CONSTANTS = {None: b"n", True: b"t", False: b"f"}


class Extent(NamedTuple):
    """Three counts that bound what parsing a file costs, and that can be taken without parsing it."""

    size: int  # bytes
    commas: int
    marks: int  # the characters [ { and "

    @classmethod
    def of(cls, raw: bytes) -> "Extent":
        return cls(len(raw), raw.count(b","), raw.count(b"[") + raw.count(b"{") + raw.count(b'"'))

    def excess(self, limit: "Extent") -> str | None:
        units = ("bytes", "values", "lists, objects and quotation marks")
        over = (
            f"more than {most:,} {unit}" for n, most, unit in zip(self, limit, units, strict=True) if n > most
        )
        return next(over, None)


def to_text(value: Any, indent: str = "") -> str:
    """JSON with a list of numbers or names on one line, and so a matrix with a row on each."""
    inner = indent + " "
    if isinstance(value, dict) and value:
        lines = (f"{inner}{to_text(key)}: {to_text(item, inner)}" for key, item in value.items())
        return "{\n" + ",\n".join(lines) + f"\n{indent}}}"
    if isinstance(value, list) and value and isinstance(value[0], list | dict):
        return "[\n" + ",\n".join(inner + to_text(item, inner) for item in value) + f"\n{indent}]"
    return json.dumps(value, ensure_ascii=False, allow_nan=False, separators=(",", ":"))


def content_hash(document: dict[str, Any]) -> str:
    """SHA-256 of everything but the id, whatever the file's layout. docs/formats.md gives the encoding."""
    return hashlib.sha256(_canonical({k: v for k, v in document.items() if k != "id"})).hexdigest()


def _text(value: str) -> bytes:
    raw = value.encode(errors="surrogatepass")
    return b"s%d:%b" % (len(raw), raw)


def _canonical(value: Any) -> bytes:
    # Numbers go in as doubles, because no two languages print them alike. Adding zero turns -0 into 0.
    if isinstance(value, (list, tuple)):
        if value and _NUMBERS.issuperset(map(type, value)):
            numbers = [item + 0.0 for item in value] if 0.0 in value else value
            return b"v%d:%b" % (len(value), struct.pack(f">{len(value)}d", *numbers))
        return b"[" + b"".join(map(_canonical, value)) + b"]"
    if isinstance(value, str):
        return _text(value)
    if isinstance(value, dict):
        return b"{" + b"".join([_text(key) + _canonical(value[key]) for key in sorted(value)]) + b"}"
    if value is None or isinstance(value, bool):
        return _CONSTANTS[value]
    return struct.pack(">cd", b"d", value + 0.0)
