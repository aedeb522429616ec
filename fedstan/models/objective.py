"""What the numerical core needs from an objective. Arrays in, arrays out."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fedstan.approximation import Chart, Optimum, Points, search
from fedstan.common.arrays import Array
from fedstan.common.sample import INDEPENDENT, Sample


@dataclass(frozen=True)
class StanProgram:
    name: str  # of a file in stan/
    data: dict[str, Any]  # all but `radius`, `stiffness` and `pull`, which the sampler adds
    function: str | None = None  # a user's Stan code, to go between the program's markers


@dataclass(frozen=True)
class Density:
    """The quasi-posterior exp(-n M / temperature) on a chart, in the form that each sampler takes."""

    stan: Callable[[], StanProgram]
    metropolis: Callable[[Any], tuple[Array, float]]  # one chain, from a `Walk`
    guided: bool  # the program steers by a spring of that stiffness, not by the objective's gradient
    cost: int  # row evaluations per draw
    exact_at: Callable[[Array], bool] = lambda draws: True  # whether shortcuts held at these draws
    audit: Callable[[Array, Array], None] = lambda draws, log_density: None  # checks what Stan computed


class Objective(ABC):
    """One site's objective M_n: a mean over rows (degree 1) or over subsets of rows.

    Only `contributions`, `start` and `density` must be written. The other methods have plain versions, against
    which fast ones are tested.
    """

    n: int
    degree: int
    searches = True  # whether it finds its optimum by regression on the points, and so needs many
    sized: bool = False  # whether `information` has a size, and not only a shape
    ties_spread = False  # whether it holds the outcome with its heaps spread, and not as it was recorded
    sample: Sample = INDEPENDENT  # in the order of its rows. Contributions hold their weights already

    @abstractmethod
    def contributions(self, coefficients: Array) -> Array:
        """Each row's kernel, averaged over the subsets that hold it, shape (n,). Their mean is M_n."""

    @property
    @abstractmethod
    def start(self) -> tuple[Array, Array]:
        """The coefficients of a simple fit, and a square root of their covariance, shapes (p,) and (p, p)."""

    @abstractmethod
    def density(self, chart: Chart, temperature: float, *, shortcuts: bool = True) -> Density:
        """The quasi-posterior on a chart where it is about standard normal."""

    def value(self, coefficients: Array) -> float:
        return float(self.contributions(coefficients).mean())

    def values(self, points: Array) -> Array:
        """M_n at each row of `points`."""
        return np.array([self.value(point) for point in points])

    def optimum(self, points: Points, start: Array | None = None) -> Optimum:
        """The lowest point, with the curvature and each row's influence there. `start` replaces the simple fit."""
        simple, root = self.start
        chart = self.chart(simple if start is None else start).whitened(root)
        return search(self.contributions, self.degree, chart, points)

    def chart(self, coefficients: Array, specific: Sequence[int] = ()) -> Chart:
        """Coordinates around these coefficients. The first ones move the site-specific terms alone."""
        p = len(coefficients)
        return Chart(coefficients, np.eye(p)[:, [*specific, *(j for j in range(p) if j not in specific)]])

    def information(self, coefficients: Array) -> Array | None:
        """Up to a factor, the precision that the predictors promise if these are the true coefficients, (p, p)."""
        return None

    def rise(self, coefficients: Array, direction: Array) -> tuple[float, float] | None:
        """How much worse the fit is infinitely far along `direction`, with a standard error. None if unknown."""
        return None

    def weighted_values(self, coefficients: Array, weights: Array) -> Array:
        """M_n with each subset weighted by the product of its rows' weights, for weights (draws, n).

        Exact at degree 1; above it, the leading order unless a subclass knows better.
        """
        contributions = self.contributions(coefficients)
        return self.degree * (weights @ contributions) / self.n - (self.degree - 1) * contributions.mean()
