"""Objectives on simulated rows, each with n times its value computed by brute force."""

import numpy as np
from hypothesis import strategies as st

from fedstan.approximation.regression import Points
from fedstan.common.sample import Sample
from fedstan.inference.pilot import pilot, quasi_posterior
from fedstan.models.quantile.objective import CheckLoss
from fedstan.models.rank.at_risk import compared_times
from fedstan.models.rank.comparisons import Comparisons
from fedstan.models.rank.objective import Discordance
from fedstan.models.rank.risk_sets import FollowUp


def rank_objective(x, y, **design):
    return Discordance(x, Comparisons.of(np.asarray(y, float), **design))


def calibrate(objective):
    d = objective.chart(objective.start[0]).dimension
    return quasi_posterior(objective, pilot(objective, Points.draw(d, np.random.default_rng(0))))


def discordant(score, y):
    """Pairs in which the first row has the higher outcome and no higher score."""
    return (y[:, None] > y) & (score[:, None] <= score)


def awkward_rows(rng, n, p, kind):
    x = {
        "normal": lambda: rng.normal(size=(n, p)),
        "tied": lambda: rng.integers(0, 3, (n, p)).astype(float),
        "outliers": lambda: rng.standard_cauchy((n, p)) ** 3,
        "clusters": lambda: 1e4 * rng.integers(0, 2, (n, p)) + rng.normal(size=(n, p)),
    }[kind]()
    return np.asfortranarray(x)


options = st.fixed_dictionaries(
    {name: st.booleans() for name in ("censored", "stratified", "weighted", "uno")}
)


def awkward_outcome(rng, n, levels, censored=False, stratified=False, weighted=False, uno=False):
    """A tied outcome, how it was drawn, and the weight of each pair whose first row has the higher outcome."""
    y, strata = (
        rng.integers(levels, size=n).astype(float),
        np.arange(n) % (rng.integers(2, 1 + n // 2) if stratified else 1),
    )
    weights = rng.lognormal(size=n) if weighted else np.ones(n)
    design = {"strata": strata if stratified else None, "sample": Sample(weights if weighted else None)}
    pairs = (strata[:, None] == strata) * np.outer(weights, weights)
    if not censored:
        return y, design, pairs * (y[:, None] > y)
    event, horizon = rng.random(n) < 0.6, levels / 2 if uno else None
    pairs *= event[:, None] & ((y[:, None] < y) | ((y[:, None] == y) & ~event))
    for row in range(n if uno else 0):
        own, uncensored = weights * (strata == strata[row]), 1.0
        for time in np.unique(y[y < y[row]]):
            lost = own @ ((y == time) & ~event)
            uncensored *= 1 - lost / (lost + own @ (y > time))
        pairs[row] *= (y[row] <= horizon) / uncensored**2
    return y, design | {"event": event, "horizon": horizon}, pairs


def drawn_case(n=300, **chosen):
    rng = np.random.default_rng(0)
    y, design, pairs = awkward_outcome(rng, n, 9, **chosen)
    x = np.asfortranarray(
        (rng.normal(size=(n, 3)) + (-1 if chosen.get("censored") else 1) * y[:, None] / 5).round(1)
    )
    return rank_objective(
        x, y, **design
    ), lambda beta: np.sum(pairs * ((s := (x * beta).sum(axis=1))[:, None] <= s)) / (n - 1)


def weighted_check_loss_case(n=300):
    rng = np.random.default_rng(0)
    x, weights = (
        np.asfortranarray(np.column_stack([np.ones(n), rng.normal(size=n)])),
        rng.uniform(0.2, 1.8, n),
    )
    y = x.sum(axis=1) + rng.normal(size=n)
    objective = CheckLoss(x, y, 0.3, sample=Sample(weights))
    return objective, lambda beta: weights @ np.maximum(0.3 * (y - x @ beta), -0.7 * (y - x @ beta))


def check_loss_case(n, p=3, tau=0.3, digits=1):
    rng = np.random.default_rng(0)
    x = np.asfortranarray(np.column_stack([np.ones(n), rng.normal(size=(n, p - 1)).round(digits)]))
    y = (x.sum(axis=1) + rng.normal(size=n)).round(digits)

    def total(beta):
        residual = y - x @ beta
        return np.sum(np.maximum(tau * residual, (tau - 1) * residual))

    return CheckLoss(x, y, tau), total


def rank_case(levels, n=150):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(n // 3, 3)) * [1, 100, 0.01]
    x = np.asfortranarray(np.repeat(x, 3, axis=0))  # equal rows, so scores tie at every point
    latent = x @ [1, 0.01, -50] + rng.normal(size=n)
    y = np.digitize(latent, np.quantile(latent, np.linspace(0, 1, levels + 1)[1:-1] ** 2)).astype(float)

    def total(beta):
        score = (x * beta).sum(axis=1)
        return discordant(score, y).sum() / (n - 1)

    return rank_objective(x, y), total


CASES = {
    "quantile": lambda: check_loss_case(200),
    "quantile, folded": lambda: check_loss_case(20_000, digits=3),
    "quantile, weighted": weighted_check_loss_case,
    "weighted": lambda: drawn_case(weighted=True),
    "censored": lambda: drawn_case(censored=True),
    "censored, in strata, with Uno's weights": lambda: drawn_case(
        censored=True, stratified=True, weighted=True, uno=True
    ),
    "binary": lambda: rank_case(2),
    "binary, many blocks": lambda: rank_case(2, n=900),
    "counts": lambda: rank_case(6),
    "continuous": lambda: rank_case(150),
    "binary, large": lambda: rank_case(2, n=1200),
    "counts, large": lambda: rank_case(6, n=1200),
    "continuous, large": lambda: rank_case(1200, n=1200),
}


def awkward_follow_up(rng, n, late, competing):
    """Tied times. Twelve people are followed throughout, so that no risk set is thin."""
    entry = rng.integers(0, 6, n) * (rng.random(n) < 0.7) * float(late)
    exits, status = entry + rng.integers(1, 7, n), rng.integers(3 if competing else 2, size=n)
    entry[:12], exits[:12], status[:12] = 0, 12, 0
    status[-1] = 1
    return FollowUp(exits, status == 1, entry if late else None, status == 2 if competing else None)


def pairs_at_risk(rows, weights, strata, horizon):
    """The weight of each pair whose first row has the event, from the definitions."""
    n = len(weights)
    entry = np.full(n, -1.0) if rows.entry is None else rows.entry
    pairs = np.zeros((n, n))
    for i in np.flatnonzero(rows.event & (rows.exit <= (horizon or np.inf))):
        own, t = weights * (strata == strata[i]), rows.exit[i]

        def observed(time, own=own):
            at_risk, surviving = (lambda s: own @ ((entry < s) & (s <= rows.exit))), 1.0
            for s in np.unique(rows.exit[rows.ended & (rows.exit < time) & (own > 0)]):
                surviving *= 1 - own @ (rows.ended & (rows.exit == s)) / at_risk(s)
            return at_risk(time) / surviving / own.sum()

        pairs[i] = own * (entry < t) * ((rows.exit > t) | ((rows.exit == t) & ~rows.event))
        for j in np.flatnonzero(rows.ended & ~rows.event & (rows.exit < t) & (own > 0)):
            pairs[i, j] = own[j] * observed(t) / observed(rows.exit[j])
        pairs[i] *= weights[i] / (observed(t) ** 2 if horizon and rows.entry is None else 1)
    return pairs


def at_risk_case(n=120, late=True, competing=True):
    rng = np.random.default_rng(0)
    rows, weights, strata = (
        awkward_follow_up(rng, n, late, competing),
        rng.uniform(0.5, 2, n),
        np.arange(n) % 2,
    )
    x = np.asfortranarray((rng.normal(size=(n, 3)) + rows.event[:, None]).round(1))
    pairs = pairs_at_risk(rows, weights, strata, None)
    objective = Discordance(x, compared_times(rows, strata, Sample(weights)))
    return objective, lambda beta: np.sum(pairs * ((s := (x * beta).sum(axis=1))[:, None] <= s)) / (n - 1)


CASES |= {
    "late entry": lambda: at_risk_case(competing=False),
    "late entry and competing events": at_risk_case,
}
