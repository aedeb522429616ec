"""A site's rows as an outcome at each stated time, if they can support one."""

from itertools import pairwise

import numpy as np

from fedstan.common.arrays import Array, few_values
from fedstan.common.sample import Sample
from fedstan.errors import FedstanError, UnsuitableDataError
from fedstan.formulas import Design
from fedstan.formulas.spells import successive
from fedstan.models.rank.model import follow_up
from fedstan.models.rank.risk_sets import ProductLimit
from fedstan.notice import Notice
from fedstan.risk.outcome import Outcome, OutcomeByTime

FEWEST = 5  # cases, and controls, on which a standard error may rest
_UNSEEN = 0.05  # the share of the time to a risk that may pass with no one under observation


def outcomes(design: Design, times: tuple[float, ...], start: float) -> list[Outcome]:
    """Of people with no event by `start`. A row that ended by then is in no risk set, and has no mass."""
    weights = np.ones(len(design.y)) if design.sample.weights is None else design.sample.weights
    if (rows := follow_up(design)) is None:
        if not 0 < len(values := few_values(design.y)) <= 2:
            raise FedstanError(
                "A risk needs an outcome with two values, and these rows have more. Recode it."
            )
        return [Outcome(design.y == max(values), weights)]
    _check_spells(design)
    if rows.entry is not None:
        current = rows.exit > start
        rows = rows._replace(
            event=rows.event & current,
            competing=None if rows.competing is None else rows.competing & current,
            entry=rows.entry if rows.entry.max() > start or not current.all() else None,
        )
    return [OutcomeByTime.of(rows, weights, start, time) for time in times]


def _check_spells(design: Design) -> None:
    if design.person is None or design.event is None:
        return
    earlier, later = successive(design.person, design.y)
    if design.event[earlier].any():
        raise FedstanError("Some spells follow an event, but a risk is of the first event. Remove them.")
    if (changing := (design.x[earlier] != design.x[later]).any(axis=0)).any():
        raise FedstanError(
            Notice(
                "{terms:term} changes between a person's spells, but a risk is predicted from what is known at the "
                "start. Give each spell the person's first value.",
                terms=design.terms[int(np.argmax(changing))],
            )
        )


def _unobserved(outcome: OutcomeByTime) -> str | None:
    """Late entry may leave a stretch of time whose hazard no one, or too few, can show."""
    mend = Notice(
        " Calibrate with a later {start:option}, for the risk of those who have had no event by then."
    )
    if outcome.unseen > _UNSEEN * (outcome.time - outcome.start):
        said = f"No one is observed for {outcome.unseen:g} of the time from {outcome.start:g} to {outcome.time:g}."
        return said + mend
    try:
        ProductLimit.of(outcome.rows, outcome.weights)
    except UnsuitableDataError as error:
        return str(error) + mend
    return None


def shortfall(found: list[Outcome], among: Array, sample: Sample, min_cell: int) -> str | None:
    """Why these rows cannot be described at every time, if they cannot."""
    least = max(min_cell, FEWEST)
    for one in found:
        sides = {"have the event": one.case, "do not have the event": one.control}
        if isinstance(one, OutcomeByTime):
            if (followed := sample.people(one.followed & among)) < least:
                return Notice(
                    "The time {time:g} is beyond the follow-up: {followed} people are still observed then, and a risk "
                    "needs {least}. Check the units of time, or calibrate with earlier {times:option}.",
                    time=one.time,
                    followed=followed,
                    least=least,
                )
            if fault := _unobserved(one.take(among)):
                return fault
            sides = {f"have the event by time {one.time:g}": one.case}
        for words, side in sides.items():
            if (people := sample.people(side & among)) < least:
                return f"Too few events: {people} people {words}, and a risk needs {least}. Use more rows."
    for before, after in pairwise(found):
        if 0 < sample.people(after.case & ~before.case & among) < min_cell:
            return Notice(
                "Fewer than {min_cell:name} people have the event between two of the "
                "{times:option}, so the two figures "
                "together would describe them. Calibrate with times further apart."
            )
    return None
