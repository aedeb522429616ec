"""Drawing from the quasi-posterior, round by round."""

from dataclasses import dataclass, field

import numpy as np

from fedstan.approximation import Chart, positive_definite, upper_root
from fedstan.common.arrays import Array
from fedstan.errors import UnsuitableDataError
from fedstan.models.objective import Objective
from fedstan.sampling.samplers import SAMPLERS, Round

_TUNING_ROUNDS = 6
_WHITE_ENOUGH = 2.5  # the draws' variance along any axis, or its inverse
_LOWEST_ACCEPTANCE, _LOWEST_BOLD_ACCEPTANCE = 0.25, 0.6


@dataclass
class Chains:
    """Markov chains on one objective. `draws` has shape (chains, draws, d), in the coordinates of `chart`."""

    objective: Objective
    chart: Chart
    temperature: float
    sampler: str
    radius: float
    rng: np.random.Generator
    pull: Array  # the precision of a normal prior around the chart's centre
    draws: Array = field(init=False)
    caution: int = 0
    shortcuts: bool = True

    def begin(self, chains: int, length: int) -> None:
        """Sample, and whiten again by the draws for as long as the chart proves a poor fit to them."""
        d = self.chart.dimension
        for tuning in range(_TUNING_ROUNDS):
            self.draws, acceptance = self._round(self._starts(chains), length)
            centred = self.draws.reshape(-1, d) - (mean := self.mean())
            covariance = centred.T @ centred / len(centred)
            moving = positive_definite(covariance)
            values = np.linalg.eigvalsh(covariance)
            white = moving and max(values[-1], 1 / values[0]) < _WHITE_ENOUGH and mean @ mean < 4 + d / 4
            bold = self.caution < 0 and self.sampler == "stan"
            lowest = _LOWEST_BOLD_ACCEPTANCE if bold else _LOWEST_ACCEPTANCE
            # A prior is tied to its chart, and has whitened it already.
            white = white or (moving and self.pull.any())
            if (white and acceptance > lowest) or tuning == _TUNING_ROUNDS - 1:
                break
            if not self.pull.any():
                self.chart = self.chart.moved(mean, upper_root(covariance) if moving else np.eye(d) / 4)
            if white or bold or self.pull.any():
                self.caution = min(self.caution + 1, 2)
        if not moving:
            raise UnsuitableDataError(
                "The chains did not move in every direction, so there is no estimate. The objective may have no "
                "single best value: look for heavy ties or perfect separation, or use fewer terms."
            )

    def extend(self, length: int) -> None:
        more, _ = self._round(self.draws[:, -1], length)
        self.draws = np.concatenate([self.draws, more], axis=1)

    def mean(self) -> Array:
        return np.einsum("cij->j", self.draws) / self.draws[..., 0].size

    def share_at_edge(self) -> float:
        return float(np.mean(np.linalg.norm(self.draws, axis=-1) > 0.85 * self.radius))

    def _starts(self, chains: int) -> Array:
        starts = self.rng.standard_normal((chains, self.chart.dimension))
        room = 0.01 if self.chart.hemisphere else 0.9 * self.radius
        return starts * np.minimum(1, room / np.linalg.norm(starts, axis=1, keepdims=True))

    def _round(self, starts: Array, length: int) -> tuple[Array, float]:
        while True:
            density = self.objective.density(self.chart, self.temperature, shortcuts=self.shortcuts)
            plan = Round(starts, length, self.radius, self.pull, self.caution)
            draws, acceptance = SAMPLERS[self.sampler](density, plan, self.rng)
            if density.exact_at(draws.reshape(-1, draws.shape[-1])):
                return draws, acceptance
            self.shortcuts = False
