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
    if target is not None and target.cause is not None:
        return read_causes(name, column, target.cause), False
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


def read_causes(name: str, column: Column, cause: int, *, at_target: bool = False) -> Array:
    """0 for a censored time, 1 for the event of interest and 2 for a competing one. A non-code stays."""
    if column.kind == "text" and not (column.all_numbers or column.logical):
        raise FedstanError(
            Notice(
                "The status {name!r} holds {words}. Give each a code with {levels:option}: 0 for a censored time, "
                "{cause} for the event of interest, and another for a competing event.",
                name=name,
                words=listing(column.text.labels),
                cause=cause,
            )
        )
    values = column.numbers(name)
    for code, text in column.value_labels.items():
        if (side := _side_of_label(text)) is not None and side != (code != 0) and (values == code).any():
            raise FedstanError(
                Notice(
                    "The file labels {code} in the status {name!r} as {text!r}, "
                    "but only 0 is a censored time, and every "
                    "other code an event. Recode it with {levels:option}.",
                    code=label(code),
                    name=name,
                    text=text,
                )
            )
    if at_target and not (values == cause).any():
        raise FedstanError(
            Notice(
                "No row has {cause:option}: the status {name!r} holds {codes}. Name one of those, other than 0.",
                cause=cause,
                name=name,
                codes=listing(map(label, np.unique(values[~np.isnan(values)])), 8),
            )
        )
    if not (values == 0).any():
        warn(
            Notice(
                "The status {name!r} holds no 0, so no time was taken as censored. "
                "If a code means that, recode it to 0 "
                "with {levels:option}.",
                name=name,
            )
        )
    return np.where((values > 0) & (values == np.floor(values)), 2.0 - (values == cause), values)


def _side_of_label(text: str) -> int | None:
    word = re.search(r"[a-z]+", text.casefold())
    return _SIDES.get(word[0]) if word else None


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
    lower, higher = map(_side_of_label, texts)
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


def _times(time: Node, evaluator: Evaluator) -> Array:
    times = evaluator.finite(time)
    if negative := np.count_nonzero(times < 0):
        raise FedstanError(
            Notice(
                "The time {time:term} is negative in {count:,} of its rows. Correct them, or declare a code for "
                "missing with {missing:option}.",
                time=time.text,
                count=negative,
            )
        )
    return times


def entries(outcome: Node, evaluator: Evaluator, exits: Array) -> Array | None:
    """When each row's follow-up starts, if Surv() says."""
    if len(outcome.args) < 3:
        return None
    entry = np.array(_times(outcome.args[0], evaluator), dtype=np.float64)
    if (faulty := exits <= entry).any():
        raise FedstanError(
            Notice(
                "The exit {exit:term} is before the entry {entry:term} in {before:,} rows and "
                "equal to it in {equal:,}, "
                "first in row {row:,}. Both must be on one time scale, with the exit later. "
                "Correct or remove those rows.",
                exit=outcome.args[1].text,
                entry=outcome.args[0].text,
                before=np.count_nonzero(exits < entry),
                equal=np.count_nonzero(exits == entry),
                row=evaluator.rows.kept(np.arange(evaluator.rows.total))[faulty][0] + 1,
            )
        )
    return entry


def times_and_events(
    outcome: Node, evaluator: Evaluator, cause: int | None
) -> tuple[Array, Array, Array | None]:
    """Each row's time, whether that is the time of its event, and with a `cause`, whether of a competing one."""
    time, event = outcome.args[-2:]
    times, status = _times(time, evaluator), evaluator.finite(event)
    if cause is not None:
        if (unknown := ~np.isin(status, (0, 1, 2))).any():
            raise FedstanError(
                Notice(
                    "The status {event:term} holds {codes} in {count:,} of its rows, "
                    "but a cause is a whole number from "
                    "1, and 0 is a censored time. Recode them with {levels:option}, "
                    "or declare them with {missing:option}.",
                    event=event.text,
                    codes=listing(map(label, np.unique(status[unknown])), 5),
                    count=np.count_nonzero(unknown),
                )
            )
        return times, status == 1, status == 2
    low, high = status.min(), status.max()
    if (low, high) not in ((0, 0), (0, 1), (1, 1), (1, 2)) or not ((status == low) | (status == high)).all():
        raise FedstanError(
            Notice(
                "The event {event:term} holds {codes}, but must be 1 for an event and 0 for a censored time. Recode "
                "it with {levels:option}, or have the target compare it, as in Surv(time, status == 2). If the other "
                "events compete with it, the target names its code in {cause:option}.",
                event=event.text,
                codes=listing(map(label, np.unique(status)), 5),
            )
        )
    if high == 2:
        _warn_of_one_and_two(event.text)
    return times, status == max(high, 1), None
