"""R-hat and the effective sample size, against ArviZ."""

import numpy as np
import pytest
from arviz_stats.base import array_stats
from hypothesis import example, given
from hypothesis import strategies as st
from scipy.signal import lfilter

from fedstan.sampling.diagnostics import convergence


@given(
    seed=st.integers(0, 10**6),
    chains=st.integers(2, 5),
    length=st.integers(100, 401),
    memory=st.floats(-0.6, 0.98),
    apart=st.sampled_from([0, 0.3, 3]),
    digits=st.sampled_from([0, 12]),
)
# The sums of autocorrelations stay positive up to the last lag.
@example(seed=78336, chains=5, length=100, memory=-0.5625, apart=0.3, digits=12)
def test_the_diagnostics_are_those_of_arviz(seed, chains, length, memory, apart, digits):
    noise = np.random.default_rng(seed).standard_t(5, (3, chains, length))
    series = (lfilter([1], [1, -memory], noise) + apart * np.arange(chains)[:, None]).round(digits)
    found = convergence(np.moveaxis(series, 0, -1), np.ones(3))
    assert found.r_hat == pytest.approx(array_stats.rhat(series), rel=1e-9)
    assert found.ess == pytest.approx(array_stats.ess(series, method="mean"), rel=1e-9)


def test_a_term_that_never_moves_fails_unless_the_scale_fixes_it():
    draws = np.random.default_rng(0).standard_normal((4, 500, 3)) * [1, 0, 0]
    assert convergence(draws, np.array([1.0, 0, 0])).met(0.05)
    assert not convergence(draws, np.array([1.0, 1, 0])).met(0.05)
