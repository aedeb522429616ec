"""The risk model beside logistic or Cox regression on the same terms, by cross-validation at the target."""

import numpy as np

from fedstan.common.arrays import Array
from fedstan.exchange.risk_messages import Compared
from fedstan.formulas import Design
from fedstan.risk import measures
from fedstan.risk.curve import basis, fit_curve
from fedstan.risk.disclosing import Site
from fedstan.risk.outcome import Outcome
from fedstan.risk.regression import regress, to_risk
from fedstan.risk.score import Score

FOLDS = 10
_RIDGE = 0.01  # on standardised terms: enough to keep a level with one outcome finite, and no more


def _folds(design: Design, case: Array) -> Array:
    """Clusters stay whole, and cases are dealt evenly. The order of the rows does not matter."""
    rng, unit = np.random.default_rng(0), design.sample.cluster
    place = np.empty(len(case), int)
    place[np.lexsort([design.y, *design.x.T])] = rng.permutation(len(case))
    unit = np.arange(len(case)) if unit is None else np.unique(unit, return_inverse=True)[1]
    first = np.full(unit.max() + 1, len(case))
    np.minimum.at(first, unit, place)
    fold = np.empty(len(first), int)
    fold[np.lexsort([first, np.bincount(unit, case) > 0])] = np.arange(len(first)) % FOLDS
    return fold[unit]


def regression_risks(outcome: Outcome, x: Array, new: Array, *, timed: bool) -> Array:
    """The usual model's risks for `new` rows."""
    means, spreads = x.mean(axis=0), np.where(np.ptp(x, axis=0) > 0, x.std(axis=0), 1.0)
    found = regress(outcome, ((x - means) / spreads).T, _RIDGE)
    return to_risk(found.at.intercept + (new - means) / spreads @ found.slopes, timed=timed)


def compare(
    score: Score, site: Site, outcomes: list[Outcome], spent: list[float]
) -> list[dict[str, Compared]]:
    """Each fold refits the curve, the regression, and any part that these rows had in the score.

    The sources' estimates and weights stay as they are.
    """
    design, timed = site.design, site.design.event is not None
    fold, x = _folds(design, outcomes[-1].case), design.x
    risks = np.empty((2, len(outcomes), len(x)))
    whole = score.own_estimate(design, fold >= 0) if any(spent) else None
    for out in (fold == k for k in np.unique(fold)):
        moved = 0.0 if whole is None else score.own @ (score.own_estimate(design, ~out) - whole)
        u = np.einsum("ij,j->i", x, score.coefficients(moved))
        u = (u - u[~out].mean()) / u[~out].std()
        for at, (outcome, paid) in enumerate(zip(outcomes, spent, strict=True)):
            kept = outcome.take(~out)
            risks[0, at, out] = to_risk(fit_curve(kept, u[~out], paid).shape @ basis(u[out]), timed=timed)
            risks[1, at, out] = regression_risks(kept, x[~out], x[out], timed=timed)
    risks = np.maximum.accumulate(risks, axis=1)

    def compared(name: str, ours: measures.Measured, usual: measures.Measured) -> Compared:
        rank, difference = (
            site.figure(name, ours),
            site.figure(name, (ours[0] - usual[0], ours[1] - usual[1])),
        )
        regression = round(rank[0] - difference[0], 12), site.figure(name, usual)[1]
        return Compared(rank=rank, regression=regression, difference=difference)

    return [
        {
            name: compared(name, measure(outcome, ours), measure(outcome, usual))
            for name, measure in (("auc", measures.auc), ("brier", measures.brier))
        }
        for outcome, ours, usual in zip(outcomes, *risks, strict=True)
    ]
