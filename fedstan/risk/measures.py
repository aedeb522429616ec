"""How good some risks are. Each measure comes with every row's part in its error."""

import numpy as np

from fedstan.common.arrays import Array
from fedstan.risk.outcome import Outcome
from fedstan.risk.regression import regress

Measured = tuple[float, Array]


def auc(outcome: Outcome, risk: Array) -> Measured:
    """The chance that a case has a higher risk than a control, with ties as halves."""
    place = np.unique(risk, return_inverse=True)[1]
    cases, controls = (np.bincount(place, outcome.mass * side) for side in (outcome.case, ~outcome.case))
    below = ((np.cumsum(controls) - controls / 2) / controls.sum())[place]
    above = (1 - (np.cumsum(cases) - cases / 2) / cases.sum())[place]
    area = float(outcome.mass @ (outcome.case * below) / cases.sum())
    return area, outcome.parts(
        np.where(outcome.case, (below - area) / cases.sum(), (above - area) / controls.sum())
    )


def brier(outcome: Outcome, risk: Array) -> Measured:
    losses = (outcome.case - risk) ** 2
    return float(outcome.mass @ losses), outcome.parts(losses)


def observed_expected(outcome: Outcome, risk: Array) -> Measured:
    expected, parts = outcome.mean(risk)
    ratio = float(outcome.mass @ outcome.case) / expected
    return ratio, (outcome.parts(outcome.case.astype(float)) - ratio * parts) / expected


def slope(outcome: Outcome, linear: Array) -> Measured:
    """The coefficient of the risks' linear predictor, in logistic, Cox's, or Fine and Gray's regression."""
    spread = linear.std()
    found = regress(outcome, ((linear - linear.mean()) / spread)[None])
    return float(found.slopes[0] / spread), found.parts()[1] / spread
