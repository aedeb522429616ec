"""Warnings from several sites, as one line for each kind."""

import re
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import TypeVar

from fedstan.errors import FedstanError, held_warnings, tell

Origin = TypeVar("Origin", bound=Hashable)

_QUOTED = r"""(?<!\w)(?:'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*")"""
# What varies within a kind: names, figures, and lists of them.
_DETAIL = re.compile(rf"(?:(?:{_QUOTED}|\([^()]*\)|-?\d[\d,.e+-]*%?)(?:, | and )?)+")
_FINDING = re.compile(rf"(?:{_QUOTED}|.)*?(?:\.(?= [A-Z])|$)", re.DOTALL)
_MOST_FINDINGS = 3


def named(sites: Iterable[str]) -> str:
    """Such as ``'A', 'B' and 'C'``."""
    *others, last = map(repr, dict.fromkeys(sites))
    return f"{', '.join(others)} and {last}" if others else last


def about(sites: Sequence[str], template: str) -> str:
    """Put the sites in place of ``{}``, and choose the singular or plural of each ``[is|are]``."""
    chosen = re.sub(r"\[([\w ]*)\|([\w ]*)\]", r"\1" if len(sites) == 1 else r"\2", template)
    return chosen.replace("{}", named(sites), 1)


def at_sites(sites: Sequence[str]) -> str:
    return f"At {named(sites)}"


def by_kind(said: Iterable[tuple[Origin, str]], lead: Callable[[list[Origin]], str]) -> list[str]:
    """A warning's first sentence is its finding, and the rest its advice, which each kind gives once.

    Examples
    --------
    >>> by_kind([("A", "Only 3 events. Add rows."), ("B", "Only 5 events. Add rows.")], at_sites)
    ["At 'A': Only 3 events. At 'B': Only 5 events. Add rows."]
    """
    kinds: dict[str, tuple[dict[str, list[Origin]], str]] = {}
    for origin, message in dict.fromkeys(said):
        finding = _FINDING.match(message)[0]  # type: ignore[index]
        findings, _ = kinds.setdefault(_DETAIL.sub("#", finding), ({}, message[len(finding) :]))
        findings.setdefault(finding, []).append(origin)
    lines = []
    for findings, advice in kinds.values():
        parts = [f"{lead(origins)}: {finding}" for finding, origins in findings.items()]
        if len(parts) > _MOST_FINDINGS:
            rest = [origin for origins in list(findings.values())[_MOST_FINDINGS - 1 :] for origin in origins]
            parts[_MOST_FINDINGS - 1 :] = [f"{lead(rest)}: likewise."]
        lines.append(" ".join(parts) + advice)
    return lines


def absences(reasons: dict[str, str]) -> list[str]:
    """One line for the sites that take no part, if there are any."""
    if not reasons:
        return []
    why = set(reasons.values())
    parts = why if len(why) == 1 else by_kind(reasons.items(), at_sites)
    return [" ".join([about(list(reasons), "{} [takes|take] no part."), *parts])]


@dataclass
class Heard:
    said: list[tuple[str, str]] = field(default_factory=list)
    absent: dict[str, str] = field(default_factory=dict)  # each site that takes no part, and why

    @contextmanager
    def at(self, site: str) -> Iterator[None]:
        """Hold the block's warnings. They are moot if it fails."""
        with held_warnings() as held:
            yield
        self.said += [(site, message) for message in held]


@contextmanager
def naming(site: str, but: type[Exception] | tuple[()] = ()) -> Iterator[None]:
    """Put the site's name before the message of an error in the block."""
    try:
        yield
    except FedstanError as error:
        if not isinstance(error, but):
            error.args = (f"At {site!r}: {error}",)
        raise


@contextmanager
def gathered() -> Iterator[Heard]:
    """Give the warnings of several sites when the block ends."""
    heard = Heard()
    try:
        yield heard
    finally:
        for line in (*by_kind(heard.said, at_sites), *absences(heard.absent)):
            tell(line)
