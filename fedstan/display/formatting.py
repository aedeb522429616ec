"""Numbers and names as the text, the plots and the report show them."""

import math
from dataclasses import dataclass

from fedstan.exchange.base import is_control

_MOST_DIGITS = 9


def plain(text: str) -> str:
    """Spell out the characters by which a name from another site could move a cursor or reorder a line."""
    return "".join(ascii(character)[1:-1] if is_control(character) else character for character in text)


@dataclass(frozen=True)
class Precision:
    """Writes one term's numbers down to the second significant digit of its standard error."""

    std_error: float

    def __call__(self, value: float) -> str:
        if not self.std_error > 0 or not math.isfinite(value):
            return f"{value + 0.0:.4g}"
        place = math.floor(math.log10(self.std_error)) - 1
        rounded = round(value, -place) + 0.0
        digits = math.floor(math.log10(abs(rounded))) - place + 1 if rounded else 1
        if -5 <= place <= 3 and digits <= _MOST_DIGITS:
            return f"{round(value, max(-place, 0)) + 0.0:.{max(-place, 0)}f}"
        return f"{rounded:.{min(digits, _MOST_DIGITS) - 1}e}" if rounded else "0"

    def interval(self, low: float, high: float) -> str:
        return f"({self(low)}, {self(high)})"


def p_value(value: float) -> str:
    if math.isnan(value):
        return "-"
    return "<0.001" if value < 0.001 else f"{value:.3f}"


def amount(value: float) -> str:
    """A statistic that may be absent or infinite."""
    if math.isnan(value):
        return "-"
    if math.isinf(value):
        return "infinite"
    return f"{value:.2f}" if abs(value) < 1e5 else f"{value:.2e}"


def share(value: float) -> str:
    """A weight. Only a site that is left out shows as 0."""
    if value == 0:
        return "0"
    return "<0.1%" if 0 < value < 0.0005 else f"{value:.1%}"


def percent(level: float) -> str:
    return f"{100 * level:.10g}%"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def listed(items: list[str]) -> str:
    return f"{', '.join(items[:-1])} and {items[-1]}" if len(items) > 1 else "".join(items)


def some(items: list[str], most: int = 5) -> str:
    """As `listed`, but a long list ends in a count."""
    return listed(items if len(items) <= most else [*items[: most - 1], f"{len(items) - most + 1} others"])


def capital(text: str) -> str:
    return text[:1].upper() + text[1:]
