"""A censored outcome, ``Surv(time, event)``."""

import numpy as np

from fedstan.common.arrays import Array
from fedstan.errors import FedstanError, warn
from fedstan.formulas.evaluation import Evaluator
from fedstan.formulas.expression import Node
from fedstan.stored import Fixed
from fedstan.tables.columns import label, listing


def times_and_events(outcome: Node, evaluator: Evaluator) -> tuple[Array, Array]:
    """Each row's time, and whether that is the time of its event."""
    time, event = outcome.args
    times, status = evaluator.finite(time), evaluator.finite(event)
    if negative := np.count_nonzero(times < 0):
        raise FedstanError(
            f"The time {time.text!r} is negative in {negative:,} of its rows. Correct them, or declare a code for "
            "missing with missing=."
        )
    low, high = status.min(), status.max()
    if (low, high) not in ((0, 0), (0, 1), (1, 1), (1, 2)) or not ((status == low) | (status == high)).all():
        raise FedstanError(
            f"The event {event.text!r} holds {listing(map(label, np.unique(status)), 5)}, but must be 1 for an event "
            "and 0 for a censored time. Recode it with levels=, or have the target compare it, as in "
            "Surv(time, status == 2)."
        )
    if high == 2:
        warn(
            f"The event {event.text!r} is coded 1 and 2. As in R, 2 was taken as the event and 1 as a censored time. "
            "Confirm or change that by recoding it to 0 and 1 with levels=.",
            shared=Fixed.HIGHER_CODE.about(event.text),
        )
    return times, status == max(high, 1)
