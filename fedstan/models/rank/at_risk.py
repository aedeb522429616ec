"""The pairs of an event and a row at risk then, for follow-up that starts late or ends in a competing event.

The kernels sum over pairs of a higher and a lower member. Such sums give these pairs too, if a row may be two members:

- At risk at t is "not yet left" less "not yet entered". So a row that enters late is also a member that is censored at
  its entry, with its weight negated.
- A competing event at s is compared with each later event at t, with the weight K(t) / K(s) of `risk_sets`. So both
  are also members of a further stratum, in which time runs backwards, and each has its own factor of that weight.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from fedstan.common.arrays import Array
from fedstan.common.sample import INDEPENDENT, Sample
from fedstan.models.rank.comparisons import Comparisons, allowing_for_strata, stable_order
from fedstan.models.rank.risk_sets import FollowUp, RiskSets


def compared_times(
    rows: FollowUp, strata: Array | None = None, sample: Sample = INDEPENDENT, horizon: float | None = None
) -> Comparisons:
    """With a `horizon`, later events do not count. Earlier ones have Uno's weights, unless entry is late."""
    if rows.entry is None and rows.competing is None:
        return Comparisons.of(rows.exit, rows.event, strata, sample, horizon)
    weights = np.ones(len(rows.exit)) if sample.weights is None else sample.weights
    sets = RiskSets.of(rows, weights, strata, horizon)
    level = sets.grid.stop - sets.event
    order = stable_order(level)
    sets, level, trailing = sets.take(order), level[order], weights[order]
    leading, stratum = trailing * sets.event, None if strata is None else strata[order]
    if horizon is not None and rows.entry is None:
        leading = leading / sets.observation[level] ** 2
    sample = allowing_for_strata(sample.take(order), stratum)
    return AtRisk(order, _dense(level), stratum, sets.event, leading, trailing, sample, sets=sets)


@dataclass(frozen=True, eq=False)
class AtRisk(Comparisons):
    sets: RiskSets = field(kw_only=True)

    @cached_property
    def members(self) -> tuple[Comparisons, Array]:
        sets, grid = self.sets, self.sets.grid
        level = grid.stop - sets.event
        stratum = np.zeros(len(level), int) if self.stratum is None else self.stratum
        late, events = np.flatnonzero(grid.start > grid.edges[stratum]), np.flatnonzero(sets.event)
        parts = [  # rows, levels, leading and trailing weights
            (np.arange(len(level)), level, self.leading, self.trailing),
            (late, grid.start[late], np.zeros(len(late)), -self.trailing[late]),
        ]
        if len(staying := sets.staying):
            # Even levels for events, and odd ones for the competing events that came just before them.
            top, led = 3 * grid.size, self.leading[events] * sets.observation[level[events]]
            parts += [
                (events, top - 2 * level[events], led, np.zeros(len(events))),
                (
                    staying,
                    top + 1 - 2 * level[staying],
                    np.zeros(len(staying)),
                    self.trailing[staying] * sets.inverse,
                ),
            ]
        row, level, leading, trailing = map(np.concatenate, zip(*parts, strict=True))
        order = stable_order(level)
        row, level, leading, trailing = row[order], level[order], leading[order], trailing[order]
        layer = np.where(level < grid.size, stratum[row], 2 * len(grid.edges) - stratum[row])
        strata = _dense(layer) if layer[0] != layer[-1] else None
        return Comparisons(row, _dense(level), strata, leading > 0, leading, trailing, Sample(trailing)), row

    def _by_row(self, by_member: Array) -> Array:
        return np.bincount(self.members[1], by_member, len(self.level))

    @cached_property
    def possible(self) -> Array:
        whole = self._by_row(self.members[0].possible)
        return np.where(
            whole > 1e-12 * whole.max(), whole, 0.0
        )  # the rest is what rounding left of a difference

    def total(self, score: Array) -> float:
        members, row = self.members
        return members.total(score[row])

    def discordant(self, score: Array, *, half_ties: bool = False) -> Array:
        members, row = self.members
        tied = half_ties and not np.diff(np.sort(score)).all()
        counts = self._by_row(members.discordant(score[row]))
        return (counts + self.possible - self.discordant(-score)) / 2 if tied else counts


def _dense(ordered: Array) -> Array:
    """Values in order, renumbered from 0 without gaps."""
    return np.cumsum(np.diff(ordered, prepend=ordered[0]) != 0)
