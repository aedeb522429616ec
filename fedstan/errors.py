"""The one error and the one warning that users see, and the record of warnings that files carry."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from typing import Any

from fedstan.stored import Fixed, Shared, as_shared

Said = tuple[str, Fixed | Shared | None]

_records: ContextVar[tuple[list[Shared], ...]] = ContextVar("fedstan_warnings", default=())
_held: ContextVar[list[str] | None] = ContextVar("fedstan_held_warnings", default=None)
_postponed: ContextVar[list[Said] | None] = ContextVar("fedstan_postponed", default=None)


class FedstanError(Exception):
    """A mistake in the data, the options or the installation. The message names the cause and the mend."""


class UnsuitableDataError(FedstanError):
    """The data were read as meant but cannot support the model, so a study can go on without this site.

    `shared` is all that a file may say of it.
    """

    def __init__(self, message: str, shared: Fixed | Shared = Fixed.WITHHELD) -> None:
        super().__init__(message)
        self.shared = as_shared(shared)


class FedstanWarning(UserWarning):
    """The step finished, but its result needs a second look."""


def _issued(message: str) -> FedstanWarning:
    """Its text is a plain string, which tools that carry warnings between processes insist on."""
    warning = FedstanWarning(str.__str__(message))
    vars(warning)["_notice"] = message
    return warning


def notice_of(warning: Warning | str) -> str:
    """What was warned of, with its kind and fields if it has them."""
    return getattr(warning, "_notice", str(warning))


def warn(message: str, *, shared: Fixed | Shared | None = None) -> None:
    """Warn the user. The file that this step writes notes only the fixed sentence `shared`, if there is one."""
    if (postponed := _postponed.get()) is not None:
        return postponed.append((message, shared))
    if shared is not None:
        for record in _records.get():
            record.append(as_shared(shared))
    tell(message)


def _callers_depth() -> int:
    """The stack level, from `tell`, of the user's own line."""
    frame, depth = sys._getframe(1), 1
    while frame.f_back and frame.f_globals.get("__name__", "").split(".")[0] in ("fedstan", "contextlib"):
        frame, depth = frame.f_back, depth + 1
    return depth


def tell(message: str) -> None:
    """Warn the user, with no note in any file."""
    held = _held.get()
    if held is None:
        warnings.warn(_issued(message), stacklevel=_callers_depth())
    else:
        held.append(message)


@contextmanager
def _collecting(variable: ContextVar[Any]) -> Iterator[list[Any]]:
    token = variable.set(collected := list[Any]())
    try:
        yield collected
    finally:
        variable.reset(token)


def held_warnings() -> AbstractContextManager[list[str]]:
    """Collect the full text of each warning in the block instead of issuing it. Files still note them."""
    return _collecting(_held)


def postponed_warnings() -> AbstractContextManager[list[Said]]:
    """Collect the arguments of each `warn` in the block, which may prove to be a trial."""
    return _collecting(_postponed)


@contextmanager
def recorded_warnings() -> Iterator[list[Shared]]:
    """Collect the fixed sentence of each warning in the block. The warnings are still issued."""
    record: list[Shared] = []
    token = _records.set((*_records.get(), record))
    try:
        yield record
    finally:
        _records.reset(token)
