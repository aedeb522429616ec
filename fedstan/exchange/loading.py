"""From an untrusted file to a checked message. The cheap refusals come first."""

import codecs
import json
import re
from contextlib import suppress
from pathlib import Path
from typing import Any, NoReturn, TypeVar

from pydantic import ValidationError

from fedstan.common.records import LATEST
from fedstan.errors import FedstanError
from fedstan.exchange.base import RECEIVED, first_fault
from fedstan.exchange.encoding import Extent
from fedstan.exchange.file import Message
from fedstan.exchange.genome_messages import GenomeBroadcast, GenomeFitHeader, GenomeReplyHeader
from fedstan.exchange.messages import Broadcast, FitRecord, Reply
from fedstan.exchange.risk_messages import RiskRecord, ValidationRecord
from fedstan.exchange.scan_messages import ScanBroadcast, ScanFitRecord, ScanReply
from fedstan.runtime.files import PathLike, as_path
from fedstan.version import VERSION

FORMATS: dict[str, type[Message]] = {
    "fedstan.broadcast": Broadcast,
    "fedstan.reply": Reply,
    "fedstan.fit": FitRecord,
    "fedstan.scan-broadcast": ScanBroadcast,
    "fedstan.scan-reply": ScanReply,
    "fedstan.scan-fit": ScanFitRecord,
    "fedstan.risk": RiskRecord,
    "fedstan.validation": ValidationRecord,
    "fedstan.genome-broadcast": GenomeBroadcast,
    "fedstan.genome-reply": GenomeReplyHeader,
    "fedstan.genome-fit": GenomeFitHeader,
}

M = TypeVar("M", bound=Message)
_FORMAT_NAME = re.compile(rb'"(fedstan\.[a-z-]{1,40})"')
_CHUNK, _OVERLAP = 1 << 20, 64
_LONGEST_INTEGER, _LONGEST_LIST = 160, 20_000
_UPGRADE = f"This is fedstan {VERSION}: upgrade it with `pip install --upgrade fedstan`."


def is_parquet(path: PathLike) -> bool:
    """As a genome scan's reply and fit are. A file that cannot be read is left for its reader to explain."""
    with suppress(OSError):
        if as_path(path).is_file():
            with as_path(path).open("rb") as stream:
                return stream.read(4) == b"PAR1"
    return False


def load_message(path: PathLike, *expected: type[M]) -> M:
    """Read a JSON file of one of the `expected` kinds, or of any kind."""
    file = as_path(path)
    if is_parquet(file):
        raise FedstanError(
            f"{file} is Parquet, as a table or a genome scan's results are, and a JSON file is needed here. Check "
            "the files and their order."
        )
    try:
        raw = _read_within_limits(file)
    except OSError as error:
        raise FedstanError(f"Cannot read {file}: {error.strerror or error}. Check the path.") from error
    return parse_message(raw, file, *expected)


def parse_message(raw: bytes, file: Path | str, *expected: type[M]) -> M:
    """`file` names it in messages."""
    kind = _kind(file, raw)
    if expected and kind not in expected:
        wanted = " or ".join(other.noun for other in expected)
        raise FedstanError(f"{file} is a {kind.noun}, not a {wanted}. Check the files and their order.")
    _check_extent(file, Extent.of(raw), kind)
    try:
        return kind.model_validate_json(raw, strict=True, context=RECEIVED)  # type: ignore[return-value]
    except ValidationError as error:
        _damaged(file, first_fault(error))
    except (FedstanError, OverflowError) as error:  # from Settings, which checks itself
        _damaged(file, f"settings: {str(error)[:200].partition('. ')[0]}")


def from_text(text: str) -> Message:
    """A message that this program wrote itself, as a pickle holds it."""
    return FORMATS[json.loads(text)["format"]].model_validate_json(text)


def _damaged(file: Path | str, fault: str) -> NoReturn:
    raise FedstanError(f"{file} is damaged: {fault}. Ask for the file again.") from None


def _not_ours(file: Path | str) -> FedstanError:
    return FedstanError(
        f"{file} is not a fedstan file, which is JSON in UTF-8 with a `format`. Check the files and their order, "
        "or ask for the file again."
    )


def _check_extent(file: Path | str, extent: Extent, kind: type[Message]) -> None:
    if excess := extent.excess(kind.extent):
        raise FedstanError(
            f"{file} is too large: it holds {excess}, the limit for a {kind.noun}. Ask for the file again."
        )


def _read_within_limits(file: Path) -> bytes:
    """Measure the file a piece at a time, against the most generous of the formats that it names."""
    if file.exists() and not file.is_file():
        raise FedstanError(f"{file} is a folder or a device. Give the name of a file.")
    size = file.stat().st_size
    _check_extent(file, Extent(size, 0, 0), max(FORMATS.values(), key=lambda kind: kind.extent))
    commas, marks, tail, unknown = 0, 0, b"", None
    named: set[type[Message]] = set()
    with file.open("rb") as stream:
        while (chunk := stream.read(_CHUNK)) and stream.tell() <= size:
            extent = Extent.of(chunk)
            commas, marks = commas + extent.commas, marks + extent.marks
            for name in {found.decode() for found in set(_FORMAT_NAME.findall(tail + chunk))}:
                if name in FORMATS:
                    named.add(FORMATS[name])
                else:
                    unknown = name
            tail = chunk[-_OVERLAP:]
            if marks > max(kind.extent.marks for kind in FORMATS.values()):
                break
        if not named:
            raise _not_ours(file) if unknown is None else _unknown_format(file, unknown)
        _check_extent(file, Extent(size, commas, marks), max(named, key=lambda kind: kind.extent))
        stream.seek(0)
        return stream.read(size).removeprefix(codecs.BOM_UTF8)


def _unknown_format(file: Path | str, name: str) -> FedstanError:
    return FedstanError(f"{file} has the unknown format {name[:60]!r}, perhaps a newer one. {_UPGRADE}")


def _kind(file: Path | str, raw: bytes) -> type[Message]:
    """Parse once for what pydantic lets pass: repeated keys, and a version that only equals 1, such as true."""

    def on_object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        seen: dict[str, Any] = {}
        for key, value in pairs:
            if key in seen:
                raise ValueError(f"the key {key[:40]!r} appears twice")
            if isinstance(value, list):
                _check_lengths(key, value)
            seen[key] = value if key in ("format", "version", "software") else None
        name, version = seen.get("format"), seen.get("version")
        if isinstance(name, str) and name in FORMATS:
            if type(version) is not int:
                raise ValueError("version must be a whole number")
            if version > LATEST:
                writer = (
                    repr(seen["software"][:40]) if isinstance(seen.get("software"), str) else "a later one"
                )
                raise FedstanError(
                    f"{file} has version {version} of the format {name}, and only versions up to {LATEST} can be "
                    f"read here. The fedstan that wrote it is {writer}, and that one or a later reads it. {_UPGRADE}"
                )
        return seen

    def on_integer(text: str) -> int:
        if len(text) > _LONGEST_INTEGER:
            raise ValueError(f"a number has {len(text):,} digits")
        return int(text)

    def on_constant(text: str) -> NoReturn:
        raise ValueError(f"{text} is not a finite number")

    try:
        # Fractions are read as True, which takes no memory; their values are pydantic's business.
        document = json.loads(
            raw.decode(),
            object_pairs_hook=on_object,
            parse_float=bool,
            parse_int=on_integer,
            parse_constant=on_constant,
        )
    except RecursionError:
        _damaged(file, "it is nested too deeply")
    except ValueError as error:
        _damaged(file, str(error))
    name = document.get("format") if isinstance(document, dict) else None
    if not isinstance(name, str) or not name.startswith("fedstan."):
        raise _not_ours(file)
    if name not in FORMATS:
        raise _unknown_format(file, name)
    # pydantic would keep a copy of the whole document for each field that it finds missing.
    fields = FORMATS[name].model_fields
    if missing := [field for field, rule in fields.items() if rule.is_required() and field not in document]:
        _damaged(file, ", ".join(f"{field} is missing" for field in missing))
    return FORMATS[name]


def _check_lengths(key: str, items: list[Any]) -> None:
    inner = [item for item in items if type(item) is list]
    if len(items) - len(inner) > _LONGEST_LIST:
        raise ValueError(f"{key[:40]!r} has a list of more than {_LONGEST_LIST:,} values")
    for item in inner:
        _check_lengths(key, item)
