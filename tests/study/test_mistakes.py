"""Bad input names its cause; doubtful input warns and finishes."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from simulated import QUANTILE, RANK, both_models, site

import fedstan as fs

FAST = {"seed": 1, "sampler": "metropolis"}


def data_for(model, n=400):
    return site(model, np.random.default_rng(0), n)


@pytest.mark.parametrize(**both_models)
@pytest.mark.parametrize(
    ("damage", "message", "uninformed"),
    [
        (lambda f: f.assign(c=f["a"] - 2 * f["b"]), "'c' is collinear with 'a', 'b'.*Remove", "abc"),
        (lambda f: f.assign(c=3 - f["a"]), "'c' is collinear with .*'a'", "ac"),
        (lambda f: f.assign(b=0.1), "'b' is constant.*Remove", "b"),
    ],
)
@pytest.mark.filterwarnings("ignore::fedstan.FedstanWarning")
def test_a_term_that_repeats_others_stops_a_target_but_not_a_source(model, damage, message, uninformed):
    data = data_for(model)
    with pytest.raises(fs.FedstanError, match=message):
        fs.fit_target(model, damage(data), **FAST)
    reply = fs.respond(fs.fit_target(model, data, **FAST).broadcast, damage(data), site="source")
    assert set(reply.summary.uninformed) - {"Intercept"} == set(uninformed)


@pytest.mark.parametrize(**both_models)
@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda f: f.drop(columns="b"), "'b'"),
        (lambda f: f.head(12), "Too few rows: 12.*fewer terms"),
        (lambda f: f.assign(y=1), "one class"),
    ],
)
@pytest.mark.filterwarnings("ignore::fedstan.FedstanWarning")
def test_unsuitable_data_are_refused_at_both_ends(model, damage, message):
    data = data_for(model)
    with pytest.raises(fs.FedstanError, match=message):
        fs.fit_target(model, damage(data), **FAST)
    broadcast = fs.fit_target(model, data, **FAST).broadcast
    with pytest.raises(fs.FedstanError, match=message):
        fs.respond(broadcast, damage(data), site="source")


@pytest.mark.parametrize("tau", [0, 1, 50, -0.1, float("nan"), "0.5", None, True, [0.25, 0.5]])
def test_a_bad_tau_is_refused(tau):
    with pytest.raises(fs.FedstanError, match=r"tau is .*strictly between 0 and 1"):
        fs.Quantile("y ~ a", tau=tau)


@pytest.mark.parametrize(
    ("model", "change", "message"),
    [
        (RANK, lambda f: f.assign(**{c: f[c] > 0 for c in "abc"}), "needs a continuous predictor"),
        (RANK, lambda f: f.loc[f.index.repeat(2)].assign(y=[0, 1] * 400), "no signal"),
        (RANK, lambda f: f.assign(y=f["a"].rank() <= 5), "Too few events: 5"),
        (fs.Rank("y ~ a"), lambda f: f, "needs two"),
        (fs.Rank("y ~ a + b", scale="aa"), lambda f: f, "Did you mean 'a'"),
        (fs.Quantile("y ~ a", site_specific=["intercept"]), lambda f: f, "Did you mean 'Intercept'"),
        (fs.Quantile("y ~ a", site_specific=["Intercept", "a"]), lambda f: f, "nothing to borrow"),
        (fs.Quantile("y ~ a", tau=0.001), lambda f: f, "none is expected beyond"),
        (QUANTILE, lambda f: f.assign(y=f["a"] + 1), "give the outcome exactly"),
    ],
)
def test_a_model_that_the_data_cannot_support_is_refused(model, change, message):
    with pytest.raises(fs.FedstanError, match=message):
        fs.fit_target(model, change(data_for(model)), **FAST)


@pytest.mark.parametrize(
    ("model", "change", "message"),
    [
        (QUANTILE, lambda f: f.assign(y=f["y"].clip(lower=2.2)), "heavy ties"),
        (QUANTILE, lambda f: f.assign(y=f["y"].clip(lower=1.0)), "heavy ties"),
        (
            fs.Quantile("y ~ a + b", tau=0.9),
            lambda f: f.assign(y=f["y"] * np.exp(f["c"].abs() + f["a"])),
            "spread changes",
        ),
        (
            fs.Rank("y ~ a + b + c", scale="c"),
            lambda f: f.assign(c=f["c"].to_numpy()[::-1]),
            "Name a stronger term",
        ),
        (
            fs.Rank("y ~ . - b - c"),
            lambda f: f.assign(**{f"noise{k}": np.roll(f["b"], k) for k in range(1, 9)}),
            "pulls the coefficient of 'a' towards zero",
        ),
        (RANK, lambda f: f.head(45), "fewer than 8 events"),
        (fs.Quantile("y ~ a + b", tau=0.98), lambda f: f, "Only about 8 rows lie beyond"),
        (RANK, lambda f: f.assign(y=f["a"] + f["b"] > 0), "separate the outcome perfectly"),
    ],
)
@pytest.mark.filterwarnings("ignore::fedstan.FedstanWarning")
def test_doubtful_data_warn_and_finish(model, change, message):
    with pytest.warns(fs.FedstanWarning, match=message):
        target = fs.fit_target(model, change(data_for(model)), **FAST)
    assert np.isfinite(target.cov).all(axis=None)
    assert target.broadcast.warnings


def test_draws_at_the_edge_of_the_ball_warn():
    with pytest.warns(fs.FedstanWarning, match="reach the edge"):
        fs.fit_target(QUANTILE, data_for(QUANTILE), settings=fs.Settings(radius=3), **FAST)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: fs.fit_target("y ~ a", d), "Give fs.Quantile"),
        (lambda d: fs.fit_target(QUANTILE, d, seed=1.5), "seed is 1.5"),
        (lambda d: fs.fit_target(QUANTILE, d, sampler="nuts"), "'stan', 'metropolis'"),
        (lambda d: fs.fit_target(QUANTILE, d, settings={"draws": 5}), "Give fs.Settings"),
        (lambda d: fs.fit_target(QUANTILE, d, settings=fs.Settings(points=10), **FAST), "at least 32"),
        (lambda d: fs.fit_target(QUANTILE, d, settings=fs.Settings.paper(R=0.5), **FAST), "Raise R"),
        (lambda d: fs.fit_target(QUANTILE, d, settings=fs.Settings.paper(C1=0.01), **FAST), "Raise C1"),
        (lambda d: fs.Settings(chains=1), "chains is 1"),
        (lambda d: fs.Settings(temperature=1, dispersion=2), "only one"),
        (lambda d: fs.federate(QUANTILE, d, [d]), "dictionary"),
        (lambda d: fs.federate(QUANTILE, d, {"Leeds": d}, borrow=["York"]), "'York', which sent no reply"),
        (lambda d: fs.federate(QUANTILE, d, {"Leeds": d}, borrow="Leeds"), "a list of site names"),
        (lambda d: fs.federate(QUANTILE, d, {"Leeds": d.drop(columns="a")}, **FAST), "At 'Leeds'"),
    ],
)
def test_bad_options_are_named(call, message):
    with pytest.raises(fs.FedstanError, match=message):
        call(data_for(QUANTILE))


def test_whole_floats_are_counts_and_seeds():
    data = data_for(QUANTILE)
    floats = fs.fit_target(QUANTILE, data, seed=1.0, sampler="metropolis", settings=fs.Settings(draws=300.0))
    assert (
        floats.broadcast == fs.fit_target(QUANTILE, data, settings=fs.Settings(draws=300), **FAST).broadcast
    )


@pytest.mark.filterwarnings("ignore::fedstan.FedstanWarning")
@settings(max_examples=60)
@given(
    st.integers(0, 10**6),
    st.booleans(),
    st.integers(25, 200),
    st.sampled_from([0.05, 0.5, 0.9]),
    st.booleans(),
)
def test_nasty_data_give_finite_results_or_a_named_error(seed, ranked, n, tau, specific):
    rng = np.random.default_rng(seed)
    options = {"site_specific": ["c"] if specific else []}
    model = (
        fs.Rank("y ~ a + b + c", **options) if ranked else fs.Quantile("y ~ a + b + c", tau=tau, **options)
    )
    nasty = [
        np.round,
        np.sign,
        np.exp,
        lambda v: v**7,
        lambda v: v + 1e5,
        lambda v: np.maximum(v, 1),
        lambda v: v,
    ]

    def frame():
        plain = site(QUANTILE, rng, n)
        return plain.assign(**{column: nasty[rng.integers(len(nasty))](plain[column]) for column in plain})

    quick = fs.Settings(max_draws=500)
    try:
        fit = fs.federate(model, frame(), {"one": frame(), "two": frame()}, settings=quick, **FAST)
    except fs.FedstanError:
        return
    table = fit.summary(interval="robust")
    assert np.isfinite(table[["estimate", "std_error", "p_value"]]).all(axis=None)
    assert (table["conf_low"] < table["conf_high"]).all()
    assert (fit.summary()["std_error"] > 0).all()
