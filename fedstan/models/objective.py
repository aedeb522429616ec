"""What the numerical core needs from an objective. Arrays in, arrays out."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fedstan.arrays import Array


@dataclass(frozen=True)
class Chart:
    """Coordinates z for the coefficients: `centre + basis @ z`, with `basis` of shape (terms, d).

    On the paper's hemisphere the first coefficient is then replaced by whatever gives unit length.
    """

    centre: Array
    basis: Array
    hemisphere: bool = False

    @property
    def dimension(self) -> int:
        return int(self.basis.shape[1])

    def coefficients(self, z: Array) -> Array:
        beta = self.centre + z @ self.basis.T
        if self.hemisphere:
            beta[..., 0] = np.sqrt(np.maximum(1 - np.sum(beta[..., 1:] ** 2, axis=-1), 0))
        return beta

    def jacobian(self, z: Array) -> Array:
        if not self.hemisphere:
            return self.basis
        beta = self.coefficients(z)
        return np.vstack([-beta[1:] @ self.basis[1:] / max(beta[0], 1e-8), self.basis[1:]])

    def moved(self, z: Array, root: Array) -> "Chart":
        """The chart whose point u is this chart's point `z + root @ u`."""
        return replace(self, centre=self.coefficients(z), basis=self.basis @ root)


@dataclass(frozen=True)
class StanProgram:
    name: str  # of a file in stan/
    data: dict[str, Any]  # all but `radius` and `stiffness`, which the sampler adds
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

    Only `contributions`, `start` and `density` must be written; the other methods are the plain versions
    that fast ones are tested against.
    """

    n: int
    degree: int
    # The variance of a source's evaluation points, relative to that of its own estimate. Wide points steady
    # the curvature; narrow ones keep smoothing bias out of the score, and take a second pass over the rows.
    curvature_dispersion: float = 2.0
    score_dispersion: float = 2.0
    narrows_when_quadratic: bool = True  # False spares that pass where the objective is all but quadratic
    vast: bool = False  # with so many rows that hardly any noise is left for more points to average

    @abstractmethod
    def contributions(self, coefficients: Array) -> Array:
        """Each row's kernel, averaged over the subsets that hold it, shape (n,). Their mean is M_n."""

    @abstractmethod
    def start(self) -> tuple[Array, Array]:
        """Rough coefficients, and a square root of a rough covariance, shapes (p,) and (p, p)."""

    @abstractmethod
    def density(self, chart: Chart, temperature: float, *, shortcuts: bool = True) -> Density:
        """The quasi-posterior on a chart where it is about standard normal."""

    def value(self, coefficients: Array) -> float:
        return float(self.contributions(coefficients).mean())

    def moments(self, chart: Chart, offsets: Array) -> tuple[Array, Array]:
        """Mean and variance over rows of the change in contribution from the centre, each (offsets,)."""
        reference = self.contributions(chart.centre)
        changes = (self.contributions(point) - reference for point in chart.coefficients(offsets))
        table = np.array([(change.mean(), change.var()) for change in changes])
        return table[:, 0], table[:, 1]

    def mirrored_moments(self, chart: Chart, offsets: Array) -> tuple[Array, Array]:
        """`moments` at each offset and at its negative, each (offsets, 2)."""
        mean, variance = self.moments(chart, np.vstack([offsets, -offsets]))
        return mean.reshape(2, -1).T, variance.reshape(2, -1).T

    def weighted_values(self, coefficients: Array, weights: Array) -> Array:
        """M_n with each subset weighted by the product of its rows' weights, for weights (draws, n).

        Exact at degree 1; above it, the leading order unless a subclass knows better.
        """
        contributions = self.contributions(coefficients)
        return self.degree * (weights @ contributions) / self.n - (self.degree - 1) * contributions.mean()

    def thinned(self, centre: Array) -> "Objective | None":
        """The objective on a sample of the rows, if that is a much cheaper way to find the optimum."""
        return None

    def directions(self, coefficients: Array, specific: Sequence[int]) -> Array:
        """A basis of the free directions, (p, d). The site-specific terms' own axes come first."""
        p = len(coefficients)
        return np.eye(p)[:, [*specific, *(j for j in range(p) if j not in specific)]]

    def literal_chart(self, coefficients: Array) -> Chart:
        """The paper's coordinates, centred on these coefficients."""
        return Chart(coefficients, np.eye(len(coefficients)))

    def breadth(self, chart: Chart) -> float:
        """How much of the parameter space a standard normal on the chart covers; past 1 it is not local."""
        return 0.0

    def plateau_rises(self, coefficients: Array) -> Array:
        """For each term, how much higher M_n is where that coefficient is infinite; infinite if it has no plateau."""
        return np.full(len(coefficients), np.inf)

    def levels_off(self, chart: Chart, radius: float) -> bool:
        """Whether the objective may stop rising within this ball, so that its quasi-posterior has a plateau."""
        return False


def moments_from_sums(sums: Array, n: int) -> tuple[Array, Array]:
    """Mean and variance from the stacked sums of g and of g squared."""
    mean = sums[0] / n
    return mean, np.maximum(sums[1] / n - mean**2, 0.0)
