"""Variances from drawn weights, as the paper finds them."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from fedstan.common.arrays import Array
from fedstan.inference.settings import Settings
from fedstan.models.objective import Objective

_WEIGHTS_HELD = 4_000_000


@dataclass(frozen=True)
class Perturbation:
    scheme: str
    count: int
    seed: int

    @classmethod
    def of(cls, settings: Settings, degree: int, seed: int) -> "Perturbation | None":
        """None stands for the closed form."""
        if settings.perturbation == "closed-form":
            return None
        as_paper = 100 if settings.literal and degree > 1 else 500
        return cls(settings.perturbation, settings.perturbations or as_paper, seed)

    def _weights(self, n: int, degree: int) -> Iterator[Array]:
        """Batches of shape (sets, n). Each weight has variance 1; an additive one has mean 1 / degree."""
        rng, batch = np.random.default_rng(self.seed), max(1, _WEIGHTS_HELD // n)
        for done in range(0, self.count, batch):
            size = min(batch, self.count - done)
            if self.scheme == "multinomial":
                cells = rng.integers(n, size=(size, n)) * size + np.arange(size)[:, None]
                yield np.bincount(cells.ravel(), minlength=n * size).reshape(n, size).astype(float).T
            else:
                yield rng.gamma(1 / degree**2, degree, (size, n))

    def score_variance(self, table: Array, n: int) -> Array:
        """`table` has a column for each independent unit of the n rows."""
        sums = np.hstack([table @ weights.T for weights in self._weights(table.shape[1], 1)])
        return np.atleast_2d(np.cov(sums)) / n

    def variance(self, objective: Objective, centre: Array, points: Array) -> Array:
        """V at each point: the variance, over weights, of the perturbed objective's change from the centre."""

        def perturbed(point: Array, weights: Array) -> Array:
            if self.scheme == "multinomial":
                return objective.weighted_values(point, weights)
            return objective.degree * (weights @ objective.contributions(point)) / objective.n

        batches = self._weights(objective.n, objective.degree)
        table = np.hstack([[perturbed(point, weights) for point in (centre, *points)] for weights in batches])
        return np.var(table[1:] - table[0], axis=1, ddof=1)
