"""Who is at risk at each event, when follow-up may start late or end in a competing event.

Row j, followed over (entry_j, exit_j], has at time t the weight

    W_j(t) = 1                 if entry_j < t <= exit_j,
             K(t) / K(exit_j)  if it had a competing event before t,
             0                 otherwise,

where K(t) is the chance of being under observation at t, for someone with no event before it. Without late entry K is
the Kaplan-Meier estimate for censoring, and these are Fine and Gray's weights. With it, they are Geskus's.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fedstan.common.arrays import Array
from fedstan.errors import UnsuitableDataError
from fedstan.notice import Notice

FEWEST_AT_RISK = 5  # of fewer, one who has an event would stand for over a fifth of all who enter later


class FollowUp(NamedTuple):
    """By row. `entry` is None if all are followed from the start, and `competing` if no event competes."""

    exit: Array
    event: Array
    entry: Array | None = None
    competing: Array | None = None

    @property
    def ended(self) -> Array:
        """By an event of any kind."""
        return self.event if self.competing is None else self.event | self.competing

    def take(self, rows: Array) -> "FollowUp":
        return FollowUp(*(None if part is None else part[rows] for part in self))  # type: ignore[arg-type]

    def until(self, time: float) -> "FollowUp":
        """With later events of interest as censored times."""
        return self._replace(event=self.event & (self.exit <= time))


@dataclass(frozen=True, eq=False)
class Grid:
    """The distinct times of some events, by stratum. Each stratum ends with a spare place, which has no event.

    A row is under observation at the places from `start` up to, but not including, `stop`.
    """

    start: Array
    stop: Array
    edges: Array  # the first place of each stratum, and the end

    @classmethod
    def of(cls, rows: FollowUp, events: Array, strata: Array | None = None) -> "Grid":
        times = np.unique(rows.exit[events])
        stop = _count_up_to(times, rows.exit)
        start = np.zeros(len(stop), int) if rows.entry is None else _count_up_to(times, rows.entry)
        if strata is None:
            return cls(start, stop, np.array([0, len(times) + 1]))
        firsts = np.arange(strata.max() + 2) * (len(times) + 1)
        start, stop = start + firsts[strata], stop + firsts[strata]
        places = np.union1d(stop[events] - 1, firsts[1:] - 1)
        return cls(*(np.searchsorted(places, keys) for keys in (start, stop, firsts)))

    @property
    def size(self) -> int:
        return int(self.edges[-1])

    def observed(self, values: Array) -> Array:
        """At each place, the sum over the rows under observation."""
        return np.cumsum(
            np.bincount(self.start, values, self.size) - np.bincount(self.stop, values, self.size)
        )

    def at_exit(self, values: Array, rows: Array) -> Array:
        """At each place, the sum over those of `rows` whose last place it is."""
        return np.bincount(self.stop[rows] - 1, values[rows], self.size)

    def while_observed(self, steps: Array) -> Array:
        """For each row, the sum over its places."""
        before = np.cumsum(steps) - steps
        return before[self.stop] - before[self.start]

    def before(self, steps: Array) -> Array:
        """At each place, the sum over the earlier ones of its stratum."""
        before = np.cumsum(steps) - steps
        return before - np.repeat(before[self.edges[:-1]], np.diff(self.edges))


def _count_up_to(times: Array, values: Array) -> Array:
    """A search for values in order stays in the processor's cache, which more than pays for the sort."""
    order, out = np.argsort(values), np.empty(len(values), int)  # ties are given equal counts in any order
    out[order] = np.searchsorted(times, values[order], "right")
    return out


class ProductLimit(NamedTuple):
    """Kaplan and Meier's estimate for events of any kind, at the places of its grid."""

    grid: Grid
    at_risk: Array
    hazard: Array
    surviving: Array  # up to just before each place

    @classmethod
    def of(cls, rows: FollowUp, weights: Array, strata: Array | None = None) -> "ProductLimit":
        grid, ones = Grid.of(rows, rows.ended, strata), np.ones(len(weights))
        count, ending = grid.observed(ones), grid.at_exit(ones, rows.ended)
        entering = np.bincount(grid.start[grid.start < grid.stop], minlength=grid.size)
        last = np.repeat(grid.edges[1:] - 1, np.diff(grid.edges))
        later = np.cumsum(entering)[last] - np.cumsum(entering)
        if (thin := (ending > 0) & (later > count) & ((count < FEWEST_AT_RISK) | (count == ending))).any():
            raise UnsuitableDataError(
                Notice(
                    "At time {time:g} an event falls among only {count:.0f} at risk, who would stand for all who enter "
                    "later. Start follow-up after that time: raise the earlier entries, "
                    "and remove rows that end by then.",
                    time=rows.exit[rows.ended & (grid.stop - 1 == np.flatnonzero(thin)[-1])][0],
                    count=count[thin][-1],
                )
            )
        at_risk = np.where(count > 0, grid.observed(weights), 1.0)
        hazard = grid.at_exit(weights, rows.ended) / at_risk
        # Where all at risk have an event, the estimate starts afresh for the few who enter later.
        return cls(grid, at_risk, hazard, np.exp(grid.before(np.log1p(-np.where(count > ending, hazard, 0)))))

    def observation(self, rows: Array) -> Array:
        """K at the exits of these rows, which end in events, times a constant for each stratum."""
        return (self.at_risk / self.surviving)[self.grid.stop[rows] - 1]


@dataclass(frozen=True, eq=False)
class RiskSets:
    """Sums of W_j(t) over rows or over the times of the events of interest, each in linear time."""

    grid: Grid
    event: Array
    observation: Array  # K at each place, which is 1 if nothing needs it
    staying: Array  # the rows with a competing event,
    inverse: Array  # and 1 / K at their exits

    @classmethod
    def of(
        cls, rows: FollowUp, weights: Array, strata: Array | None = None, horizon: float | None = None
    ) -> "RiskSets":
        event = rows.event if horizon is None else rows.until(horizon).event
        grid = Grid.of(rows, event, strata)
        observation = np.ones(grid.size)
        if rows.competing is None:
            return cls(grid, event, observation, np.empty(0, int), np.empty(0))
        if horizon is not None:  # later events change no weight, so a thin risk set there is no fault
            rows = rows._replace(event=event, competing=rows.competing & (rows.exit <= horizon))
        limit, staying = ProductLimit.of(rows, weights, strata), np.flatnonzero(rows.ended & ~event)
        totals = np.bincount(np.zeros(len(weights), int) if strata is None else strata, weights)
        scale = np.broadcast_to(totals if strata is None else totals[strata], len(weights))
        observation[grid.stop[event] - 1] = limit.observation(event) / scale[event]
        return cls(grid, event, observation, staying, scale[staying] / limit.observation(staying))

    @cached_property
    def spare(self) -> Array:
        """For each row that stays, the last place of its stratum."""
        edges = self.grid.edges
        return edges[np.searchsorted(edges, self.grid.stop[self.staying], "right")] - 1

    def over_rows(self, values: Array) -> Array:
        """At each place t, the sum over j of W_j(t) values_j."""
        total = self.grid.observed(values)
        if len(self.staying):
            stayed = Grid(self.grid.stop[self.staying], self.spare, self.grid.edges)
            total += self.observation * stayed.observed(values[self.staying] * self.inverse)
        return total

    def over_times(self, steps: Array) -> Array:
        """For each row j, the sum over t of W_j(t) steps_t."""
        total = self.grid.while_observed(steps)
        if len(self.staying):
            stayed = Grid(self.grid.stop[self.staying], self.spare, self.grid.edges)
            total[self.staying] += self.inverse * stayed.while_observed(steps * self.observation)
        return total

    def take(self, order: Array) -> "RiskSets":
        """The same rows in another order."""
        place = np.empty(len(order), int)
        place[order] = np.arange(len(order))
        grid = Grid(self.grid.start[order], self.grid.stop[order], self.grid.edges)
        return RiskSets(grid, self.event[order], self.observation, place[self.staying], self.inverse)


def paired(rows: FollowUp, strata: Array | None, horizon: float | None) -> tuple[Array, Array]:
    """The rows whose events are compared with someone, and those with whom they are compared."""
    event = rows.event if horizon is None else rows.until(horizon).event
    grid, ones = Grid.of(rows, event, strata), np.ones(len(event))
    stop = grid.stop - event  # tied events are not compared
    if rows.competing is not None:
        stop = np.where(rows.competing, grid.edges[1:][0 if strata is None else strata] - 1, stop)
    others = Grid(grid.start, stop, grid.edges)
    return event & (others.observed(ones)[grid.stop - 1] > 0), stop > grid.start
