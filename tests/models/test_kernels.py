"""Each compiled kernel against a loop over rows or pairs."""

import numpy as np
import pytest
from brute_force import awkward_rows, discordant, rank_objective
from fedstan.models.rank.kernels import ordering
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import mannwhitneyu

from fedstan.approximation.chart import Chart
from fedstan.models.quantile.objective import CheckLoss
from fedstan.models.rank.pairs import binned, lag_counts, near_sums

quick = settings(max_examples=60, deadline=None, derandomize=True)
seeds = st.integers(0, 10**6)


def pair_contributions(x, y, beta):
    pairs = discordant((x * beta).sum(axis=1), y)
    return (pairs.sum(axis=0) + pairs.sum(axis=1)) / (2 * (len(y) - 1))


@quick
@given(
    seeds,
    st.integers(2, 400),
    st.integers(2, 5),
    st.sampled_from(["normal", "tied", "outliers", "clusters"]),
    st.sampled_from([2, 3, 12, 1000]),
)
def test_rank_contributions_equal_a_loop_over_pairs(seed, n, p, kind, levels):
    rng = np.random.default_rng(seed)
    x, y = awkward_rows(rng, n, p, kind), np.floor(levels * rng.random(n) ** rng.choice([0.3, 3]))
    y[:2] = 0, levels - 1
    beta = rng.normal(size=p)
    found = rank_objective(x, y).contributions(beta)
    np.testing.assert_allclose(np.sort(found), np.sort(pair_contributions(x, y, beta)), atol=1e-14)


@quick
@given(
    seeds,
    st.integers(2, 150),
    st.sampled_from(["normal", "tied", "outliers"]),
    st.sampled_from([2, 4, 150]),
    st.sampled_from([1.0, -1.0]),
)
def test_sums_over_close_pairs_equal_a_loop_over_pairs(seed, n, kind, levels, sign):
    rng = np.random.default_rng(seed)
    x, y = awkward_rows(rng, n, 3, kind), -np.sort(-rng.integers(levels, size=n))
    weight, taps, score = rng.random(n), rng.normal(size=7), x.sum(axis=1)
    x, starts = np.clip(x, -5, 5), np.append(np.flatnonzero(np.diff(y, prepend=levels)), n)
    lags = np.subtract.outer(np.rint(score / 0.3), np.rint(score / 0.3))
    close = (y[:, None] > y) * np.outer(weight, weight) * (np.abs(lags) <= 3)
    pairs = close * taps[np.clip(lags, -3, 3).astype(int) + 3]
    both, bins, by_row = pairs + sign * pairs.T, binned(score, 0.3, 7), np.zeros((3, n), np.float32)
    totals, cross = near_sums(np.ascontiguousarray(x.T), weight, bins, starts, taps, sign, by_row)
    np.testing.assert_allclose(totals, both.sum(axis=1), atol=1e-9)
    np.testing.assert_allclose(cross, x.T @ pairs @ x, atol=1e-8)
    np.testing.assert_allclose(by_row.T, both.sum(axis=1)[:, None] * x - both @ x, atol=1e-4)
    np.testing.assert_allclose(
        lag_counts(weight, bins, starts, 7), [close[lags == k].sum() for k in range(-3, 4)], atol=1e-9
    )


@quick
@given(seeds, st.integers(1, 3000), st.sampled_from(["normal", "tied", "outliers", "clusters"]))
def test_the_bucket_sort_is_a_stable_argsort(seed, n, kind):
    score = awkward_rows(np.random.default_rng(seed), n + 1, 2, kind).sum(axis=1)
    np.testing.assert_array_equal(
        ordering(score, np.zeros(n + 1, np.uint32)), np.argsort(score, kind="stable")
    )


def test_rows_taken_in_blocks_give_scipys_count():
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(20_001, 3)), rng.random(20_001) < 0.2
    chart, offsets = Chart(np.ones(3), 0.01 * np.eye(3)), rng.normal(size=(2, 3))

    def value(beta):
        return mannwhitneyu(x[~y] @ beta, x[y] @ beta).statistic / (len(y) * (len(y) - 1))

    points = chart.coefficients(offsets)
    np.testing.assert_allclose(rank_objective(x, y).values(points), list(map(value, points)), atol=1e-14)


@pytest.mark.parametrize("levels", [2, 5])
def test_different_rows_tied_in_score_are_discordant(levels):
    rng = np.random.default_rng(0)
    x, y = awkward_rows(rng, 300, 3, "tied"), rng.integers(0, levels, 300).astype(float)
    for beta in ([1.0, 1.0, -2.0], [0.0, 0.0, 0.0]):
        expected = discordant(x @ beta, y).sum() / (300 * 299)
        assert rank_objective(x, y).value(np.array(beta)) == pytest.approx(expected, abs=1e-14)


@pytest.mark.parametrize("levels", [2, 7])
def test_weighted_rank_objective_equals_a_loop_over_pairs(levels):
    rng = np.random.default_rng(1)
    objective = rank_objective(awkward_rows(rng, 80, 3, "tied"), rng.integers(0, levels, 80).astype(float))
    beta, weights = rng.normal(size=3), rng.poisson(1, (4, 80)).astype(float)
    pairs = discordant((objective.columns.T * beta).sum(axis=1), -objective.level.astype(float))
    expected = np.einsum("di,ij,dj->d", weights, pairs, weights) / (80 * 79)
    np.testing.assert_allclose(objective.weighted_values(beta, weights), expected)


@quick
@given(
    seeds,
    st.integers(60, 9000),
    st.integers(1, 8),
    st.floats(0.01, 0.99),
    st.sampled_from([0.01, 0.3, 10]),
    st.booleans(),
)
def test_check_loss_values_equal_a_loop_over_rows(seed, n, p, tau, width, tied):
    rng = np.random.default_rng(seed)
    x = awkward_rows(rng, n, p, "tied" if tied else "normal")
    y = rng.integers(0, 5, n).astype(float) if tied else rng.normal(size=n)
    chart = Chart(np.ones(p) if tied else rng.normal(size=p) / 3, width * rng.normal(size=(p, p)))
    offsets = rng.normal(size=(4, p))

    def loss(beta):
        residual = y - x @ beta
        return np.where(residual > 0, tau * residual, (tau - 1) * residual)

    objective, points = CheckLoss(x, y, tau), chart.coefficients(offsets)
    np.testing.assert_allclose(objective.contributions(chart.centre), loss(chart.centre), atol=1e-12)
    np.testing.assert_allclose(objective.values(points), [loss(point).mean() for point in points], rtol=1e-9)


@pytest.mark.parametrize("kind", ["quantile", "binary", "counts"])
def test_threads_change_nothing_beyond_rounding(kind, monkeypatch):
    rng = np.random.default_rng(2)
    x, beta = awkward_rows(rng, 90_001, 4, "normal"), rng.normal(size=4)
    y = x @ beta + rng.normal(size=len(x))
    objective = (
        CheckLoss(x, y, 0.3)
        if kind == "quantile"
        else rank_objective(x, y > 1 if kind == "binary" else y.round())
    )
    chart, offsets = Chart(beta, 0.02 * np.eye(4)), rng.normal(size=(9, 4))
    points = chart.coefficients(offsets)
    plain = list(map(objective.value, points))
    for threads in "1", "3":
        monkeypatch.setenv("FEDSTAN_THREADS", threads)
        np.testing.assert_allclose(objective.values(points), plain, rtol=1e-8)
