"""Who has had the event by a stated time, and how much each person whose fate is known stands for."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fedstan.common.arrays import Array
from fedstan.models.rank.risk_sets import FollowUp, ProductLimit, RiskSets


@dataclass(frozen=True, eq=False)
class Outcome:
    """A two-valued outcome, which is known for every row."""

    case: Array
    weights: Array

    def take(self, rows: Array) -> "Outcome":
        return Outcome(self.case[rows], self.weights[rows])

    def within(self, rows: Array) -> "Outcome":
        """With every row kept, but masses that suit a subgroup, if `risk` would use them."""
        return self

    @property
    def control(self) -> Array:
        """The rows that are known not to be cases."""
        return ~self.case

    @property
    def late(self) -> bool:
        """Whether the rows are a biased sample of the population, since some had to last until their entry."""
        return False

    @cached_property
    def mass(self) -> Array:
        """The share of the population that each row stands for. It is 0 if the row's fate is unknown."""
        return self.weights / self.weights.sum()

    def parts(self, values: Array) -> Array:
        """Each row's part in the error of `mass @ values`: the derivative by the logarithm of its weight."""
        return self.mass * (values - self.mass @ values)

    def mean(self, values: Array) -> tuple[float, Array]:
        """The population's mean of something that every row has, and the parts of its error."""
        if self.late:
            return float(self.mass @ values), self.parts(values)
        shares = self.weights / self.weights.sum()
        return float(shares @ values), shares * (values - shares @ values)

    def risk(self, among: Array) -> tuple[float, Array]:
        """The share of cases among some rows, and its parts. Unless entry is late, by their own censoring."""
        if self.late:
            share = self.mass @ among
            risk = float(self.mass @ (self.case & among) / share)
            return risk, self.parts(among * (self.case - risk)) / share
        own, parts = self.take(among), np.zeros(len(among))
        parts[among] = own.parts(own.case.astype(float))
        return float(own.mass @ own.case), parts


@dataclass(frozen=True, eq=False)
class OutcomeByTime(Outcome):
    """The masses are Aalen and Johansen's. Without late entry they are the inverse chances of being uncensored.

    With S the Kaplan-Meier estimate for events of any kind and Y the weight at risk, a row of weight w with an event
    at T has the mass w S(T-) / Y(T). Those who are followed to the stated time share the rest.
    """

    rows: FollowUp  # with no event after the time
    start: float
    time: float

    @classmethod
    def of(cls, rows: FollowUp, weights: Array, start: float, time: float) -> "OutcomeByTime":
        rows = rows.until(time)
        if rows.competing is not None:
            rows = rows._replace(competing=rows.competing & (rows.exit <= time))
        return cls(rows.event, weights, rows, start, time)

    def take(self, rows: Array) -> "OutcomeByTime":
        return OutcomeByTime(self.case[rows], self.weights[rows], self.rows.take(rows), self.start, self.time)

    def within(self, rows: Array) -> "OutcomeByTime":
        if not self.late:
            return self
        own = FollowUp(*(None if part is None else part * rows for part in self.rows))  # type: ignore[arg-type]
        return OutcomeByTime(self.case & rows, self.weights, own, self.start, self.time)

    @property
    def unseen(self) -> float:
        """How much of the time from the start passes with no one under observation."""
        if self.rows.entry is None:
            return 0.0
        order = np.argsort(self.rows.entry, kind="stable")
        entry, exits = (
            np.clip(part[order], self.start, self.time) for part in (self.rows.entry, self.rows.exit)
        )
        reached = np.append(self.start, np.maximum.accumulate(exits)[:-1])
        return float(np.maximum(entry - reached, 0).sum())

    @property
    def late(self) -> bool:
        return self.rows.entry is not None

    @cached_property
    def followed(self) -> Array:
        """The rows that are under observation at the time, with no event of any kind."""
        entered = True if self.rows.entry is None else self.rows.entry < self.time
        return entered & (self.rows.exit >= self.time) & ~self.rows.ended

    @property
    def control(self) -> Array:
        return self.followed | (self.rows.ended & ~self.case)

    @cached_property
    def sets(self) -> RiskSets:
        return RiskSets.of(self.rows, self.weights)

    @cached_property
    def _limit(self) -> ProductLimit:
        return ProductLimit.of(self.rows, self.weights)

    @cached_property
    def mass(self) -> Array:
        ended, mass = self.rows.ended, np.zeros(len(self.case))
        mass[ended] = self.weights[ended] / self._limit.observation(ended)
        if (followed := self.weights[self.followed]).size:
            mass[self.followed] = followed / followed.sum() * self._limit.surviving[-1]
        return mass

    def parts(self, values: Array) -> Array:
        """A row's weight counts in its own mass, in Y wherever it is at risk, and in each step of S."""
        (grid, at_risk, hazard, _), ended, held = self._limit, self.rows.ended, self.mass * values
        here = grid.at_exit(held, ended)
        step = (held.sum() - np.cumsum(here)) / (at_risk * np.maximum(1 - hazard, 1e-12))
        through = grid.while_observed(step * hazard - here / at_risk) - ended * step[grid.stop - 1]
        if self.followed.any():
            through -= self.followed * held[self.followed].sum() / self.weights[self.followed].sum()
        return held + self.weights * through
