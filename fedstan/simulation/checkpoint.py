"""A study's finished replications, as JSON lines that are only ever appended."""

import dataclasses
import hashlib
import json
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from fedstan.errors import FedstanError, held_warnings
from fedstan.runtime.files import PathLike
from fedstan.simulation.design import DesignError, draw_sites
from fedstan.simulation.replication import ESTIMATES, STATISTICS, Key, Outcome, Plan
from fedstan.version import VERSION

_FORMAT = {"format": "fedstan.checkpoint", "version": 1}
_OPENING = json.dumps(_FORMAT).encode()[:-1]
_MEND = "Name a new checkpoint file, or delete this one."


@contextmanager
def resumed(
    path: PathLike | None, plan: Plan, sizes: Sequence[int]
) -> Iterator[tuple[dict[Key, Outcome], Callable[[list[Outcome]], None]]]:
    """Yield the replications already finished, and a function that records more."""
    if path is None:
        yield {}, lambda outcomes: None
        return
    from filelock import FileLock, Timeout

    cells = {(name, n): _fingerprint(plan, name, n) for name in plan.designs for n in sizes}
    lock = FileLock(f"{path}.lock", timeout=0)
    try:
        file = Path(path).open("a+b")  # noqa: SIM115  (closed below; only opening may be blamed on the path)
        try:
            lock.acquire()
        except OSError:
            file.close()
            raise
    except Timeout as error:
        raise FedstanError(
            f"Another study is writing to {path}. Wait for it, or name another file."
        ) from error
    except OSError as error:
        raise FedstanError(f"Cannot write {path}: {error.strerror}. Choose another path.") from error

    def append(records: list[Any]) -> None:
        try:
            file.write("".join(json.dumps(record) + "\n" for record in records).encode())
            file.flush()
        except OSError as error:
            raise FedstanError(f"Cannot write {path}: {error.strerror}. Mend that, and run again.") from error

    try:
        finished, new = _read(file, path, plan, cells)
        append(new)
        yield finished, append
    finally:
        file.close()
        lock.release()


def _read(
    file: BinaryIO, path: PathLike, plan: Plan, cells: dict[tuple[str, int], Any]
) -> tuple[dict[Key, Outcome], list[Any]]:
    """The finished replications of these cells, and the lines that the file still lacks."""
    file.seek(0)
    if not _OPENING.startswith(file.read(len(_OPENING))):
        raise FedstanError(f"{path} is not a checkpoint of this version of fedstan. Name another file.")
    file.seek(0)
    options, length = _options(plan), 0
    finished: dict[Key, Outcome] = {}
    known = set()
    for number, line in enumerate(file, start=1):
        if not line.endswith(b"\n"):
            break
        length += len(line)
        try:
            record = json.loads(line)
            if number == 1:
                _same(record, options, f"The checkpoint {path} comes from another study:")
            elif "cell" in record:
                name, n = record["cell"]
                known.add((name, n))
                _same(
                    record, cells.get((name, n), {}), f"Design {name!r} has changed since {path} was begun:"
                )
            else:
                name, n, replication = record["key"]
                if (name, n) in cells:
                    finished[name, n, replication] = _checked(record, plan)
        except (ValueError, KeyError, TypeError, AttributeError) as error:
            raise FedstanError(f"Line {number} of the checkpoint {path} is damaged. {_MEND}") from error
    file.truncate(length)  # an interrupt may have torn the last line
    return finished, [options] * (length == 0) + [mark for cell, mark in cells.items() if cell not in known]


def _same(stored: dict[str, Any], current: dict[str, Any], problem: str) -> None:
    for name, value in current.items():
        if stored[name] != value:
            detail = (
                "its simulated data differ" if name == "data" else f"{name} was {stored[name]}, not {value}"
            )
            raise FedstanError(f"{problem} {detail}. {_MEND}")


def _checked(record: Outcome, plan: Plan) -> Outcome:
    """The record, if it has the shape of a replication; otherwise one of the errors that mean damage."""
    if record["failure"] is None:
        terms = len(plan.designs[record["key"][0]].truth)
        np.array([record["estimates"][m] for m in plan.methods], float).reshape(-1, terms, len(ESTIMATES))
    np.array(list(record["sites"].values()), float).reshape(len(record["sites"]), len(STATISTICS))
    dict(record["warnings"])
    return record


def _plain(value: Any) -> Any:
    """A value as it comes back from JSON. A function's address changes from run to run, so only its name stays."""

    def describe(item: Any) -> Any:
        if dataclasses.is_dataclass(item):
            return {field.name: getattr(item, field.name) for field in dataclasses.fields(item)}
        return getattr(item, "__name__", type(item).__name__) if callable(item) else np.asarray(item).tolist()

    return json.loads(json.dumps(value, default=describe))


def _options(plan: Plan) -> dict[str, Any]:
    options = {"seed": plan.seed, "methods": sorted(plan.methods), "sampler": plan.sampler}
    return {**_FORMAT, "fedstan": VERSION, **options, "level": plan.level, **_plain(plan.settings)}


def _fingerprint(plan: Plan, name: str, n: int) -> dict[str, Any]:
    """A design at one size. Its code cannot be compared, so the data of its first replication stand in."""
    design, digest = plan.designs[name], hashlib.sha256()
    try:
        with held_warnings():  # the replication itself reports them
            target, sources = draw_sites(design, plan.randomness((name, n, 1))[0], n)
    except DesignError:
        raise
    except FedstanError as error:
        digest.update(str(error).encode())
    else:
        for site, frame in (("", target), *sources.items()):
            for column in frame.columns:
                values = np.asarray(frame[column])
                digest.update(repr((site, str(column))).encode())
                # Single precision, since another machine's arithmetic may differ in the last digits.
                numeric = values.dtype.kind in "biuf"
                digest.update(values.astype("<f4").tobytes() if numeric else repr(values.tolist()).encode())
    marks = {"model": design.model, "truth": list(design.truth.items()), "eligible": sorted(design.eligible)}
    return {"cell": [name, n], **_plain(marks), "data": digest.hexdigest()}
