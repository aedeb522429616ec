"""The order of a rank model's outcome, which each site may hold as numbers or as text."""

from collections.abc import Sequence

import numpy as np

from fedstan.common.arrays import Array, few_values
from fedstan.errors import FedstanError, warn
from fedstan.formulas.formula import Formula, columns_of
from fedstan.notice import Notice
from fedstan.stored import Fixed
from fedstan.tables.columns import Column, label, listing, lookup, match_labels
from fedstan.tables.plink import as_status, check_as_written

_PAIRS = (("no", "yes"), ("false", "true"), ("control", "case"))


def understood(labels: Sequence[str]) -> list[int] | None:
    """1 for each label that names the event and 0 for its opposite, if all are words of one known pair."""
    for pair in _PAIRS:
        if labels and all(text.casefold() in pair for text in labels):
            return [pair.index(text.casefold()) for text in labels]
    return None


def _numeric(labels: Sequence[str]) -> Array | None:
    column = Column(codes=np.arange(len(labels)), labels=labels)
    return column.numbers("") if column.all_numbers else None


def in_outcome(formula: Formula, name: str, column: Column) -> Column:
    """A column that is no rank outcome, as the model takes it. PLINK's codes hold only for a plain outcome."""
    outcome = formula.outcome
    if outcome.value == name:
        return as_status(name, column, ranked=False)
    if outcome.op != "Surv" and name in columns_of([outcome]):
        check_as_written(name, column)
    return column


def target_order(name: str, text: Column, present: list[str], event: str | None) -> tuple[str, ...]:
    """Order the levels that the target's rows hold, lowest first."""
    sides = understood(present)
    if sides is not None:
        spelling = dict(zip(sides, present, strict=True))
        if text.ordered and sides == [1, 0] and event is None:
            warn(
                Notice(
                    "The ordered outcome {name!r} puts {level!r} lowest, but it was taken as the event.",
                    name=name,
                    level=present[0],
                )
                + Notice(" Confirm that with {event:option}, or name the other value.", event=present[0]),
                shared=Fixed.EVENT_FIRST.about(name),
            )
        present = [spelling[side] for side in sorted(spelling)]
    if event is not None:
        at = match_labels([label(event)], present)[0]
        if len(present) > 2 or (at < 0 and len(present) == 2):
            raise FedstanError(
                Notice(
                    "{event:option} must be one of the two values of the outcome, but {name!r} holds {held}. "
                    "Correct {event:name}, or merge values with {levels:option}.",
                    event=event,
                    name=name,
                    held=listing(present),
                )
            )
        return tuple(present[::-1] if at == 0 else present)
    if sides is not None or text.ordered or len(present) == 1:
        return tuple(present)
    if len(present) == 2:
        raise FedstanError(
            Notice(
                "The outcome {name!r} holds {held}. Say which is the event, as in {event:option}.",
                name=name,
                held=listing(present),
                event=present[1],
            )
        )
    raise FedstanError(
        Notice(
            "The outcome {name!r} holds {held}, which have no order. Give them numbers with {levels:option}, "
            "declare some with {missing:option}, or make the column an ordered categorical.",
            name=name,
            held=listing(present),
        )
    )


def by_target_levels(name: str, column: Column, levels: Sequence[str]) -> bool:
    """Whether a site's outcome is to be matched with the target's levels, rather than read on its own."""
    if not levels:
        return False
    numbers = _numeric(levels)
    if column.kind == "number":
        if numbers is not None:
            return bool((np.diff(numbers) < 0).any())
        if understood(levels) == [1, 0]:
            raise FedstanError(
                Notice(
                    "The target's event is {event!r}, so the numbers in the outcome {name!r} could be read "
                    "either way. Name them {known} with {levels:option}.",
                    event=levels[1],
                    name=name,
                    known=listing(levels),
                )
            )
        return False
    labels = column.text.labels
    places = match_labels(labels, levels)
    if min(places, default=0) >= 0:
        return True
    return understood(labels) is None and (max(places) >= 0 or _numeric(labels) is None)


def own_order(name: str, column: Column, levels: Sequence[str]) -> Array:
    """Read an outcome that does not use the target's levels as numbers, higher for the event."""
    if column.kind == "number":
        return column.numbers(name)
    text = column.text
    sides = understood(text.labels)
    if sides is not None and (not levels or understood(levels) == [0, 1] or _ascending(levels)):
        return lookup(sides, text.codes, np.nan)
    if sides is not None and understood(levels) == [1, 0]:
        return 1 - lookup(sides, text.codes, np.nan)
    if text.ordered and not levels:
        return np.where(text.codes < 0, np.nan, text.codes)
    if _numeric(text.labels) is not None and understood(levels) != [1, 0]:
        return column.numbers(name)
    goal = f"the target's levels, {listing(levels)}," if levels else "numbers, higher for the event,"
    raise FedstanError(
        Notice(
            "The outcome {name!r} holds {held}, whose order is not known. Give them {goal} with {levels:option}.",
            name=name,
            held=listing(text.labels),
            goal=goal,
            levels={name: {text.labels[0]: ...}},
        )
    )


def _ascending(levels: Sequence[str]) -> bool:
    numbers = _numeric(levels)
    return numbers is not None and bool((np.diff(numbers) > 0).all())


def check_direction(name: str, column: Column, y: Array, levels: Sequence[str]) -> None:
    """Warn when an outcome that is read as numbers may run the other way, which would reverse every coefficient.

    `levels` are the target's, if it has any.
    """
    labelled = {text.casefold(): code for code, text in column.value_labels.items()}
    reversed_pairs = [
        pair for pair in _PAIRS if labelled.get(pair[0], -np.inf) > labelled.get(pair[1], np.inf)
    ]
    values = sorted(few_values(y))
    if reversed_pairs and column.as_outcome().kind == "number":
        no, yes = reversed_pairs[0]
        doubt = f"labels {yes!r} with a lower code than {no!r}, but was read as numbers"
    elif len(levels) == 2 and len(values) == 2 and values[0] != 0 and not _ascending(levels):
        doubt = f"is coded {label(values[0])} and {label(values[1])}, and the target's event is {levels[1]!r}"
    elif levels:
        return
    elif values == [1, 2]:
        doubt = "is coded 1 and 2, which in surveys often mean yes and no"
    elif column.declared and column.all_numbers and not _ascending(column.text.labels):
        doubt = f"has its categories in the order {listing(column.text.labels)}"
    else:
        if y.min() == -1 and y.max() == 1 and len(np.unique(y)) == 3:
            warn(
                Notice(
                    "The outcome {name!r} holds -1 beside 0 and 1, and was read as three ordered levels.",
                    name=name,
                )
                + Notice(" If -1 means missing, declare it with {missing:option}.", missing={name: [-1]}),
                shared=Fixed.MISSING_CODES.about(name, rows=int(np.count_nonzero(y == -1))),
            )
        return
    warn_of_higher("outcome", name, doubt)


def warn_of_higher(role: str, name: str, doubt: str) -> None:
    warn(
        Notice("The {role} {name!r} {doubt}.", role=role, name=name, doubt=doubt)
        + Notice(
            " The higher number was taken as the event. Confirm or change that by recoding it to 0 and 1 with "
            "{levels:option}."
        ),
        shared=Fixed.HIGHER_CODE.about(name),
    )
