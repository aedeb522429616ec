"""Robust and bias-aware intervals, in the normal model where their level is known."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import foldnorm, norm

from fedstan.inference.intervals import biased_quantile, robust_interval, tipping_bias

reals = st.floats(-8, 8)


def test_without_nearby_sources_the_robust_interval_is_the_targets_own():
    for sources in (np.array([]), np.array([500.0])):
        low, high, p_value = robust_interval(3.0, 2.0, sources, np.ones(len(sources)), 3.0, 0.9)
        assert (low, high) == pytest.approx(norm.interval(0.9, 3, 2))
        assert p_value == pytest.approx(2 * norm.sf(1.5))


@pytest.mark.parametrize("sources", [[0], [0, 0, 2, 2], [1], [3], [-2.5, 2.5], [5]], ids=str)
def test_the_level_holds_whatever_the_sources_say(sources):
    """The truth is 0; quantiles of the target's estimate stand in for replications."""
    estimates = norm.ppf((np.arange(400) + 0.5) / 400)
    errors = np.full(len(sources), 0.3)
    ends = np.array(
        [robust_interval(e, 1.0, np.array(sources, float), errors, e, 0.95)[:2] for e in estimates]
    )
    assert np.mean((ends[:, 0] <= 0) & (ends[:, 1] >= 0)) >= 0.95 - 1 / 400
    if sources == [0]:
        assert np.mean(ends[:, 1] - ends[:, 0]) < 0.9 * 2 * 1.96


@settings(max_examples=100)
@given(reals, st.lists(reals, max_size=4), reals, st.sampled_from([0.01, 0.5, 0.9, 0.95, 0.999999]))
def test_the_p_value_agrees_with_the_interval(estimate, sources, combined, level):
    low, high, p_value = robust_interval(
        estimate, 1.0, np.array(sources), np.ones(len(sources)), combined, level
    )
    assert low - 1e-12 <= min(estimate, combined) <= max(estimate, combined) <= high + 1e-12
    if min(abs(low), abs(high)) > 0.03:
        assert (low <= 0 <= high) == (p_value >= 1 - level)


@pytest.mark.parametrize("bias", [0, 0.5, 3, 40])
def test_the_bias_aware_margin_is_a_folded_normal_quantile(bias):
    margin = biased_quantile(bias, 0.95)
    assert foldnorm.cdf(margin, bias) == pytest.approx(0.95)
    assert tipping_bias(-margin, 0.95) == pytest.approx(bias, abs=1e-5)
