"""Where each option that a notice may name belongs, read from the signatures that declare it."""

from collections.abc import Iterator
from functools import cache
from inspect import Parameter, isfunction, signature
from typing import Any, Literal, NamedTuple

import fedstan as fs
from fedstan.models.declaration import built_in_models

Home = Literal["step", "Table", "Disclosure", "Settings", "model", "formula", "Custom"]


class Option(NamedTuple):
    home: Home
    default: Any


def _declarations() -> Iterator[tuple[Home, list[Any]]]:
    """In order of precedence, and lazily, so that most messages import nothing heavy."""
    from fedstan.study.options import BorrowingOptions, ExecutorOptions, TargetOptions

    yield "step", [TargetOptions, BorrowingOptions, ExecutorOptions]
    yield "Table", [fs.Table]
    yield "Disclosure", [fs.Disclosure]
    yield "Settings", [fs.Settings, fs.Settings.paper]
    yield "model", [*built_in_models().values()]
    yield "Custom", [fs.Custom]
    for owner in (fs, fs.Fit, fs.TargetFit, fs.scan, fs.scan.ScanFit, fs.simulation, fs.genome):
        public = (getattr(owner, name) for name in dir(owner) if not name.startswith("_"))
        yield "step", list(filter(isfunction, public))


@cache
def option_named(name: str) -> Option | None:
    """The option of this name, if there is one.

    Examples
    --------
    >>> option_named("min_cell")
    Option(home='Disclosure', default=3)
    """
    from fedstan.formulas.expression import _WHOLE_TERMS

    if not name.isidentifier():
        return None
    for home, functions in _declarations():
        for function in functions:
            if parameter := signature(function).parameters.get(name):
                return Option(home, parameter.default)
    return Option("formula", Parameter.empty) if any(name in own for own in _WHOLE_TERMS.values()) else None
