"""The variance of the perturbed objective from drawn weights, as the paper finds it."""

from dataclasses import dataclass

import numpy as np

from fedstan.arrays import Array
from fedstan.models.objective import Chart, Objective
from fedstan.settings import Settings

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

    def variance(self, objective: Objective, chart: Chart, offsets: Array) -> Array:
        """V at each offset: the variance, over weights, of the perturbed objective's change from the centre."""
        rng = np.random.default_rng(self.seed)
        n, degree = objective.n, objective.degree
        points = [chart.centre, *chart.coefficients(offsets)]
        batch = max(1, _WEIGHTS_HELD // n)
        values = []
        for done in range(0, self.count, batch):
            size = min(batch, self.count - done)
            if self.scheme == "multinomial":
                cells = rng.integers(n, size=(size, n)) * size + np.arange(size)[:, None]
                weights = np.bincount(cells.ravel(), minlength=n * size).reshape(n, size).astype(float).T
                values.append([objective.weighted_values(point, weights) for point in points])
            else:
                weights = rng.gamma(1 / degree**2, degree, (size, n))  # mean 1 / degree, variance 1
                values.append([degree * (weights @ objective.contributions(point)) / n for point in points])
        table = np.hstack(values)
        return np.var(table[1:] - table[0], axis=1, ddof=1)
