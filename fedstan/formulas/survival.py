"""A censored outcome, ``Surv(time, event)``."""

import re
from collections.abc import Sequence

import numpy as np

from fedstan.common.arrays import Array
from fedstan.errors import FedstanError, warn
from fedstan.formulas.coding import ColumnCoding
from fedstan.formulas.evaluation import Evaluator
from fedstan.formulas.expression import Node
from fedstan.formulas.outcome import understood, warn_of_higher
from fedstan.notice import Notice
from fedstan.stored import Fixed
from fedstan.tables.columns import Column, label, listing, lookup

_SIDES = {
    **dict.fromkeys(("no", "not", "none", "false", "control", "censored", "alive", "living", "survived"), 0),
    **dict.fromkeys(("yes", "true", "case", "event", "dead", "died", "death", "deceased"), 1),
}


def read_events(name: str, column: Column, target: ColumnCoding | None = None) -> tuple[Array, bool]:
    """1 for an event and 0 for a censored time, and whether the site writes those as 2 and 1.

    Any other number stays as it is, and is refused if its row is used.
    """
    if column.kind == "text" and (sides := understood(column.text.labels)) is not None:
        return lookup(sides, column.text.codes, np.nan), False
    if column.kind == "text" and not (column.all_numbers or column.logical):
        return lookup(_sides_of_words(name, column.text.labels), column.text.codes, np.nan), False
    values = column.numbers(name)
    zero, one, two = (np.count_nonzero(values == code) for code in range(3))
    labels = column.value_labels
    from_one = bool(
        one + two == np.count_nonzero(~np.isnan(values)) and (two or (2 in labels and 0 not in labels))
    )
    if labels:
        _check_labels(name, column, int(from_one))
    elif from_one and not column.plink:
        _warn_of_one_and_two(name)
    elif column.declared and list(column.text.labels) == ["1", "0"]:
        warn_of_higher("event", name, "has its categories in the order '1', '0'")
    elif one and not (zero or two or column.logical):
        from_one = column.plink == "phenotype" or (target is not None and _ones_are_censored(name, target))
    return values - 1.0 if from_one else values, from_one


def _sides_of_words(name: str, words: Sequence[str]) -> list[int]:
    sides = [_SIDES.get(word.casefold(), -1) for word in words]
    if -1 not in sides and len(set(sides)) == len({word.casefold() for word in words}):
        return sides
    event = words[sides.index(max(sides)) if 1 in sides else sides.index(min(sides))]
    raise FedstanError(
        Notice(
            "The event {name!r} holds {words}. Give each of them 1 if it is the event and 0 if the time is "
            "censored. If only {event!r} is the event, pass {levels:option}.",
            name=name,
            words=listing(words),
            event=event,
            levels={name: {word: int(word == event) for word in words[:20]}},
        )
    )


def _check_labels(name: str, column: Column, low: int) -> None:
    """Whether the file's labels agree that the higher of the codes `low` and `low + 1` is the event."""
    texts = [column.value_labels.get(code, label(code)) for code in (low, low + 1)]
    first_words = (re.search(r"[a-z]+|$", text.casefold()) for text in texts)
    lower, higher = (_SIDES.get(found[0]) if found else None for found in first_words)
    if lower == 1 or higher == 0:
        raise FedstanError(
            Notice(
                "The file labels {low} in the event {name!r} as {first!r} and {high} as {second!r}, but the higher "
                "code would be the event. If {first!r} is the event, pass {levels:option}",
                name=name,
                low=low,
                high=low + 1,
                first=texts[0],
                second=texts[1],
                levels={name: {low: 1, low + 1: 0}},
            )
            + Notice(
                "; if {second!r} is, pass {levels:option}.",
                second=texts[1],
                levels={name: {low: 0, low + 1: 1}},
            )
        )
    if lower is None and higher is None:
        warn_of_higher("event", name, f"is labelled {texts[0]!r} and, for its higher code, {texts[1]!r}")


def _ones_are_censored(name: str, target: ColumnCoding) -> bool:
    """At a source that holds only 1s, the target's codes decide. Before version 3, only their mean told of them."""
    censored = target.one_is_censored or (target.two_valued and (target.location or 0) > 1)
    if censored:
        warn(
            Notice(
                "Column {name!r} holds only 1s, which at the target mean a censored time, so no row has an event.",
                name=name,
            )
            + Notice(" If they are events here, pass {levels:option}.", levels={name: {1: "yes"}})
        )
    elif target.two_valued:
        warn(
            Notice("Column {name!r} holds only 1s, so every row was taken to have an event.", name=name)
            + Notice(
                " If this site writes 1 for a censored time, pass {levels:option}.", levels={name: {1: 0}}
            ),
            shared=Fixed.ALL_EVENTS.about(name),
        )
    return censored


def _warn_of_one_and_two(name: str) -> None:
    warn(
        Notice("The event {name!r} is coded 1 and 2.", name=name)
        + Notice(
            " As in R, 2 was taken as the event and 1 as a censored time. Confirm or change that by recoding it "
            "to 0 and 1 with {levels:option}."
        ),
        shared=Fixed.HIGHER_CODE.about(name),
    )


def times_and_events(outcome: Node, evaluator: Evaluator) -> tuple[Array, Array]:
    """Each row's time, and whether that is the time of its event."""
    time, event = outcome.args
    times, status = evaluator.finite(time), evaluator.finite(event)
    if negative := np.count_nonzero(times < 0):
        raise FedstanError(
            Notice(
                "The time {time:term} is negative in {count:,} of its rows. Correct them, or declare a code for "
                "missing with {missing:option}.",
                time=time.text,
                count=negative,
            )
        )
    low, high = status.min(), status.max()
    if (low, high) not in ((0, 0), (0, 1), (1, 1), (1, 2)) or not ((status == low) | (status == high)).all():
        raise FedstanError(
            Notice(
                "The event {event:term} holds {codes}, but must be 1 for an event and 0 for a censored time. Recode "
                "it with {levels:option}, or have the target compare it, as in Surv(time, status == 2).",
                event=event.text,
                codes=listing(map(label, np.unique(status)), 5),
            )
        )
    if high == 2:
        _warn_of_one_and_two(event.text)
    return times, status == max(high, 1)
