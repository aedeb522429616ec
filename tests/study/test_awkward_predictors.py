"""Outliers, long tails, rare groups and weak signals: the right answer, or a warning that names the term."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit
from simulated import RANK, both_models, site

import fedstan as fs
from fedstan.models.bulk import middle_and_fences

ANCHORED = fs.Rank("y ~ a + b + c", scale="a")
NO_RULES = fs.Disclosure(min_cell=1)  # the usual ones refuse a column that one person's value decides
pytestmark = pytest.mark.filterwarnings("ignore::fedstan.FedstanWarning")


def fitted(model, data, seed=1, sampler="metropolis", **options):
    return fs.fit_target(model, data, seed=seed, sampler=sampler, **options)


def said(message, text):
    return any(text in warning for warning in message.warnings)


def logistic(rng, n, c, effect):
    """`c` is the third predictor. On the scale of `a`, the truth is (1, -0.5, effect)."""
    data = site(RANK, rng, n).assign(c=c)
    return data.assign(y=rng.random(n) < expit(data["a"] - 0.5 * data["b"] + effect * data["c"]))


@pytest.mark.parametrize(("n", "sampler"), [(500, "metropolis"), (500, "stan"), (1500, "stan")])
@pytest.mark.parametrize("slip", [1e3, -1e12])
def test_one_wild_value_counts_in_the_rank_model_as_one_row(n, sampler, slip):
    data = site(RANK, np.random.default_rng(0), n)
    clean = fitted(ANCHORED, data, sampler=sampler).summary().drop("a")
    data.loc[0, "b"] = slip
    target = fitted(ANCHORED, data, sampler=sampler, disclosure=NO_RULES)
    wild = target.summary().drop("a")
    assert (abs(wild["estimate"] - clean["estimate"]) < 0.5 * clean["std_error"]).all()
    np.testing.assert_allclose(wild["std_error"], clean["std_error"], rtol=0.25)
    assert said(target.broadcast, "variance of 'b'")


@pytest.mark.parametrize(**both_models)
def test_a_lone_outlier_is_named_at_both_ends_and_a_large_mean_is_not_one(model):
    data = site(model, np.random.default_rng(0), 400)
    broadcast = fitted(model, data).broadcast
    assert broadcast.warnings == ()
    assert not said(fs.respond(broadcast, data.assign(c=data["c"] + 3e6), site="far"), "variance")
    data.loc[7, "c"] = 70.5
    assert said(fs.respond(broadcast, data, site="slip", disclosure=NO_RULES), "variance of 'c'")
    assert said(fitted(model, data, disclosure=NO_RULES).broadcast, "variance of 'c'")
    with pytest.raises(fs.FedstanError, match=r"the rows that c puts far from the rest \(1\)"):
        fs.respond(broadcast, data, site="slip")


def test_a_very_skewed_predictor_leaves_the_rank_model_unbiased():
    """Over 30 studies, a mean z-score of an unbiased estimate has a standard error of 0.18."""
    scores = []
    for seed in range(30):
        rng = np.random.default_rng(seed)
        target, source = (logistic(rng, n, np.exp(2 * rng.normal(size=n)), -0.15) for n in (500, 2000))
        fit = fs.federate(ANCHORED, target, {"source": source}, seed=1, sampler="metropolis", borrow="all")
        scores.append((fit.params["c"] + 0.15) / fit.summary().loc["c", "std_error"])
    assert abs(np.mean(scores)) < 0.6
    assert np.std(scores) < 1.4


@settings(max_examples=50)
@given(st.integers(0, 10**6), st.integers(8, 300), st.floats(0.01, 0.99), st.sampled_from([-3.0, 0.5, 1e6]))
def test_fences_follow_units_and_never_cut_an_indicator(seed, n, share, unit):
    rng = np.random.default_rng(seed)
    assert middle_and_fences(unit * (rng.random(n) < share))[1:] == (-np.inf, np.inf)
    values = np.append(rng.normal(size=n), 1e4)
    middle, low, high = middle_and_fences(values)
    assert low < middle < high < 30
    moved = middle_and_fences(unit * rng.permutation(values) + 7)
    np.testing.assert_allclose(np.sort(moved), np.sort(unit * np.array([low, middle, high]) + 7), atol=1e-9)


def test_a_rare_indicator_does_not_carry_the_chains_away():
    errors = []
    for seed in range(10):
        data = logistic(np.random.default_rng(seed), 500, np.arange(500) < 15, -1)
        target = fitted(ANCHORED, data)
        errors.append(target.summary()["std_error"])
        assert abs(target.params["b"] + 0.5) < 0.5
        assert target.broadcast.warnings == ()
    # Logistic regression's are about 0.12 and 0.6. A sample with one case among the 15 has no bound for c.
    assert np.max(errors, axis=0)[1] < 0.25
    assert np.median(errors, axis=0)[2] < 3 * 0.6


def test_a_weak_term_in_small_units_cannot_set_the_length():
    data = site(RANK, np.random.default_rng(0), 400)
    assert said(fitted(RANK, data.assign(c=data["c"] / 100)).broadcast, "coefficient of 'c' is too uncertain")


@pytest.mark.parametrize(("slope", "ever"), [(0.25, True), (1, False)])
def test_a_signal_that_is_barely_there_warns(slope, ever):
    """At the weak slope, about half of all samples are refused outright, and a fifth warned of."""
    warned, refusals = [], []
    for seed in range(30):
        data = site(RANK, np.random.default_rng(seed), 200, slopes=[slope, -slope, slope])
        try:
            warned.append(said(fitted(RANK, data).broadcast, "signal is weak"))
        except fs.FedstanError as error:
            refusals.append(str(error))
    assert any(warned) == bool(refusals) == ever
    assert all("no signal" in refusal for refusal in refusals)
