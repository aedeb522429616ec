"""The monotone curve from a score to a risk.

With u the standardised score, the linear predictor is  a + b u + c log cosh u.  Its slope, b + c tanh u, passes from
b - c at low scores to b + c at high ones, so it rises everywhere if |c| < b.
"""

from typing import NamedTuple

import numpy as np

from fedstan.common.arrays import Array
from fedstan.common.sample import Sample
from fedstan.risk.outcome import Outcome
from fedstan.risk.regression import Regressed, profile, regress

_USUAL_BEND = 0.25  # the prior's standard deviation for c / b: a few hundred rows cannot afford a free bend
_MOST_BEND = 0.9  # of b


def basis(score: Array) -> Array:
    """The three functions that a, b and c multiply."""
    return np.array(
        [np.ones(len(score)), score, np.abs(score) + np.log1p(np.exp(-2 * np.abs(score))) - np.log(2)]
    )


class FittedCurve(NamedTuple):
    shape: Array  # a, b and c
    free: Regressed  # before the bound on c, and the shrinkage
    ridge: float  # on c
    shrinkage: float

    def covariance(self, sample: Sample) -> Array:
        """Given the score. The prior on c counts as one more observation, whose error is the bias that it causes."""
        deviations, prior = sample.independent_parts(self.free.parts()), self.free.response[:, 1]
        return deviations @ deviations.T + self.ridge * np.outer(prior, prior)


def fit_curve(outcome: Outcome, score: Array, spent: float) -> FittedCurve:
    """`spent` is how many coefficients of the score these same events paid for.

    Each adds about 1 to the score's chi-squared here and nothing on new rows, so b and c shrink by van Houwelingen and
    le Cessie's factor, 1 - spent / chi-squared. A score that predicts nothing gets a flat curve.
    """
    columns = basis(score)[1:]
    line = regress(outcome, columns[:1])
    slope, evenness = float(line.slopes[0]), outcome.weights.sum() / (outcome.weights @ outcome.weights)
    ridge = 1 / (_USUAL_BEND * max(slope, 1e-3)) ** 2 / evenness
    free = regress(outcome, columns, np.array([1e-9, ridge]))
    slopes = free.slopes
    if abs(slopes[1]) > _MOST_BEND * slopes[0]:
        bound = np.array([1, np.copysign(_MOST_BEND, slopes[1])])
        slopes = max(regress(outcome, (bound @ columns)[None]).slopes[0], 0.0) * bound
    chi_squared = 2 * evenness * (line.at.value - profile(outcome, columns[:1], np.zeros(1)).value)
    shrinkage = 1 - spent / chi_squared if slope > 0 and chi_squared > spent else 0.0
    slopes = shrinkage * slopes
    shape = np.append(profile(outcome, columns, slopes).intercept, slopes)
    return FittedCurve(shape, free, ridge / evenness, shrinkage)
