"""The numerical parts of a risk model, against their definitions and against survival."""

import numpy as np
import pandas as pd
import pytest
from brute_force import awkward_follow_up
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from simulated import ask_r, followed

from fedstan.models.rank.risk_sets import FollowUp
from fedstan.risk import measures
from fedstan.risk.curve import basis, fit_curve
from fedstan.risk.outcome import Outcome, OutcomeByTime
from fedstan.risk.regression import regress, to_risk


@settings(max_examples=40)
@given(st.integers(0, 10**6), st.sampled_from(["binary", "censored", "late"]), st.booleans())
def test_each_part_is_the_derivative_by_a_rows_weight(seed, kind, competing):
    rng, n = np.random.default_rng(seed), 60
    rows, weights = awkward_follow_up(rng, n, kind == "late", competing), rng.lognormal(size=n)
    risk, nudge = rng.integers(1, 9, n) / 10, 1e-6 * rng.normal(size=n)

    def outcome(weights):
        return Outcome(rows.event, weights) if kind == "binary" else OutcomeByTime.of(rows, weights, 0, 8)

    here, up, down = (outcome(weights * np.exp(sign * nudge)) for sign in (0, 1, -1))
    assert here.mass.sum() == pytest.approx(1)
    pairs = np.outer(here.mass * here.case, here.mass * ~here.case)
    ordered = (1 + np.sign(risk[:, None] - risk)) / 2
    assert measures.auc(here, risk)[0] == pytest.approx(np.sum(pairs * ordered) / pairs.sum())
    # A regression's parts take the weights of competing events as known, as survival's do.
    slope = [measures.slope] * (kind == "binary" or not competing)
    for measure in (measures.auc, measures.brier, measures.observed_expected, *slope):
        change = (measure(up, risk)[0] - measure(down, risk)[0]) / 2
        assert measure(here, risk)[1] @ nudge == pytest.approx(change, rel=1e-2, abs=1e-10)


def test_incidence_and_regression_with_late_entry_and_competing_events_are_survivals():
    d = followed(np.random.default_rng(0), 400, late=True)
    theirs = ask_r(
        """library(survival)
        d$id <- seq_len(nrow(d))
        d$state <- factor(d$status)
        curve <- summary(survfit(Surv(entry, time, state) ~ 1, d, id = id), 1.5)
        d$case <- d$status == 1 & d$time <= 1.5
        cox <- coxph(Surv(entry, time, case) ~ a + b, d, ties = "breslow", cluster = id)
        risk <- 1 - summary(survfit(cox, data.frame(a = 0, b = 0)), 1.5)$surv
        long <- finegray(Surv(time, state) ~ ., d, etype = "1")
        gray <- coxph(Surv(fgstart, fgstop, fgstatus) ~ a + b, long, weights = fgwt)
        unname(c(curve$pstate[2], curve$std.err[2], coef(cox), sqrt(diag(vcov(cox))), risk, coef(gray)))""",
        d=d,
    )
    rows = FollowUp(*(pd.Series.to_numpy(one) for one in (d.time, d.status == 1, d.entry, d.status == 2)))
    x, ones = d[["a", "b"]].to_numpy().T, np.ones(len(d))
    risk, parts = OutcomeByTime.of(rows, ones, 0, 1.5).risk(ones > 0)
    cox = regress(OutcomeByTime.of(rows._replace(competing=None), ones, 0, 1.5), x)
    gray = regress(OutcomeByTime.of(rows._replace(entry=None), ones, 0, 9), x)
    errors = np.linalg.norm(cox.parts()[1:], axis=1)
    ours = [
        risk,
        np.linalg.norm(parts),
        *cox.slopes,
        *errors,
        to_risk(cox.at.intercept, timed=True),
        *gray.slopes,
    ]
    assert_allclose(ours, theirs, rtol=1e-5)


@settings(max_examples=30)
@given(st.integers(0, 10**6), st.floats(-3, 3), st.floats(0, 5))
def test_the_curve_never_falls_and_keeps_the_mean_risk(seed, bend, spent):
    rng = np.random.default_rng(seed)
    u = rng.normal(size=500)
    outcome = Outcome(
        rng.random(500) < to_risk(u + bend * np.abs(u), timed=False), rng.uniform(0.5, 1.5, 500)
    )
    shape = fit_curve(outcome, u, spent).shape
    assert (np.diff(shape @ basis(np.linspace(-50, 50, 500))) >= 0).all()
    assert outcome.mass @ to_risk(shape @ basis(u), timed=False) == pytest.approx(outcome.mass @ outcome.case)
