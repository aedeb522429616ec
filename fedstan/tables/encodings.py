"""The compression and the encoding of a text file."""

import bz2
import codecs
import gzip
import itertools
import lzma
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from fedstan.errors import FedstanError
from fedstan.notice import Notice
from fedstan.tables.columns import Column

UNKNOWN = (
    "unknown"  # neither UTF-8 nor Western throughout: read as UTF-8, with a mark for each byte that is not
)
_MARK = "\N{REPLACEMENT CHARACTER}"
_COMPRESSION: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_UNASSIGNED = rb"[\x81\x8d\x8f\x90\x9d]"  # in Windows-1252
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def opened(path: Path) -> Any:
    with path.open("rb") as file:
        start = file.read(6)
    opener = next((opener for magic, opener in _COMPRESSION.items() if start.startswith(magic)), open)
    return opener(path, "rb")


def encoding_of(path: Path, title: str, stated: str | None) -> str:
    with opened(path) as file:
        start = file.read(4096)
        for mark, encoding in _MARKS.items():
            if start.startswith(mark):
                return encoding
        if stated:
            return stated
        for encoding, zeros, others in (("utf-16-le", 1, 0), ("utf-16-be", 0, 1)):
            if start[zeros::2].count(0) > len(start) / 4 and start[others::2].count(0) < len(start) / 50:
                return encoding
        if b"\0" in start or start.startswith((b"PK\x03\x04", b"\x28\xb5\x2f\xfd")):
            raise FedstanError(
                f"{title} is not a text file. Unpack it, save it as CSV, or give it the extension of its "
                "format: .parquet, .xlsx, .dta, .sas7bdat, .xpt, .sav or .rds."
            )
        blocks = itertools.chain([start], iter(lambda: file.read(1 << 20), b""))
        try:
            for _ in codecs.iterdecode(blocks, "utf-8"):
                pass
        except UnicodeDecodeError as error:
            file.seek(0)
            return "cp1252" if _western(error.object) and not re.search(_UNASSIGNED, file.read()) else UNKNOWN
    return "utf-8"


def _western(block: bytes) -> bool:
    """Windows-1252 decodes almost any bytes, so ask that they look like a Western language."""
    runs = re.search(rb"[\x80-\xff]{4}|[\xc2\xc3][\x80-\xbf]", block)
    inside_word = re.search(rb"[A-Za-z][\x82-\x89\x8b\x98\x99\x9b\x9f\xa1-\xa9\xb9\xbf][a-z]", block)
    return not (runs or inside_word)


def legible(column: Column, title: str) -> Column:
    """For a file whose encoding is unknown. Only the columns that a model uses need be legible."""
    if not any(_MARK in text for text in (*column.labels, *column.value_labels.values())):
        return column
    return Column(
        fault=Notice(
            "cannot be read, as {title} is neither UTF-8 nor Windows-1252 throughout. Save it as UTF-8, or name "
            "its encoding, as in {encoding:option}",
            title=title,
            encoding="cp1251",
        )
    )
