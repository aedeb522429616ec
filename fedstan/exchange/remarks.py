"""The warnings and refusals that a site's file may hold."""

from collections.abc import Iterable

from fedstan.formulas.coding import Coding, layout
from fedstan.stored import Fixed, Shared


def _public(coding: Coding | None) -> set[str]:
    """The names that the broadcast holds anyway."""
    if coding is None:
        return set()
    plan = layout(coding)
    return {*coding.terms, *plan.needed, *(node.text for node in plan.formula.outcome.walk())}


def stored_warnings(said: Iterable[Shared], coding: Coding, least: float) -> tuple[str, ...]:
    """`least` is the fewest rows that a warning may tell of."""
    public = _public(coding)
    return tuple(filter(None, dict.fromkeys(one.sentence(public, least) for one in said)))


def stored_reason(reason: Shared, coding: Coding | None, least: int) -> str:
    fallback = Fixed.RULES if reason.rows < least else Fixed.WITHHELD
    return reason.sentence(_public(coding), least) or fallback.value
