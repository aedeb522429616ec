"""Prediction, the delta method, sensitivity and leave-one-out."""

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from simulated import QUANTILE, both_models, site, study

import fedstan as fs

FAST = {"seed": 1, "sampler": "metropolis"}


@pytest.fixture(scope="module")
def fit():
    return fs.federate(QUANTILE, *study(QUANTILE), **FAST)


def test_prediction_is_the_linear_form_with_its_interval(fit):
    new = pd.DataFrame({"c": [1.0, 0.0], "a": [2.0, np.nan], "b": [-1.0, 0.0]}, index=["first", "second"])
    row = np.array([1, 2, -1, 1])
    assert fit.predict(new)["first"] == pytest.approx(row @ fit.params)
    assert np.isnan(fit.predict(new)["second"])
    assert fit.predict(new, level=0.9).loc["first", "std_error"] == pytest.approx(
        np.sqrt(row @ fit.cov @ row)
    )


def test_the_delta_method_matches_the_derivative_of_a_ratio(fit):
    a, b = fit.params[["a", "b"]]
    gradient = np.array([0, 1 / b, -a / b**2, 0])
    found = fit.transform(lambda p: {"ratio": p["a"] / p["b"]}).loc["ratio"]
    assert found["estimate"] == a / b
    assert found["std_error"] == pytest.approx(np.sqrt(gradient @ fit.cov @ gradient), rel=1e-6)
    assert_frame_equal(fit.transform(lambda p: p), fit.summary(), atol=1e-8)
    with pytest.raises(fs.FedstanError, match=r"KeyError.*Intercept, a, b, c"):
        fit.transform(lambda p: p["age"])


def test_leave_one_out_is_a_fit_without_that_site(fit):
    data, sources = study(QUANTILE)
    del sources["large"]
    assert_frame_equal(
        fit.leave_one_out().loc["large"], fs.federate(QUANTILE, data, sources, **FAST).summary()
    )


@pytest.mark.parametrize(**both_models)
def test_sensitivity_runs_from_the_wald_interval_to_the_tipping_point(model):
    fit = fs.federate(model, *study(model), **FAST)
    ends = ["conf_low", "conf_high"]
    assert_frame_equal(fit.sensitivity(0)[ends], fit.summary()[ends])
    for term, tipping in fit.sensitivity()["tipping_point"].items():
        assert fit.sensitivity(tipping).loc[term, ends].abs().min() == pytest.approx(0, abs=1e-8)
    errors = fit.target.summary()["std_error"]
    assert_frame_equal(fit.sensitivity(2 * errors, units="coefficient")[ends], fit.sensitivity(2)[ends])


def test_the_sensitivity_bias_is_what_shifting_a_source_does():
    rng = np.random.default_rng(0)
    data, source = site(QUANTILE, rng, 500), site(QUANTILE, rng, 50_000)
    fits = [
        fs.federate(
            QUANTILE, data, {"s": source.assign(y=source["y"] + shift * source["a"])}, borrow="all", **FAST
        )
        for shift in (0, 0.05)
    ]
    bias = fits[0].sensitivity({"a": 0.05}, units="coefficient")["bias"]
    np.testing.assert_allclose(bias, np.abs(fits[1].params - fits[0].params), atol=0.001)
    assert bias["a"] == pytest.approx(0.05, rel=0.03)


def test_without_borrowing_no_bound_tips_a_conclusion():
    fit = fs.federate(QUANTILE, study(QUANTILE)[0], {}, **FAST)
    assert (fit.sensitivity(5)["tipping_point"] == np.inf).all()
    assert_frame_equal(fit.summary(interval="robust"), fit.target.summary())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.summary(level=95), "level is 95.*between 0 and 1"),
        (lambda fit: fit.summary(interval="exact"), "'wald', 'robust'"),
        (lambda fit: fit.sensitivity(-1), "bound is -1"),
        (lambda fit: fit.sensitivity({"aa": 1}), "Did you mean 'a'"),
        (lambda fit: fs.combine(fit.target.broadcast, []).target.draws, "does not carry the draws"),
    ],
)
def test_mistakes_are_named(fit, call, message):
    with pytest.raises(fs.FedstanError, match=message):
        call(fit)
