"""Each sum over the pairs of late entry and competing events, against a loop over pairs."""

import numpy as np
from brute_force import awkward_follow_up, pairs_at_risk
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from fedstan.common.sample import Sample
from fedstan.models.rank import chain
from fedstan.models.rank.at_risk import compared_times
from fedstan.models.rank.close_pairs import ClosePairs
from fedstan.models.rank.pairs import REACH, binned
from fedstan.models.rank.risk_sets import paired


@settings(max_examples=120)
@given(
    seed=st.integers(0, 10**6),
    n=st.integers(14, 50),
    kind=st.sampled_from([(True, False), (False, True), (True, True)]),
    stratified=st.booleans(),
    weighted=st.booleans(),
    horizon=st.sampled_from([None, 7.0]),
)
def test_every_kernel_equals_a_loop_over_pairs(seed, n, kind, stratified, weighted, horizon):
    rng = np.random.default_rng(seed)
    rows, strata = awkward_follow_up(rng, n, *kind), np.arange(n) % (1 + stratified)
    weights = rng.lognormal(size=n) if weighted else np.ones(n)
    pairs, groups = pairs_at_risk(rows, weights, strata, horizon), strata if stratified else None
    assert_array_equal(paired(rows, groups, horizon), [pairs.any(axis=1), pairs.any(axis=0)])

    compared = compared_times(rows, groups, Sample(weights if weighted else None), horizon)
    pairs, score = pairs[np.ix_(compared.order, compared.order)], rng.normal(size=n).round(1)
    wrong, tied = pairs * (score[:, None] <= score), pairs * (score[:, None] == score)

    def by_row(table):
        return table.sum(axis=0) + table.sum(axis=1)

    assert_allclose(compared.possible, by_row(pairs), atol=1e-9)
    assert_allclose(compared.total(score), wrong.sum(), atol=1e-9)
    assert_allclose(compared.discordant(score), by_row(wrong), atol=1e-9)
    assert_allclose(compared.discordant(score, half_ties=True), by_row(wrong - tied / 2), atol=1e-9)
    members, row = compared.members
    assert_allclose(chain.discordance(score[row], *chain.prepared(members)), wrong.sum(), atol=1e-9)

    own, taps, columns = rng.random(n), rng.normal(size=2 * REACH + 1), rng.normal(size=(2, n))
    close, bins = ClosePairs.of(compared, own, score, 0.4), binned(score, 0.1).astype(int)
    lag = bins[:, None] - bins
    near = pairs * np.outer(own, own) * (np.abs(lag) <= REACH)
    assert_allclose(close.by_lag(), [near[lag == k].sum() for k in range(-REACH, REACH + 1)], atol=1e-9)
    tapped = near * taps[np.clip(lag + REACH, 0, 2 * REACH)]
    expected = [by_row(tapped * (column[:, None] - column)) for column in columns]
    assert_allclose(close.first_moment_by_row(columns, taps, np.empty((2, n))), expected, atol=1e-9)
