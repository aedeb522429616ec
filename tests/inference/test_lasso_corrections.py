"""The corrections of docs/mathematics/combining.md, on normal summaries whose truth is zero: with each, and without."""

from types import SimpleNamespace

import numpy as np
import pytest

import fedstan as fs
from fedstan.approximation import Quadratic
from fedstan.inference import calibrated, penalised
from fedstan.inference.combination import Evidence, Penalty, dissimilarity, unpenalised, weighted

N, Q = 500, 4
TARGET = Quadratic(N, np.zeros(Q), np.eye(Q), N * np.eye(Q))
PLAN = SimpleNamespace(settings=fs.Settings(), seed=1)


@pytest.fixture(autouse=True)
def quick_solver(monkeypatch):
    monkeypatch.setattr(penalised, "_MOST_UNKNOWNS_FOR_CVXPY", 0)


def studies(count, variances, level=None, far=0.0):
    """Each one's error, combination and sources. The target's own error is `far` in every term, or else random."""
    rng = np.random.default_rng(0)
    for _ in range(count):
        own = far or rng.normal(size=Q)
        sources = [Evidence(rng.normal(size=Q) * v**0.5 - own, v * np.eye(Q), np.eye(Q)) for v in variances]
        combined, _ = calibrated.adaptive(TARGET, sources, Penalty(True, level), PLAN)
        yield own + combined.z, combined, sources


def noise(found):
    return np.sqrt(np.mean([error**2 for error, *_ in found]))


def test_the_second_test_keeps_equal_sources_when_the_target_is_far_off(monkeypatch):
    """Equal weights on the nine sites would give 0.38."""
    assert noise(studies(40, [1] * 8, far=2)) < 0.57
    monkeypatch.setattr(calibrated, "_against_the_rest", lambda _, k, one, __: dissimilarity(TARGET, one))
    assert noise(studies(40, [1] * 8, far=2)) > 0.57


def test_a_penalty_that_falls_with_their_number_keeps_many_equal_sources():
    def dropped(level):
        return np.mean(
            [~combined.weights.any(axis=(1, 2)) for _, combined, _ in studies(10, [1] * 30, level)]
        )

    assert dropped(None) < 0.1 < dropped(np.sqrt(Q / N) / 2)


def test_counting_the_penaltys_effect_as_error_keeps_the_level_when_the_target_is_far_off():
    def covers(error, combined):
        return np.abs(error) < 1.96 * np.sqrt(np.diag(combined.covariance))

    found = list(studies(40, [0.01], far=1.5))
    counted = np.mean([covers(error, combined) for error, combined, _ in found])
    ignored = np.mean(
        [covers(error, weighted(TARGET, sources, one.weights)) for error, one, sources in found]
    )
    assert counted > 0.95 > ignored


def test_model_based_weights_do_not_favour_the_sites_that_erred_one_way():
    """Here a site's sandwich grows with its estimate, as a rare group's does."""
    errors = np.random.default_rng(0).normal(size=(200, Q))

    def bias(expected):
        sources = [Evidence(one, np.diag(np.exp(0.6 * one)), np.eye(Q), expected) for one in errors]
        return abs(unpenalised(TARGET, sources, Q).z.mean())

    assert bias(np.eye(Q)) < 0.15 < bias(None)
