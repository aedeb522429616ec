"""Each compiled kernel against a loop over rows or pairs."""

import numpy as np
import pytest
from brute_force import awkward_outcome, awkward_rows, discordant, options, rank_objective
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import mannwhitneyu

from fedstan.approximation.chart import Chart
from fedstan.models.quantile.objective import CheckLoss
from fedstan.models.rank import chain
from fedstan.models.rank.close_pairs import ClosePairs
from fedstan.models.rank.comparisons import Comparisons

quick = settings(max_examples=60)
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


kinds = st.sampled_from(["normal", "tied", "outliers", "clusters"])


@quick
@given(seeds, st.integers(4, 150), kinds, st.sampled_from([2, 4, 150]), options)
def test_every_count_of_pairs_equals_a_loop_over_pairs(seed, n, kind, levels, chosen):
    rng = np.random.default_rng(seed)
    x, (y, design, pairs) = awkward_rows(rng, n, 3, kind), awkward_outcome(rng, n, levels, **chosen)
    objective, beta = (
        rank_objective(x, y, **design),
        rng.integers(-2, 3, 3) if kind == "tied" else rng.normal(size=3),
    )
    compared, score, ours = objective.compared, (x * beta).sum(axis=1), objective.scores(beta.astype(float))
    wrong = pairs * (score[:, None] <= score)
    halves = wrong - pairs * (score[:, None] == score) / 2

    def by_row(table):
        return (table.sum(axis=0) + table.sum(axis=1))[compared.order]

    np.testing.assert_allclose(compared.possible, by_row(pairs), atol=1e-8)
    np.testing.assert_allclose(compared.discordant(ours), by_row(wrong), atol=1e-8)
    np.testing.assert_allclose(compared.discordant(ours, half_ties=True), by_row(halves), atol=1e-8)
    assert compared.total(ours) == pytest.approx(wrong.sum(), abs=1e-8)
    assert chain.discordance(ours, *chain.prepared(compared)) == pytest.approx(wrong.sum(), abs=1e-8)


@quick
@given(
    seeds,
    st.integers(4, 150),
    st.sampled_from(["normal", "tied", "outliers"]),
    st.sampled_from([2, 4, 150]),
    options,
)
def test_sums_over_close_pairs_equal_a_loop_over_pairs(seed, n, kind, levels, chosen):
    rng = np.random.default_rng(seed)
    y, design, pairs = awkward_outcome(rng, n, levels, **chosen)
    compared, x, weight, taps = (
        Comparisons.of(y, **design),
        awkward_rows(rng, n, 3, kind),
        rng.random(n),
        rng.normal(size=23),
    )
    pairs = (pairs if compared.sign > 0 else pairs.T)[np.ix_(compared.order, compared.order)]
    score, x = x.sum(axis=1), np.clip(x, -5, 5)
    lags = np.subtract.outer(np.rint(score / 0.125), np.rint(score / 0.125))
    close = pairs * np.outer(weight, weight) * (np.abs(lags) <= 11)
    tapped, gaps = close * taps[np.clip(lags, -11, 11).astype(int) + 11], x[:, None] - x

    ours, columns = ClosePairs.of(compared, weight, score, 0.5), np.ascontiguousarray(x.T)
    np.testing.assert_allclose(ours.by_lag(), [close[lags == k].sum() for k in range(-11, 12)], atol=1e-8)
    np.testing.assert_allclose(
        ours.second_moment(columns, taps, np.empty((3, n))),
        np.einsum("ij,ijk,ijl->kl", tapped, gaps, gaps),
        atol=1e-7,
    )
    each = tapped[..., None] * gaps
    found = ours.first_moment_by_row(columns, taps, np.empty((3, n)))
    np.testing.assert_allclose(found.T, each.sum(axis=0) + each.sum(axis=1), atol=1e-7)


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
    pairs = discordant((objective.columns.T * beta).sum(axis=1), -objective.compared.level.astype(float))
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
