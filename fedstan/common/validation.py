"""Checks on the options that users pass."""

import math
from collections.abc import Collection
from numbers import Real
from typing import Any, TypeVar

from fedstan.errors import FedstanError
from fedstan.notice import Notice

T = TypeVar("T")


def refused(name: str, value: object, mend: str) -> FedstanError:
    """The error for an option's wrong value."""
    return FedstanError(Notice("{name:named} is {value:value}. {mend}", name=name, value=value, mend=mend))


def number(name: str, value: object, *, above: float, below: float = math.inf) -> float:
    """A real number strictly between the bounds."""
    if isinstance(value, bool) or not isinstance(value, Real) or not above < float(value) < below:
        rule = f"above {above:g}" if below == math.inf else f"strictly between {above:g} and {below:g}"
        raise refused(name, value, f"Give a number {rule}.")
    return float(value)


def whole(name: str, value: object, *, least: int, most: int = 2**32 - 1) -> int:
    """A whole number within the bounds. R sends counts as floats, so 20.0 is accepted."""
    if (
        isinstance(value, bool)
        or not isinstance(value, Real)
        or not least <= float(value) <= most
        or value % 1
    ):
        raise refused(name, value, f"Give a whole number from {least} to {most}.")
    return int(float(value))


def choice(name: str, value: object, options: Collection[str]) -> str:
    if not isinstance(value, str) or value not in options:
        raise refused(name, value, f"Choose one of {', '.join(map(repr, options))}.")
    return value


def true_or_false(name: str, value: object) -> bool:
    if not isinstance(value, bool):
        raise refused(name, value, Notice("Give {yes:value} or {no:value}.", yes=True, no=False))
    return value


def names(name: str, value: object) -> tuple[str, ...]:
    """Distinct names, from one string or a collection of them."""
    items = [value] if isinstance(value, str) else value
    if not isinstance(items, Collection) or not all(isinstance(item, str) for item in items):
        raise refused(name, value, "Give a list of names.")
    return tuple(dict.fromkeys(items))


def at_least_zero(name: str, value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) < 1e6:
        raise refused(name, value, "Give a number from 0 up to a million.")
    return float(value)


def instance(name: str, value: T, kind: Any, mend: str) -> T:
    if not isinstance(value, kind):
        raise FedstanError(
            Notice("{name} is of type {kind}. {mend}", name=name, kind=type(value).__name__, mend=mend)
        )
    return value
