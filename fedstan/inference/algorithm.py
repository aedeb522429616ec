"""What the default algorithm and the paper's have in common: their steps, and what each step is given."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from fedstan.approximation import Chart, Quadratic
from fedstan.common.arrays import Array
from fedstan.inference.combination import Combination, Evidence, Penalty
from fedstan.inference.limits import Rise
from fedstan.inference.perturbation import Perturbation
from fedstan.inference.settings import Settings
from fedstan.models.objective import Objective
from fedstan.sampling.diagnostics import Convergence


class Report(Protocol):
    """The map from coefficients to the values that users see, and its derivative at a point."""

    def report(self, coefficients: Array) -> Array: ...

    def derivative(self, coefficients: Array) -> Array: ...

    def sandwich_noise(self, n: int, d: int) -> float: ...


@dataclass(frozen=True)
class Plan:
    """The target's choices, which every site follows."""

    settings: Settings
    seed: int
    sampler: str
    family: Report
    specific: Sequence[int]  # the positions of the site-specific terms
    added: int = 0  # the objective's last coefficients, which are those of the site's own terms

    def perturbation(self, objective: Objective, *, at_source: bool = False) -> Perturbation | None:
        return Perturbation.of(self.settings, objective.degree, self.seed + at_source * (objective.n + 1))


@dataclass(frozen=True)
class TargetSummary:
    chart: Chart  # centred on the estimate
    offsets: Array
    quadratic: Quadratic
    draws: Array  # (chains, draws, terms), as reported
    convergence: Convergence
    temperature: float
    root: Array  # of the coefficients' covariance
    limits: Sequence[tuple[Array, Rise]] = ()
    # The coefficients and the quadratic with the site's own terms, which its first coordinates move.
    whole: tuple[Array, Quadratic] | None = None
    optimism_share: float = 1.0  # of the covariance


@dataclass(frozen=True)
class Request:
    """What a broadcast asks of a source."""

    chart: Chart
    offsets: Array
    limits: Sequence[Array | None]  # None for one that the site will not test
    informed: bool  # whether the target can use an information matrix
    link: Array  # the coefficients of the shared terms that the site keeps, from all of them
    shift: Array | float = 0.0  # what is added to those, in a model without some optional columns
    earlier: bool = False  # from an earlier release, whose sites size their information by the whole sandwich


Candidates = Callable[[Array], Iterable[Array]]  # the limits worth testing around given coefficients


class Algorithm(NamedTuple):
    target: Callable[[Objective, Plan, Candidates], TargetSummary]
    source: Callable[[Objective, Plan, Request], tuple[Quadratic, list[Rise | None]]]
    # From the target, the sources and the penalty: lasso weights, and the p-values that set each source's penalty.
    adaptive: Callable[[Quadratic, Sequence[Evidence], Penalty, Plan], tuple[Combination, Array]]
    # The last word on any combination, given every site's quadratic, the target's first.
    finish: Callable[[Combination, Sequence[Quadratic], Plan], Combination]
