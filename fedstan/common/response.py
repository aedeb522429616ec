"""The fitted chance that a row is complete, and what estimating it does to the error of a weighted sum."""

from dataclasses import dataclass

import numpy as np

from fedstan.common.arrays import Array, blocks, gram, sum_of_blocks
from fedstan.errors import UnsuitableDataError

_STEPS, _HALVINGS = 100, 20
_SETTLED, _NEAR = 1e-9, 30.0  # squared lengths of a step, in standard errors
_START_ROWS = 20_000


@dataclass(frozen=True, eq=False)
class Logit:
    """A logistic regression of having a value, with a ridge penalty."""

    features: Array  # (q, people)
    coefficients: Array
    chance: Array  # 1 for those whom the regression leaves out
    residual: Array  # whether a person has the value, less that chance; 0 for those left out
    curvature: Array

    @classmethod
    def fit(cls, features: Array, among: Array, has: Array, penalty: Array) -> "Logit":
        """By Newton's method. Many rows start from the fit to some, and keep a curvature once the steps are short."""
        beta, curvature, length, rough = np.zeros(len(features)), np.diag(penalty), np.inf, False
        if (stride := len(has) // _START_ROWS) > 1:
            some = np.ascontiguousarray(features[:, ::stride])
            start = cls.fit(some, among[::stride], has[::stride], penalty)
            beta, curvature, rough = start.coefficients, stride * start.curvature, True
        chance, residual = np.empty((2, len(has)))
        everyone, wanted = among.all(), (has | ~among).astype(float)

        def score(at: Array) -> Array:
            def part(rows: slice) -> Array:
                odds = np.exp(np.minimum(-at @ features[:, rows], 50))
                np.reciprocal(1 + (odds if everyone else odds * among[rows]), out=chance[rows])
                return features[:, rows] @ np.subtract(wanted[rows], chance[rows], out=residual[rows])

            return sum_of_blocks(part, len(has)) - penalty * at

        slope = score(beta)
        for taken in range(_STEPS):
            if stride <= 1 or (taken and (rough or length > _NEAR)):
                curvature, rough = gram(features, chance * (1 - chance)) + np.diag(penalty), False
            step = np.linalg.solve(curvature, slope)
            if (length := float(step @ slope)) < _SETTLED and not rough:
                return cls(features, beta, chance, residual, curvature)
            for _ in range(_HALVINGS):  # until the step does not overshoot the highest point by much
                if step @ (further := score(beta + step)) >= -(step @ slope) / 2:
                    break
                step /= 2
            beta, slope = beta + step, further
        raise UnsuitableDataError(
            "The chance of being complete could not be fitted. Look for columns with extreme values, or impute."
        )


@dataclass(frozen=True, eq=False)
class Response:
    """The people for whom the complete rows stand. Their chance of being complete is the product of the `stages`."""

    stages: tuple[Logit, ...]
    people: Array  # their positions in the table
    places: Array  # of the complete rows among them
    cluster: Array | None  # of each of them
    sampling_weights: bool  # whether they had weights to begin with

    def parts(self, table: Array) -> Array:
        """From each complete row's part in a weighted sum, to each person's part once the weights are estimated.

        With s the person's score in a stage and H its curvature, that is t - (sum of t s') H^-1 s (Robins,
        Rotnitzky and Zhao, 1994).
        """
        n = len(self.people)
        wide = np.zeros((len(table), n))
        for out, line in zip(wide, table, strict=True):  # several times as fast as all at once
            out[self.places] = line
        slopes = [
            sum_of_blocks(lambda rows, s=s: s.features[:, rows] @ (wide[:, rows] * s.residual[rows]).T, n)  # type: ignore[misc]
            for s in self.stages
        ]
        for stage, slope in zip(self.stages, slopes, strict=True):
            onto = np.linalg.solve(stage.curvature, slope).T
            for rows in blocks(n):
                wide[:, rows] -= onto @ stage.features[:, rows] * stage.residual[rows]
        return wide
