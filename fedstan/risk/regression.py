"""Logistic regression of a two-valued outcome, and Cox's or Fine and Gray's of events up to a time.

Either gives a risk as a function of `intercept + slopes @ columns`: the logistic one, or 1 - exp(-exp(.)), where the
intercept is the logarithm of Breslow's cumulative hazard.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fedstan.common.arrays import Array
from fedstan.errors import UnsuitableDataError
from fedstan.risk.outcome import Outcome, OutcomeByTime

_ITERATIONS = 100
_LONGEST = 2.0  # the most that a step may move the linear predictor, in standard deviations


def to_risk(linear: Array, *, timed: bool) -> Array:
    return -np.expm1(-np.exp(np.minimum(linear, 50))) if timed else np.exp(-np.logaddexp(0, -linear))


class Profile(NamedTuple):
    """The log likelihood at some slopes, with the best intercept for them."""

    value: float
    intercept: float
    gradient: Array
    information: Array
    means: Array  # of the columns: the fall in the intercept for a unit of each slope
    parts: Callable[[], tuple[Array, Array]]  # each row's part in the intercept, and in the gradient


def _logistic(outcome: Outcome, columns: Array, slopes: Array) -> Profile:
    linear, weights, share = slopes @ columns, outcome.weights, outcome.mass @ outcome.case
    intercept = np.log(share / (1 - share)) - outcome.mass @ linear
    for _ in range(_ITERATIONS):
        chance = to_risk(intercept + linear, timed=False)
        residual, variance = weights * (outcome.case - chance), weights * chance * (1 - chance) + 1e-300
        if abs(step := residual.sum() / variance.sum()) < 1e-11:
            break
        intercept += np.clip(step, -1, 1)
    means = columns @ variance / variance.sum()
    centred = columns - means[:, None]
    value = -weights @ np.logaddexp(0, np.where(outcome.case, -1, 1) * (intercept + linear))
    return Profile(
        value,
        intercept,
        centred @ residual,
        centred * variance @ centred.T,
        means,
        lambda: (residual / variance.sum(), centred * residual),
    )


def _hazards(outcome: OutcomeByTime, columns: Array, slopes: Array) -> Profile:
    sets, linear, events = outcome.sets, slopes @ columns, outcome.weights * outcome.case
    top = linear.max()
    ratio, grouped = outcome.weights * np.exp(linear - top), sets.grid.at_exit(events, outcome.case)
    at_risk = np.where(grouped > 0, np.maximum(sets.over_rows(ratio), 1e-14 * ratio.max()), 1.0)
    steps, last = grouped / at_risk, sets.grid.stop - 1
    means = np.array([sets.over_rows(column * ratio) / at_risk for column in columns])
    expected = ratio * sets.over_times(steps)

    def parts() -> tuple[Array, Array]:
        drawn = np.array([sets.over_times(mean * steps) for mean in means])
        return (
            (events / at_risk[last] - ratio * sets.over_times(steps / at_risk)) / steps.sum(),
            events * (columns - means[:, last]) - expected * columns + ratio * drawn,
        )

    return Profile(
        events @ (linear - top) - grouped @ np.log(at_risk),
        np.log(steps.sum()) - top,
        columns @ (events - expected),
        columns * expected @ columns.T - means * grouped @ means.T,
        means @ steps / steps.sum(),
        parts,
    )


def profile(outcome: Outcome, columns: Array, slopes: Array) -> Profile:
    if isinstance(outcome, OutcomeByTime):
        return _hazards(outcome, columns, slopes)
    return _logistic(outcome, columns, slopes)


class Regressed(NamedTuple):
    slopes: Array
    at: Profile
    inverse: Array  # of the information plus the ridge

    @property
    def response(self) -> Array:
        """The change in the intercept and the slopes for a unit of the gradient."""
        return np.vstack([-self.at.means @ self.inverse, self.inverse])

    def parts(self) -> Array:
        """Each row's part in the errors of the intercept and the slopes."""
        own, gradient = self.at.parts()
        parts = self.response @ gradient
        parts[0] += own
        return parts


def regress(outcome: Outcome, columns: Array, ridge: Array | float = 1e-9) -> Regressed:
    """By Newton's method. `columns` has a line for each, of about unit spread, and `ridge` is a prior precision."""
    slopes, ridge = np.zeros(len(columns)), np.broadcast_to(ridge, len(columns))
    here = profile(outcome, columns, slopes)
    for _ in range(_ITERATIONS):
        inverse = np.linalg.inv(here.information + np.diag(ridge))
        step = inverse @ (gradient := here.gradient - ridge * slopes)
        if step @ gradient < 1e-16:
            return Regressed(slopes, here, inverse)
        step *= _LONGEST / max(float(np.std(step @ columns)), _LONGEST)
        floor = here.value - ridge @ slopes**2 / 2 - 1e-9 * (1 + abs(here.value))
        while (there := profile(outcome, columns, slopes + step)).value - ridge @ (
            slopes + step
        ) ** 2 / 2 < floor:
            step /= 2
        slopes, here = slopes + step, there
    raise UnsuitableDataError(
        "The score separates the outcome perfectly, or nearly, so its risks have no finite slope. Use more rows."
    )
