"""Drawing from the quasi-posterior, round by round."""

from dataclasses import dataclass, field

import numpy as np

from fedstan.approximation.quadratic import positive_definite, upper_root
from fedstan.arrays import Array
from fedstan.errors import UnsuitableDataError
from fedstan.models.objective import Chart, Objective
from fedstan.sampling.samplers import SAMPLERS, Round

_TUNING_ROUNDS = 6
_WHITE_ENOUGH = 2.5  # the draws' variance along any axis, or its inverse
_LOWEST_ACCEPTANCE, _LOWEST_BOLD_ACCEPTANCE = 0.25, 0.6
# Distances beyond a standard normal's usual length: where draws count as spilled, and the ball that then holds them.
_FAR, _CONFINED = 4.0, 3.0
_SPILLED = 0.002  # of the draws


@dataclass
class Chains:
    """Markov chains on one objective. `draws` has shape (chains, draws, d), in the coordinates of `chart`."""

    objective: Objective
    chart: Chart
    temperature: float
    sampler: str
    radius: float
    rng: np.random.Generator
    draws: Array = field(init=False)
    caution: int = 0
    shortcuts: bool = True
    confined: bool = False

    def begin(self, chains: int, length: int, *, stay_local: bool, may_confine: bool = False) -> None:
        """Sample, and whiten again by the draws for as long as the chart proves a poor fit to them."""
        d = self.chart.dimension
        for tuning in range(_TUNING_ROUNDS):
            self.draws, acceptance = self._round(self._starts(chains), length)
            if may_confine and self._on_plateau():
                self.confine()
                self.draws, acceptance = self._round(self._starts(chains), length)
            mean, covariance = self.moments()
            moving = positive_definite(covariance)
            values = np.linalg.eigvalsh(covariance)
            white = moving and max(values[-1], 1 / values[0]) < _WHITE_ENOUGH and mean @ mean < 4 + d / 4
            bold = self.caution < 0 and self.sampler == "stan"
            lowest = _LOWEST_BOLD_ACCEPTANCE if bold else _LOWEST_ACCEPTANCE
            if ((white or self.confined) and acceptance > lowest) or tuning == _TUNING_ROUNDS - 1:
                break
            if self.confined:
                self.caution = min(self.caution + 1, 2)
                continue
            chart = self.chart.moved(mean, upper_root(covariance) if moving else np.eye(d) / 4)
            if stay_local and self.objective.breadth(chart) > 1:
                break  # widening further would follow a plateau for ever
            self.chart = chart
            if white or bold:
                self.caution = min(self.caution + 1, 2)
        if not moving:
            raise UnsuitableDataError(
                "The chains did not move in every direction, so there is no estimate. The objective may have no "
                "single best value: look for heavy ties or perfect separation, or use fewer terms."
            )

    def confine(self) -> None:
        """Fix the chart and shrink the ball: draws on a plateau would pull both, and the estimate, after them."""
        self.confined, self.radius = True, np.sqrt(self.chart.dimension) + _CONFINED

    def extend(self, length: int) -> None:
        more, _ = self._round(self.draws[:, -1], length)
        self.draws = np.concatenate([self.draws, more], axis=1)

    def moments(self) -> tuple[Array, Array]:
        flat = self.draws.reshape(-1, self.chart.dimension)
        return flat.mean(axis=0), np.atleast_2d(np.cov(flat.T, bias=True))

    def reach_edge(self) -> bool:
        """A confined ball is so tight that a sound density's tail touches it."""
        return self.share_at_edge() > (0.05 if self.confined else 0.005)

    def share_at_edge(self) -> float:
        return float(np.mean(np.linalg.norm(self.draws, axis=-1) > 0.85 * self.radius))

    def _starts(self, chains: int) -> Array:
        starts = self.rng.standard_normal((chains, self.chart.dimension))
        room = 0.01 if self.chart.hemisphere else 0.9 * self.radius
        return starts * np.minimum(1, room / np.linalg.norm(starts, axis=1, keepdims=True))

    def _on_plateau(self) -> bool:
        far = np.linalg.norm(self.draws, axis=-1) > np.sqrt(self.chart.dimension) + _FAR
        return bool(far.mean() > _SPILLED) and self.objective.levels_off(self.chart, self.radius)

    def _round(self, starts: Array, length: int) -> tuple[Array, float]:
        while True:
            density = self.objective.density(self.chart, self.temperature, shortcuts=self.shortcuts)
            plan = Round(starts, length, self.radius, self.caution)
            draws, acceptance = SAMPLERS[self.sampler](density, plan, self.rng)
            if density.exact_at(draws.reshape(-1, draws.shape[-1])):
                return draws, acceptance
            self.shortcuts = False
