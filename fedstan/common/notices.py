"""Warnings from several sites, as one line for each kind."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import TypeVar

from fedstan.errors import FedstanError, held_warnings, tell
from fedstan.notice import Notice

Origin = TypeVar("Origin", bound=Hashable)

_SUM = Notice.joined("", ["", ""]).template
_MOST_FINDINGS = 3


def named(sites: Iterable[str]) -> str:
    """Such as ``'A', 'B' and 'C'``."""
    *others, last = map(repr, dict.fromkeys(sites))
    return f"{', '.join(others)} and {last}" if others else last


def about(sites: Sequence[str], one: str, several: str) -> str:
    """A sentence whose subject is the sites, and which goes on in the singular or the plural."""
    return f"{named(sites)} " + (one if len(sites) == 1 else several)


def at_sites(sites: Sequence[str]) -> str:
    return f"At {named(sites)}"


def _split(message: str) -> tuple[str, str]:
    """The first term of a sum of notices is its finding, and the rest its advice."""
    if not isinstance(message, Notice) or message.template != _SUM:
        return message, ""
    first, last = message.fields.values()
    finding, advice = _split(first)
    return finding, advice + last


def _kind(finding: str) -> Hashable:
    if not isinstance(finding, Notice):
        return finding
    # A template that only joins its fields says nothing of its own, so they decide.
    joins = "part0" in finding.fields
    parts = [part for part in finding.fields.values() if joins or isinstance(part, Notice)]
    return finding.template, *map(_kind, parts)


def by_kind(said: Iterable[tuple[Origin, str]], lead: Callable[[list[Origin]], str]) -> list[str]:
    """One line for the findings that share a template, or for equal strings. Advice that they share comes once.

    Examples
    --------
    >>> a, b = (Notice("Only {n} events.", n=n) + Notice(" Add rows.") for n in (3, 5))
    >>> by_kind([("A", a), ("B", b)], at_sites)
    ["At 'A': Only 3 events. At 'B': Only 5 events. Add rows."]
    """
    kinds: dict[Hashable, dict[tuple[str, str], list[Origin]]] = {}
    for origin, message in dict.fromkeys(said):
        finding, advice = _split(message)
        kinds.setdefault(_kind(finding), {}).setdefault((finding, advice), []).append(origin)
    return [_line(messages, lead) for messages in kinds.values()]


def _line(messages: dict[tuple[str, str], list[Origin]], lead: Callable[[list[Origin]], str]) -> str:
    shown, rest = list(messages), []
    if len(shown) > _MOST_FINDINGS:
        rest = [origin for key in shown[_MOST_FINDINGS - 1 :] for origin in messages[key]]
        shown = shown[: _MOST_FINDINGS - 1]
    shared = shown[0][1] if len({advice for _, advice in shown}) == 1 else ""
    parts = [
        f"{lead(messages[finding, advice])}: " + finding + ("" if shared else advice)
        for finding, advice in shown
    ]
    if rest:
        parts.append(f"{lead(rest)}: likewise.")
    return Notice.joined(" ", parts) + shared


def absences(reasons: dict[str, str]) -> list[str]:
    """One line for the sites that take no part, if there are any."""
    if not reasons:
        return []
    why = set(reasons.values())
    parts = why if len(why) == 1 else by_kind(reasons.items(), at_sites)
    return [Notice.joined(" ", [about(list(reasons), "takes no part.", "take no part."), *parts])]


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
            error.args = (Notice("At {site!r}: {error}", site=site, error=str(error)),)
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
