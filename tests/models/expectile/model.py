from typing import Literal

import numpy as np

from fedstan.models.metropolis_kernel import walk
from fedstan.models.model import Assessment, Family, Measure
from fedstan.models.objective import Density, Objective, StanProgram


class AsymmetricSquares(Objective):
    degree = 1

    def __init__(self, design, asymmetry):
        self.x, self.y, self.n, self.asymmetry = design.x, design.y, len(design.y), asymmetry

    def contributions(self, coefficients):
        residuals = self.y - self.x @ coefficients
        return np.abs(self.asymmetry - (residuals < 0)) * residuals**2

    @property
    def start(self):
        fitted, squares, *_ = np.linalg.lstsq(self.x, self.y)
        return fitted, np.linalg.cholesky(np.linalg.inv(self.x.T @ self.x) * squares / self.n)

    def density(self, chart, temperature, *, shortcuts=True):
        def energy(z, _):
            return self.n / temperature * self.value(chart.coefficients(z))

        rows = {"x": self.x @ chart.basis, "residual": self.y - self.x @ chart.centre}
        data = {"n": self.n, "d": chart.dimension, "asymmetry": self.asymmetry, "temperature": temperature}
        return Density(
            lambda: StanProgram("expectile", data | rows), lambda plan: walk(energy, None, plan), False, 0
        )


class ExpectileFamily(Family):
    kind: Literal["expectile"] = "expectile"
    asymmetry: float

    def objective(self, design, own, *, sampled):
        return AsymmetricSquares(design, self.asymmetry)

    def title(self):
        return f"Expectile regression at {self.asymmetry:g}"

    def subject(self, outcome, highest):
        return f"the {self.asymmetry:g} expectile of {outcome}"

    def measure(self, coding):
        return Measure("asymmetric squared loss")

    def assess(self, design, coefficients, own):
        losses = map(AsymmetricSquares(design, self.asymmetry).contributions, coefficients)
        return [Assessment.of_mean(one, design.sample) for one in losses]
