"""Which pairs of rows the rank model compares, and what each pair weighs."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fedstan.common.arrays import Array
from fedstan.common.sample import INDEPENDENT, Sample
from fedstan.errors import UnsuitableDataError
from fedstan.models.rank.pairs import sum_above
from fedstan.stored import Fixed

_MANY_STRATA = 100  # of equal size: enough to measure the variance between them

_FEW_PARTNERS = 27.0  # other rows in a row's stratum: with fewer, close pairs are scarce


@dataclass(frozen=True, eq=False)
class Comparisons:
    """Rows are held by stratum and then by outcome, highest first. An earlier event is a higher outcome.

    A row is compared with those of later levels in its stratum. A censored row leads no pair.
    """

    order: Array  # the design's row at each place
    level: Array
    stratum: Array | None
    event: Array | None
    leading: Array  # a row's weight as the higher of a pair
    trailing: Array  # and as the lower
    sample: Sample
    # Negating outcome and predictors together changes nothing. It puts the rarer of two classes first.
    sign: float = 1.0

    @classmethod
    def of(
        cls,
        y: Array,
        event: Array | None = None,
        strata: Array | None = None,
        sample: Sample = INDEPENDENT,
        horizon: float | None = None,
    ) -> "Comparisons":
        """With a `horizon`, later events count as censored, and earlier ones have Uno's weights."""
        trailing = np.ones(len(y)) if sample.weights is None else sample.weights
        level, leading, sign = _ranked(y if event is not None else -y), trailing, 1.0
        if event is None and level.max() == 1 and 2 * np.count_nonzero(level) < len(y):
            level, sign = 1 - level, -1.0
        if strata is not None:
            level = _ranked(strata * (level.max() + 1) + level)
        if event is None:
            order = stable_order(level)
        else:
            leading = trailing * event
            if horizon is not None:
                leading = leading * (y <= horizon) / _uncensored(level, event, trailing, strata) ** 2
                event = event & (y <= horizon)
            level = _between_events(level, event, strata)
            order = stable_order(2 * level + event)
            event = event[order]
        stratum = None if strata is None else strata[order]
        sample = allowing_for_strata(sample.take(order), stratum)
        trailing = trailing if sample.weights is None else sample.weights
        leading = trailing if event is None else leading[order]
        return cls(order, level[order], stratum, event, leading, trailing, sample, sign)

    @property
    def members(self) -> "tuple[Comparisons, Array | None]":
        """What the kernels sum over, and the place of each member's row. Here each row is one member."""
        return self, None

    @property
    def plain(self) -> bool:
        """Whether every two rows with different outcomes are a pair of weight 1."""
        return self.stratum is None and self.event is None and self.sample.weights is None

    @cached_property
    def starts(self) -> Array:
        """The first place of each level, and the end."""
        return np.concatenate([[0], np.cumsum(np.bincount(self.level))])

    @cached_property
    def edges(self) -> Array:
        """The first place of each stratum, and the end."""
        sizes = [len(self.level)] if self.stratum is None else np.bincount(self.stratum)
        return np.concatenate([[0], np.cumsum(sizes)])

    @cached_property
    def scarcity(self) -> float:
        """Of close pairs, in small strata such as matched sets. It is the factor by which their variance grows."""
        if self.stratum is None:
            return 1.0
        sizes = np.diff(self.edges)
        partners = np.average(np.repeat(sizes - 1, sizes), weights=self.possible > 0)
        return float(np.cbrt(max(_FEW_PARTNERS / partners, 1)))

    @cached_property
    def strata(self) -> Array:
        """The first level of each stratum, and the end."""
        return np.searchsorted(self.starts, self.edges)

    @cached_property
    def possible(self) -> Array:
        """The weight of each row's pairs."""
        above, below = (
            np.append(0, np.cumsum(np.add.reduceat(part, self.starts[:-1])))
            for part in (self.leading, self.trailing)
        )
        first, end = (np.repeat(at, np.diff(self.strata)) for at in (self.strata[:-1], self.strata[1:]))
        higher, lower = above[:-1] - above[first], below[end] - below[1:]
        return self.trailing * higher[self.level] + self.leading * lower[self.level]

    @cached_property
    def events(self) -> int:
        """Rows that inform the fit: those with an event, or outside their stratum's largest class."""
        if self.event is not None:
            return int(np.count_nonzero(self.event & (self.possible > 0)))
        return len(self.level) - int(np.maximum.reduceat(np.diff(self.starts), self.strata[:-1]).sum())

    @cached_property
    def _whole_weights(self) -> bool:
        return self.sample.weights is None and not (self.leading % 1).any()

    def _sorted(self, score: Array) -> tuple[Array, Array]:
        """The places from the lowest score up, last stratum first, and where each group of equal scores ends."""
        order = np.argsort(score)  # ties are ordered below, unless whole numbers add up alike
        if not self._whole_weights and not (steps := np.diff(score[order]) != 0).all():
            order = np.sort(np.append(0, np.cumsum(steps)) * len(score) + order) % len(score)
        if self.stratum is not None:
            order = order[stable_order(self.stratum.max() - self.stratum[order])]
        changes = np.diff(score[order]) != 0
        if self.stratum is not None:
            changes |= np.diff(self.stratum[order]) != 0
        return order, np.append(np.flatnonzero(changes) + 1, len(score))

    def _sums(self, level: Array, weight: Array, ends: Array) -> Array:
        out = np.empty(len(level))
        sum_above(level, weight, ends, np.zeros(len(self.starts)), out)
        return out

    def total(self, score: Array) -> float:
        """The weight of the pairs whose higher row has the lower or equal score."""
        order, ends = self._sorted(score)
        return float(self._sums(self.level[order], self.leading[order], ends) @ self.trailing[order])

    def discordant(self, score: Array, *, half_ties: bool = False) -> Array:
        """The weight of each row's pairs of that kind."""
        (order, ends), n = self._sorted(score), len(score)
        counts, back = np.empty(n), order[::-1]
        counts[order] = self._sums(self.level[order], self.leading[order], ends)
        counts *= self.trailing
        mirrored = self._sums(
            len(self.starts) - 2 - self.level[back], self.trailing[back], np.append(n - ends[-2::-1], n)
        )
        mirrored *= self.leading[back]
        counts[back] += mirrored
        if half_ties and len(ends) < n:
            return (counts + self.possible - self.discordant(-score)) / 2
        return counts

    def concordance(self, score: Array) -> tuple[float, Array]:
        """The AUC or C index of a score, with ties as halves, and each row's part in its error.

        `score` is by place, and has had `sign` applied. For two classes the parts give DeLong's variance.
        """
        if not (pairs := self.possible.sum() / 2) > 0:
            raise UnsuitableDataError(
                "No two rows can be compared: they all have one outcome, or no event comes before another row's time.",
                shared=Fixed.NO_PAIRS,
            )
        wrong = self.discordant(score, half_ties=True)
        share = wrong.sum() / 2 / pairs
        parts = (share * self.possible - wrong) / pairs
        if self.plain and self.sample.plain and len(self.starts) == 3:
            sizes = np.diff(self.starts)
            parts *= np.sqrt(sizes / np.maximum(sizes - 1, 1))[self.level]
        return float(1 - share), parts


def _ranked(values: Array) -> Array:
    """Each value's place among the distinct ones."""
    few = np.unique(values)
    return np.searchsorted(few, values) if len(few) <= 256 else np.unique(values, return_inverse=True)[1]


def stable_order(codes: Array) -> Array:
    """In the smallest type, which NumPy sorts by its digits; else with ties broken beforehand, which is quicker."""
    if (top := codes.max()) < 2**16:
        return np.argsort(codes.astype(np.min_scalar_type(top)), kind="stable")
    return np.sort(codes.astype(np.int64) * len(codes) + np.arange(len(codes))) % len(codes)


def _between_events(time: Array, event: Array, strata: Array | None) -> Array:
    """A level for each time of an event, which also holds the rows censored since the one before."""
    has_event = np.bincount(time, event) > 0
    level = np.cumsum(has_event)[time] - event + (0 if strata is None else strata)
    return (np.cumsum(np.bincount(level) > 0) - 1)[level]


def _uncensored(time: Array, event: Array, weights: Array, strata: Array | None) -> Array:
    """Kaplan and Meier's chance, within the stratum, of not being censored before each row's time."""
    owner = np.zeros(time.max() + 1, int)
    owner[time] = 0 if strata is None else strata
    first, end = (np.searchsorted(owner, owner, side) for side in ("left", "right"))
    through = np.cumsum(np.bincount(time, weights))
    later, censored = through[end - 1] - through, np.bincount(time, weights * ~event)
    steps = np.log1p(np.divide(censored, later, out=np.zeros(len(later)), where=later > 0))
    before = np.cumsum(steps) - steps
    return np.exp(before[first] - before)[time]


def allowing_for_strata(sample: Sample, stratum: Array | None) -> Sample:
    """Where each stratum lies in one cluster, a cluster's total holds each of its pairs twice, once for each row.

    Many small strata, such as matched sets, serve as clusters: their rows share too few partners to count singly.
    """
    if stratum is None:
        return sample
    if sample.cluster is not None:
        nested = not (np.diff(sample.cluster) * (np.diff(stratum) == 0)).any()
        return replace(sample, repeats=2) if nested else sample
    pairs = np.bincount(stratum) ** 2.0
    if pairs.sum() ** 2 / (pairs @ pairs) < _MANY_STRATA:
        return sample
    return replace(sample, cluster=stratum, stratum=np.zeros(len(pairs), int), repeats=2)
