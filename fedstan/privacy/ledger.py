"""A site's own record of the people behind each file that it has written.

A set of people is kept as a sketch. Each person's keyed hash is added to one of a few buckets, so two sketches
differ in about as many buckets as their sets do in people, and no sketch can be read without the key. People are known
by their IDs or clusters where the table names them, and always by the values of each column in use.
"""

import base64
import hashlib
import json
import os
import secrets
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np

from fedstan.common.arrays import Array
from fedstan.errors import FedstanError, UnsuitableDataError
from fedstan.formulas.adjusters import columns_of
from fedstan.formulas.design import Design
from fedstan.notice import Notice
from fedstan.runtime.files import PathLike, write_text
from fedstan.stored import Fixed
from fedstan.tables.columns import Column

Sketches = dict[str, Array]

_FORMAT = "fedstan.ledger 1"
_BUCKETS = 256
_COUNT_BITS = 8  # the lowest bits of a bucket count its people
_IDENTITIES = ("(IDs)", "(clusters)")
_WAIT = 600  # seconds, for another process to finish with the ledger


class Ledger:
    """It is held locked. See `opened`."""

    def __init__(self, path: Path, key: bytes, entries: list[dict[str, Any]]) -> None:
        self.path, self.key, self.entries = path, key, entries

    def check(self, sketches: Sketches, least: int) -> None:
        for entry in self.entries:
            apart = _people_apart(sketches, entry["people"])
            if 0 < apart < min(least, _BUCKETS // 2):
                raise UnsuitableDataError(
                    Notice(
                        "The ledger {path} shows that this site answered {formula!r} for {asker!r} on {day}. These "
                        "people, or their values, differ from those by about {apart}, which is under {min_cell:name}, "
                        "so the two files together would describe them. Use the same rows as then, or wait until more "
                        "have changed.",
                        path=self.path, formula=entry["formula"], asker=entry["for"], day=entry["time"][:10],
                        apart=apart,
                    ),
                    Fixed.RULES,
                )  # fmt: skip

    def enter(self, sketches: Sketches, least: int, asker: str, formula: str) -> None:
        """Refuse people who differ from earlier ones by a few, or record them before any file is written."""
        self.check(sketches, least)
        people = {
            name: base64.b64encode(one.astype("<u4").tobytes()).decode() for name, one in sketches.items()
        }
        entry = {
            "format": _FORMAT,
            "time": datetime.now(UTC).isoformat(timespec="seconds"),
            "for": asker,
            "formula": formula,
            "key": _fingerprint(self.key),
        }
        with self.path.open("ab") as file:
            file.write(json.dumps({**entry, "people": people}).encode() + b"\n")
            file.flush()
            os.fsync(file.fileno())
        self.entries.append({**entry, "people": sketches})

    def sketches(self, design: Design, among: Array | None = None) -> Sketches:
        origin = design.source
        extract, rows = origin.extract, design.described if among is None else origin.positions[among]
        names = [*origin.plan.needed, *columns_of(design.adjusted_for), *extract.drawing.columns]
        # Imputing again changes many values, which would hide a change of one person.
        names = [name for name in names if name not in extract.filled] or names
        found = {name: _sketch(_numbered(self._hashes(extract.column(name).take(rows)))) for name in names}
        if extract.ids is not None:
            found[_IDENTITIES[0]] = _sketch(self._of_texts(extract.ids[rows].tolist()))
        if design.sample.person is not None:
            clusters = extract.column(str(extract.drawing.cluster_by)).take(rows)
            found[_IDENTITIES[1]] = _sketch(np.unique(self._hashes(clusters)))
        return found

    def _of_texts(self, texts: Sequence[object]) -> Array:
        digests = (
            hashlib.blake2b(str(text).encode(), digest_size=8, key=self.key).digest() for text in texts
        )
        return np.frombuffer(b"".join(digests), "<u8")

    def _hashes(self, column: Column) -> Array:
        """By row. A number hashes alike whether its file held it as a number or as text."""
        if column.values is None and not column.all_numbers:
            return self._of_texts([*column.text.labels, None])[column.text.codes]
        values = np.nan_to_num(column.numbers("").astype(float), nan=-1e300) + 0.0
        first, second = np.frombuffer(self.key[:16], "<u8")
        return _mixed(_mixed(values.view(np.uint64) ^ first) + second)


@contextmanager
def opened(name: PathLike) -> Iterator[Ledger]:
    """Other processes wait until the block ends. The key is in a file of its own, beside the ledger."""
    from filelock import FileLock, Timeout

    path = Path(name)
    if not path.parent.is_dir():
        raise FedstanError(
            f"The ledger's folder, {path.parent}, does not exist. Create it, or correct the path."
        )
    try:
        with FileLock(f"{name}.lock", timeout=_WAIT):
            entries = _read(path)
            yield Ledger(path, _key(Path(f"{name}.key"), entries), entries)
    except Timeout:
        raise FedstanError(
            f"Another process has held the ledger {path} for {_WAIT} s. Wait for it, or stop it."
        ) from None
    except OSError as error:
        raise FedstanError(
            f"Cannot use the ledger {path}: {error.strerror or error}. Check its path."
        ) from error


def _read(path: Path) -> list[dict[str, Any]]:
    raw = path.read_bytes() if path.exists() else b""
    *lines, last = raw.split(b"\n")
    entries = [_entry(path, line, number) for number, line in enumerate(lines, 1) if line.strip()]
    if last.strip():
        start = json.dumps({"format": _FORMAT}).encode()[:-1]
        if last.rstrip().endswith(b"}}") or not (entries or last.startswith(start[: len(last)])):
            entries.append(_entry(path, last, len(lines) + 1))
            with path.open("ab") as file:
                file.write(b"\n")
        else:  # a crash cut this entry short, so its file was never written
            os.truncate(path, len(raw) - len(last))
    return entries


def _entry(path: Path, line: bytes, number: int) -> dict[str, Any]:
    try:
        entry = json.loads(line)
        people = {
            name: np.frombuffer(base64.b64decode(text), "<u4") for name, text in entry["people"].items()
        }
        whole = all(isinstance(entry[name], str) for name in ("time", "for", "formula", "key"))
        if entry["format"] == _FORMAT and whole and all(len(one) == _BUCKETS for one in people.values()):
            return {**entry, "people": people}
    except (ValueError, KeyError, TypeError, AttributeError):
        pass  # as for any other line that is no entry
    raise FedstanError(
        f"Line {number} of {path} is not an entry of a fedstan ledger. Check the path, or restore the file from a "
        "copy. Without that line the site would forget whom it has answered for."
    )


def _fingerprint(key: bytes) -> str:
    return base64.b64encode(hashlib.sha256(key).digest()[:9]).decode()


def _key(path: Path, entries: Sequence[dict[str, Any]]) -> bytes:
    text = path.read_bytes().strip() if path.exists() else b""
    if not text and not entries:
        path.touch(mode=0o660)
        write_text(path, (fresh := secrets.token_urlsafe(32)) + "\n")
        text = fresh.encode()
    key = hashlib.sha256(text).digest()
    if any(entry["key"] != _fingerprint(key) for entry in entries):
        raise FedstanError(
            f"The ledger cannot be read without its key, and {path} is missing or is another ledger's. Put the key "
            "back beside it."
        )
    return key


def _mixed(bits: Array) -> Array:
    """The finaliser of SplitMix64."""
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


def _numbered(hashes: Array) -> Array:
    """Distinct hashes for the first, second and later rows that share a value."""
    hashes = np.sort(hashes)
    return _mixed(hashes + (np.arange(len(hashes)) - np.searchsorted(hashes, hashes)).astype(np.uint64))


def _sketch(hashes: Array) -> Array:
    parts = (hashes >> np.uint64(32 + _COUNT_BITS) << np.uint64(_COUNT_BITS)) + np.uint64(1)
    totals = np.zeros(_BUCKETS, np.uint64)
    np.add.at(totals, (hashes % np.uint64(_BUCKETS)).astype(np.intp), parts)
    return totals.astype(np.uint32)


def _apart(first: Array, second: Array) -> int:
    """At least how many members are in one set and not the other. A bucket whose count is the same has swapped one."""
    change = first - second
    counts = np.abs(change.astype(np.int8).astype(int))
    return int(np.sum(np.where(counts > 0, counts, 2 * (change != 0))))


def _people_apart(first: Sketches, second: Sketches) -> int:
    """By identity where both have it and it differs. Otherwise by the column that differs most."""
    apart = {name: _apart(first[name], second[name]) for name in first.keys() & second.keys()}
    known = [apart[name] for name in _IDENTITIES if apart.get(name)]
    return min(known) if known else max(apart.values(), default=0)
