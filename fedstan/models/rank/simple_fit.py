"""The regression that a rank model starts from: logistic on the outcome's ranks, or Cox's for censored times.

As in Firth's method, each row gains a fraction of an event by its leverage, so a group with one outcome has a finite
coefficient. Each stratum has an intercept, or a baseline hazard, of its own.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fedstan.common.arrays import Array, blocks, gram
from fedstan.models.rank.at_risk import AtRisk
from fedstan.models.rank.comparisons import Comparisons

_ITERATIONS = 30
_LONGEST = (
    3.0  # the most that one step may change a row's log odds: a rare group's first step is far too long
)


class Local(NamedTuple):
    """A log likelihood around some coefficients, with the intercepts profiled out."""

    slope: Array
    information: Array
    dispersion: float
    change: Callable[[Array], Array]  # in each row's linear predictor, for a step in the coefficients


def _inverse(matrix: Array) -> Array:
    scale = np.sqrt(np.diag(matrix))
    return np.linalg.inv(matrix / scale / scale[:, None]) / scale / scale[:, None]


class Regression(ABC):
    def __init__(self, compared: Comparisons) -> None:
        self.compared, self.sizes = compared, np.diff(compared.edges)
        # A stratum with one outcome has no pair, and says nothing here either.
        mixed = np.diff(compared.strata) > 1
        self.weights = compared.trailing if mixed.all() else compared.trailing * self.by_row(mixed)
        self.origin = np.broadcast_to(0.0, len(self.weights))  # the linear predictor when no column matters

    def by_row(self, by_stratum: Array) -> Array:
        return by_stratum if len(self.sizes) == 1 else np.repeat(by_stratum, self.sizes)

    def sums(self, columns: Array, weights: Array) -> Array:
        """Of each column times the weights, by stratum."""
        if len(self.sizes) == 1:
            return (columns @ weights)[:, None]
        return np.array([np.add.reduceat(column * weights, self.compared.edges[:-1]) for column in columns])

    def masses(self, weights: Array) -> Array:
        return np.maximum(np.add.reduceat(weights, self.compared.edges[:-1]), 1e-300)

    def covariance(self, columns: Array) -> Array:
        """Within strata."""
        sums = self.sums(columns, self.weights)
        return (gram(columns, self.weights) - sums / self.masses(self.weights) @ sums.T) / self.weights.sum()

    @abstractmethod
    def local(self, columns: Array, linear: Array, added: Array | float, least: float = 0.0) -> Local:
        """`added` is each row's leverage, and no row's weight is under `least`."""

    def _leverage(self, columns: Array, covariance: Array) -> Array:
        means, total = self.sums(columns, self.weights) / self.masses(self.weights), self.weights.sum()
        whitening, out = np.linalg.cholesky(_inverse(covariance)).T, np.empty(len(self.weights))
        for rows in blocks(len(out)):
            own = np.s_[:] if self.compared.stratum is None else self.compared.stratum[rows]
            white = whitening @ (columns[:, rows] - means[:, own])
            out[rows] = np.einsum("ji,ji->i", white, white)
        return (1 + out) / total

    def fit(self, columns: Array, covariance: Array) -> tuple[Array, Array, Array]:
        """The coefficients, their covariance, and each row's linear predictor. `covariance` is the columns'."""
        added, fit, linear = self._leverage(columns, covariance), np.zeros(len(columns)), self.origin
        for _ in range(_ITERATIONS):
            here = self.local(columns, linear, added)
            inverse = _inverse(here.information)
            step = inverse @ here.slope
            change = here.change(step)
            share = _LONGEST / np.abs(change).max(initial=_LONGEST)
            fit, linear = fit + share * step, linear + share * change
            if step @ here.slope < 0.1 * here.dispersion:
                break
        return fit, inverse * max(here.dispersion, 1 / len(linear)), linear

    def signal(self, columns: Array) -> float:
        """The chi-squared statistic that any column matters."""
        null = self.local(columns, self.origin, 0.0)
        score = float(null.slope @ _inverse(null.information) @ null.slope) / null.dispersion
        return score / max(1 - score / len(self.origin), 1e-12)


class Logistic(Regression):
    def __init__(self, compared: Comparisons) -> None:
        super().__init__(compared)
        # The mid-ranks within each stratum, from 1 down to 0.
        masses = np.add.reduceat(compared.trailing, compared.starts[:-1])
        middles, strata = np.cumsum(masses) - masses / 2, compared.strata
        top, bottom = (np.repeat(middles[at], np.diff(strata)) for at in (strata[:-1], strata[1:] - 1))
        ranks = np.divide(bottom - middles, bottom - top, out=np.full(len(top), 0.5), where=bottom > top)
        self.outcome = ranks[compared.level]
        mean = self.sums(self.outcome[None], compared.trailing)[0] / self.masses(compared.trailing)
        self.origin = np.broadcast_to(self.by_row(np.log(mean / (1 - mean))), len(self.weights))
        # How like two classes the ranks are.
        around = self.outcome - self.by_row(mean)
        self.coarseness = (self.weights @ around**2) / (self.masses(self.weights) @ (mean * (1 - mean)))

    def local(self, columns: Array, linear: Array, added: Array | float, least: float = 0.0) -> Local:
        chance, added = 0.5 + 0.5 * np.tanh(linear / 2), added * self.coarseness
        weight = self.weights * np.maximum(chance * (1 - chance) * (1 + added), least)
        residual = self.weights * (self.outcome - chance)
        pull = residual + self.weights * added * (0.5 - chance)
        masses, sums = self.masses(weight), self.sums(columns, weight)
        means, shift = sums / masses, np.add.reduceat(pull, self.compared.edges[:-1]) / masses
        return Local(
            columns @ pull - sums @ shift,
            gram(columns, weight) - means @ sums.T,
            float(residual @ residual / weight.sum()),
            lambda step: step @ columns + self.by_row(shift - step @ means),
        )


class Cox(Regression):
    """With Breslow's rule for ties."""

    def __init__(self, compared: Comparisons) -> None:
        super().__init__(compared)
        # Within a level the censored rows come first, and are not at risk at its events.
        assert compared.event is not None
        self.event, fresh = compared.event, np.diff(2 * compared.level + compared.event, prepend=-1) != 0
        self.groups = np.flatnonzero(fresh)  # of rows that share a risk set
        self.group = np.cumsum(fresh) - 1
        self.ends = np.searchsorted(self.groups, compared.edges)
        events = self.weights[self.event]
        self.dispersion = float(events @ events / events.sum())

    def _onwards(self, values: Array) -> Array:
        """Each group's sum from its first row to the end of its stratum."""
        tail = np.cumsum(values[::-1])[::-1]
        if len(self.sizes) == 1:
            return tail[self.groups]
        return tail[self.groups] - np.repeat(
            np.append(tail[self.compared.edges[1:-1]], 0), np.diff(self.ends)
        )

    def local(self, columns: Array, linear: Array, added: Array | float, least: float = 0.0) -> Local:
        risk, events = self.weights * np.exp(linear), self.weights * (self.event + added / 2)
        at_risk, grouped = self._onwards(risk), np.bincount(self.group, events)
        at_risk[at_risk <= 0] = np.inf
        steps = grouped / at_risk
        hazard = np.cumsum(steps)
        hazard -= np.repeat((hazard - steps)[self.ends[:-1]], np.diff(self.ends))
        expected, scale = risk * hazard[self.group], np.sqrt(grouped) / at_risk
        means = np.empty((len(columns), len(scale)))
        for column, mean in zip(columns, means, strict=True):
            np.multiply(self._onwards(column * risk), scale, out=mean)
        information = gram(columns, np.maximum(expected, least * self.weights)) - means @ means.T
        return Local(columns @ (events - expected), information, self.dispersion, lambda step: step @ columns)


class FineGray(Regression):
    """Cox's regression on the weighted risk sets of late entry and competing events."""

    def __init__(self, compared: AtRisk) -> None:
        super().__init__(compared)
        self.sets, grid = compared.sets, compared.sets.grid
        self.seen = np.flatnonzero(
            grid.stop > grid.start
        )  # at some event, the last of which takes its leverage
        events = self.weights[self.sets.event]
        self.dispersion = float(events @ events / events.sum())

    def local(self, columns: Array, linear: Array, added: Array | float, least: float = 0.0) -> Local:
        sets, risk, events = self.sets, self.weights * np.exp(linear), np.zeros(len(linear))
        events[self.seen] = (self.weights * (sets.event + added / 2))[self.seen]
        grouped = sets.grid.at_exit(events, self.seen)
        at_risk = np.where(grouped > 0, np.maximum(sets.over_rows(risk), 1e-14 * risk.max()), np.inf)
        expected, scale = risk * sets.over_times(grouped / at_risk), np.sqrt(grouped) / at_risk
        means = np.array([sets.over_rows(column * risk) * scale for column in columns])
        information = gram(columns, np.maximum(expected, least * self.weights)) - means @ means.T
        return Local(columns @ (events - expected), information, self.dispersion, lambda step: step @ columns)
