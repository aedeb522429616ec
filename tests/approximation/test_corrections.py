"""Each constant and correction of docs/mathematics/, on simulated sites with a known truth: with it, and without."""

from functools import cache

import numpy as np
import pytest
from brute_force import rank_objective
from scipy.special import expit

from fedstan.approximation import Influence
from fedstan.models import bulk
from fedstan.models.quantile import heaps
from fedstan.models.quantile import optimum as quantile
from fedstan.models.quantile.objective import CheckLoss
from fedstan.models.rank import comparisons
from fedstan.models.rank import optimum as rank
from fedstan.models.rank.close_pairs import KERNEL, KERNEL_BEND


def uneven_tail(rng):
    """The 0.9 quantile is zero, and the spread grows with the first predictor."""
    x = np.column_stack([np.ones(400), rng.normal(size=(400, 5))])
    return CheckLoss(x, (rng.exponential(size=400) + np.log(0.1)) * np.exp(0.6 * x[:, 1]), 0.9), np.eye(6)[1]


def small_tail(rng):
    x = np.column_stack([np.ones(200), rng.normal(size=(200, 7))])
    return CheckLoss(x, rng.exponential(size=200) + np.log(0.1), 0.9), np.eye(8)[1:]


def scattered_group(rng):
    """Four rows, two far above their median and two far below."""
    x = np.column_stack([np.ones(300), np.arange(300) < 4])
    return CheckLoss(x, rng.normal(size=300) + np.pad([-8, -8, 8, 8], (0, 296)), 0.5), np.eye(2)[1]


def rounded(rng):
    """The outcome is recorded in tens, and the contrast is the slope less its true value."""
    x = np.column_stack([np.ones(1000), rng.normal(size=1000)])
    y = np.round(x @ [120, 1.2] + 8 * rng.normal(size=1000), -1)
    return CheckLoss(x, heaps.spread_ties(y, x, x.T @ x) - 1.2 * x[:, 1], 0.5), np.eye(2)[1]


def binary(rng, x, chance, truth):
    """With the contrast that is zero for every multiple of the truth, and measures the last term against the first."""
    contrast = np.eye(len(truth))[-1] - truth[-1] / truth[0] * np.eye(len(truth))[0]
    return rank_objective(x, rng.random(len(x)) < chance(x @ truth)), contrast


def mistyped(rng):
    x = rng.normal(size=(400, 3))
    y = rng.random(400) < expit(x @ [1, 1, 1])
    x[np.argmin(y), 2] = 1000
    return rank_objective(x, y), np.array([-1, 0, 1.0])


def mistyped_and_idle(rng):
    """The wild value is of a predictor with no effect, so its row may land among the close pairs."""
    x = rng.normal(size=(400, 3))
    x[:8, 2] *= 100
    return binary(rng, x, expit, np.array([1, 1, 0.0]))


def levelling(rng, n=800):
    """The chance levels off, and the second predictor is skewed, so logistic regression gets the balance wrong."""
    x = np.column_stack([rng.normal(size=n), rng.gamma(0.7, size=n)])
    return binary(rng, x, lambda score: 0.05 + 0.7 * expit(2 * score), np.array([0.7, 1.5]))


def two_slopes(rng):
    """The chance rises steeply with the score where the second predictor varies, and slowly elsewhere."""
    first = rng.uniform(-3, 3, 1500)
    x = np.column_stack([first, rng.normal(size=1500) * (first > 0)])
    return binary(rng, x, lambda score: expit(np.where(score > 0, 2.5, 0.1) * score - 3), np.array([1, 0.3]))


def mostly_zero(rng):
    """Just over a quarter of the rows have a dose, so its upper quartile is next to zero."""
    x = np.column_stack([rng.normal(size=800), rng.exponential(size=800) * (np.arange(800) < 203)])
    return binary(rng, x, expit, np.array([1, 0.5]))


def rare_group(rng):
    x = np.column_stack([rng.normal(size=(800, 2)), np.arange(800) < 16])
    return binary(rng, x, lambda score: expit(score - 2), np.array([0.8, 0.4, 2.5]))


def separated(rng):
    """All ten rows of a group have the event, so its standard error decides whether it has a lower bound."""
    x = np.column_stack([rng.normal(size=(800, 2)), np.arange(800) < 10])
    return rank_objective(x, rng.random(800) < expit(x @ [1, 0.4, 50] - 2.5)), np.eye(3)[2]


def few_close_pairs(rng):
    """The continuous predictor has almost no effect, so hardly any pair of rows from two grades is close."""
    x = np.column_stack([rng.integers(-2, 3, 1500), rng.normal(size=1500), rng.random(1500) < 0.35])
    return binary(rng, x, expit, np.array([1.9, 0.05, -0.9]))


def matched_pairs(rng):
    """One row of each pair is the case, by a conditional logistic model. The last three predictors are idle."""
    x = rng.normal(size=(1000, 5))
    latent = (x @ [1, 0.5, 0, 0, 0] + rng.gumbel(size=1000)).reshape(-1, 2)
    case = (latent == latent.max(axis=1, keepdims=True)).ravel()
    return rank_objective(x, case, strata=np.arange(1000) // 2), np.eye(5)[2:]


def uneven_pairs(rng):
    """The case is the likelier row by the sum of the predictors, but far more surely where the first decides."""
    x = rng.normal(size=(1600, 2))
    gaps = x[::2] - x[1::2]
    first = rng.random(800) < expit(gaps.sum(axis=1) * np.where(np.abs(gaps).argmax(axis=1), 0.5, 3))
    case = np.column_stack([first, ~first]).ravel()
    return rank_objective(x, case, strata=np.arange(1600) // 2), np.array([-1, 1.0])


def fitted(objective):
    """The chart of a site's estimate, and the covariance on it."""
    found = objective.optimum(None)
    units = None if objective.sample.by_row else found.influence.by_unit(objective.sample)
    return found.chart, found.quadratic(None if units is None else units @ units.T / objective.n).covariance


def simulate(design, sites):
    """The errors of a contrast whose true value is zero, and their standard errors."""
    rng, errors, spreads = np.random.default_rng(0), [], []
    for _ in range(sites):
        objective, contrast = design(rng)
        chart, covariance = fitted(objective)
        root = chart.basis @ np.linalg.cholesky(covariance)
        errors.append(contrast @ chart.centre)
        spreads.append(np.linalg.norm(contrast @ root, axis=-1))
    return np.array(errors), np.array(spreads)


def bias(errors, spreads):
    return abs(errors.mean()) / np.median(spreads)


def missed(errors, spreads):
    return np.mean(np.abs(errors) > 1.96 * spreads)


def miscalibration(errors, spreads):
    return abs(np.log(errors.std() / np.median(spreads)))


def understatement(errors, spreads):
    """Of the variance, on average, which is what counts once sites are combined."""
    return errors.var() / np.mean(spreads**2)


def unsteadiness(errors, spreads):
    return np.log(spreads).std()


def noise(errors, spreads):
    return np.sqrt(np.mean(errors**2))


def width(errors, spreads):
    return np.median(spreads)


def no_leverage(self, rows=slice(None)):
    return self.of(rows)


def no_departure(expected, departure, influence):
    return expected


def all_rows_alike(columns, root):
    return np.ones(columns.shape[1])


def no_heaps(values, counts):
    return np.zeros(len(values))


def no_bias(self, curvature):
    return np.zeros(len(curvature))


@property
def as_though_unmatched(self):
    return KERNEL - (1 + (self.error / self.bandwidth) ** 2) / 2 * KERNEL_BEND


# The switch; then a design, its number of sites, a measure, and the most that the measure may be.
PARTS = {
    "density's bandwidth": ((quantile, "_BANDWIDTH", 0.5), small_tail, 200, unsteadiness, 0.27),
    "least density": ((quantile, "_FLATTEST", 1e-6), scattered_group, 5, width, 50),
    "rescaling": ((quantile, "_RESCALINGS", 1), uneven_tail, 300, bias, 0.35),
    "quantile's bias": ((quantile._Smoothed, "bias", no_bias), uneven_tail, 300, bias, 0.35),
    "leverage": ((Influence, "corrected", no_leverage), small_tail, 200, missed, 0.05),
    "heaps": ((heaps, "rounding_widths", no_heaps), rounded, 40, missed, 0.15),
    "fence": ((bulk, "_FENCE", np.inf), mistyped, 20, noise, 0.4),
    "rows' weights": ((rank, "_row_weights", all_rows_alike), mistyped_and_idle, 40, miscalibration, 0.4),
    "kernel's bandwidth": ((rank, "_BANDWIDTH", 5.0), levelling, 200, bias, 0.2),
    "few partners": ((comparisons, "_FEW_PARTNERS", 1.0), matched_pairs, 200, missed, 0.075),
    "pairs' kernel": (
        (rank._Equation, "corrected_kernel", as_though_unmatched),
        uneven_pairs,
        150,
        bias,
        1.2,
    ),
    "pairs' noisiest": ((rank, "_NOISIEST", rank._NOISIEST / 3), uneven_pairs, 150, bias, 1.2),
    "corrected kernel": ((rank._Equation, "corrected_kernel", KERNEL), levelling, 200, bias, 0.2),
    "ridge": ((rank, "_RIDGE", 1e-2), separated, 60, width, 3),
    "ridge left": ((rank, "_RIDGE_LEFT", 1e-3), separated, 60, width, 3),
    "trust": ((rank, "_HALF_TRUSTED", 0.0), rare_group, 100, unsteadiness, 0.5),
    "departure": ((rank, "_observed", no_departure), two_slopes, 60, miscalibration, 0.2),
    "noisiest": ((rank, "_NOISIEST", np.inf), few_close_pairs, 60, noise, 0.5),
    "least curvature": ((rank, "_FLATTEST", 0.0), rare_group, 150, understatement, 1.0),
}
as_it_is = cache(simulate)


@pytest.mark.parametrize("part", PARTS)
def test_a_part_meets_a_bound_that_is_missed_without_it(part, monkeypatch):
    switch, design, sites, measure, most = PARTS[part]
    assert measure(*as_it_is(design, sites)) < most
    monkeypatch.setattr(*switch)
    assert measure(*simulate(design, sites)) > most


def test_rows_that_are_in_no_pair_do_not_count_towards_the_scarcity():
    strata = np.array([0, 0, 1, 1, 1, 2, 3, 3, 3, 3])
    objective = rank_objective(np.arange(10.0)[:, None], [1, 0, 1, 0, 0, 1, 0, 0, 0, 0], strata=strata)
    assert objective.compared.scarcity == pytest.approx(np.cbrt(27 / np.mean([1, 1, 2, 2, 2])))


def test_the_model_based_precision_is_the_same_multiple_of_the_sandwichs_in_strata_of_any_size():
    """Otherwise a site with matched pairs would be pooled as though it were three times as precise as it is."""
    rng, ratios = np.random.default_rng(0), {2: [], 4: [], 100: []}
    for size in [*ratios] * 20:
        x = rng.normal(size=(2800, 4))
        latent = (x @ [1, 0.5, 0, 0] + rng.gumbel(size=2800)).reshape(-1, size)
        case = latent >= np.sort(latent)[:, [-max(1, size // 4)]]
        objective = rank_objective(x, case.ravel(), strata=np.arange(2800) // size)
        chart, covariance = fitted(objective)
        precision = chart.basis.T @ objective.information(chart.centre) @ chart.basis
        ratios[size].append(np.cbrt(np.linalg.det(precision @ covariance)))
    medians = list(map(np.median, ratios.values()))
    assert max(medians) < 1.5 * min(medians)


def test_a_predictor_that_is_mostly_zero_is_not_cut_off_beside_zero():
    found = simulate(mostly_zero, 30)
    assert noise(*found) < 0.25
    assert missed(*found) < 0.2
