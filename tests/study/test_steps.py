"""What holds for every model, through the public interface."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from simulated import QUANTILE, RANK, SLOPES, TRUTH, both_models, site, study

import fedstan as fs

FAST = {"seed": 1, "sampler": "metropolis"}


def z_scores(fit):
    table = fit.summary()
    return table["estimate"] / table["std_error"]


@pytest.mark.parametrize(**both_models)
def test_federate_is_the_three_steps_through_files(model, tmp_path):
    data, sources = study(model)
    fs.fit_target(model, data, seed=1).broadcast.save(tmp_path / "broadcast.json")
    for name, frame in sources.items():
        fs.respond(fs.load(tmp_path / "broadcast.json"), frame, site=name).save(tmp_path / name)
    stepwise = fs.combine(
        fs.load(tmp_path / "broadcast.json"), [fs.load(tmp_path / name) for name in sources]
    )
    fit = fs.federate(model, target=data, sources=sources, seed=1)
    fit.save(tmp_path / "fit.json")
    for other in stepwise, fs.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(fit)):
        assert_frame_equal(other.summary(), fit.summary(), check_exact=True)
        assert_frame_equal(other.sites, fit.sites, check_exact=True)
    assert_frame_equal(fs.load(tmp_path / "fit.json").target.draws, fit.target.draws, check_exact=True)
    assert fit.sites.loc["unlike", "weight"] == 0
    assert fit.sites.loc["unlike", "status"] == "excluded"
    assert np.all(np.abs(fit.params - TRUTH[model]) < 4 * fit.summary()["std_error"])
    assert not fs.fit_target(model, data, seed=2).draws.equals(fit.target.draws)


@pytest.mark.parametrize("sampler", ["stan", "metropolis"])
@pytest.mark.parametrize("model", [QUANTILE, fs.Rank("y ~ a + b + c")], ids=["quantile", "rank"])
def test_units_and_row_order_change_nothing(model, sampler):
    data, sources = study(model)

    def fit(change):
        changed = {name: change(frame) for name, frame in sources.items()}
        return fs.federate(model, change(data), changed, seed=1, sampler=sampler)

    plain = fit(lambda frame: frame)
    changes = [lambda f, c=c, k=k: f.assign(**{c: f[c] * k}) for c in "yb" for k in (0.001, 10_000)]
    for change in (*changes, lambda frame: frame.sample(frac=1, random_state=0)):
        other = fit(change)
        np.testing.assert_allclose(z_scores(other), z_scores(plain), rtol=1e-3)
        np.testing.assert_allclose(other.sites["weight"], plain.sites["weight"], atol=1e-3)


@pytest.mark.parametrize(**both_models)
def test_with_no_usable_source_the_answer_is_the_targets_own(model):
    data, sources = study(model)
    for given, borrow in (
        ({}, "adaptive"),
        ({}, "all"),
        ({"unlike": sources["unlike"]}, "adaptive"),
        (sources, []),
    ):
        fit = fs.federate(model, data, given, borrow=borrow, **FAST)
        assert_frame_equal(fit.summary(), fit.target.summary(), check_names=False)
        assert (fit.sites["weight"] == 0).all()


def test_forced_borrowing_follows_the_user_and_warns():
    data, sources = study(QUANTILE)
    with pytest.warns(fs.FedstanWarning, match="'unlike' was borrowed from on request but differs"):
        everything = fs.federate(QUANTILE, data, sources, borrow="all", **FAST)
    assert everything.sites["status"].eq("borrowed").all()
    assert everything.params["b"] - SLOPES[1] > 4 * everything.summary().loc["b", "std_error"]
    both = fs.federate(QUANTILE, data, sources, borrow=["like", "large"], **FAST)
    np.testing.assert_allclose(both.sites["weight"], [1 / 6, 4 / 6, 0], atol=0.06)
    named = fs.federate(QUANTILE, data, sources, borrow=["like"], **FAST)
    assert named.sites["status"].tolist() == ["borrowed", "excluded", "excluded"]


def test_a_source_with_the_opposite_score_has_an_infinite_statistic():
    data, sources = study(RANK)
    fit = fs.federate(RANK, data, {"reversed": sources["large"].assign(y=lambda f: 1 - f["y"])}, **FAST)
    assert fit.sites.loc["reversed", ["statistic", "p_value", "weight"]].tolist() == [np.inf, 0, 0]


def test_federate_goes_on_without_a_source_that_lacks_variation():
    data, sources = study(QUANTILE)
    sources["like"]["y"] = 0.0
    with pytest.warns(fs.FedstanWarning, match="'like' takes no part.*outcome is constant"):
        fit = fs.federate(QUANTILE, data, sources, **FAST)
    assert fit.sites["status"].tolist() == ["declined", "borrowed", "excluded"]


@pytest.mark.filterwarnings("ignore::fedstan.FedstanWarning")
@pytest.mark.parametrize("shift", [1.0, -50.0])
def test_a_site_specific_intercept_lets_the_slopes_be_borrowed(shift):
    rng = np.random.default_rng(0)
    data, sources = site(QUANTILE, rng, 400), {"shifted": site(QUANTILE, rng, 8000, intercept=2 + shift)}
    assert fs.federate(QUANTILE, data, sources, **FAST).sites["weight"].item() == 0
    fit = fs.federate(fs.Quantile("y ~ a + b + c", site_specific=["Intercept"]), data, sources, **FAST)
    gain = fit.summary()["std_error"] / fit.target.summary()["std_error"]
    assert gain["Intercept"] > 0.8
    assert gain[["a", "b", "c"]].max() < 0.4
    assert np.all(np.abs(fit.params - TRUTH[QUANTILE]) < 4 * fit.summary()["std_error"])


def test_a_site_specific_term_in_the_rank_model():
    rng = np.random.default_rng(0)
    data, sources = site(RANK, rng, 800), {"other": site(RANK, rng, 12_000, slopes=[1.0, 1.0, 0.5])}
    fit = fs.federate(fs.Rank("y ~ a + b + c", scale="a", site_specific="b"), data, sources, **FAST)
    table, alone = fit.summary(), fit.target.summary()
    assert table.loc["a", ["estimate", "std_error"]].tolist() == [1, 0]
    assert table.loc["c", "std_error"] < 0.5 * alone.loc["c", "std_error"]
    assert np.all(np.abs(fit.params - SLOPES) <= 4 * table["std_error"])


def test_the_rank_scales_describe_one_direction_and_need_no_positive_first_term():
    data = site(RANK, np.random.default_rng(0), 800).assign(a=lambda f: -10 * f["a"])
    fits = {
        s: fs.fit_target(fs.Rank("y ~ a + b + c", scale=s), data, **FAST)
        for s in ("unit", "standardized", "a")
    }
    unit = fits["unit"].params
    per_sd = unit * data[["a", "b", "c"]].std()
    np.testing.assert_allclose(fits["standardized"].params, per_sd / np.linalg.norm(per_sd), atol=0.005)
    np.testing.assert_allclose(fits["a"].params, unit / abs(unit["a"]), rtol=0.02)
    assert fits["a"].params["a"] == -1
    scores = pd.DataFrame({scale: fit.predict(data) for scale, fit in fits.items()})
    assert scores.corr().min().min() > 0.9999
    assert scores["unit"].corr(data["y"]) > 0.3


@pytest.mark.parametrize(**both_models)
@pytest.mark.parametrize(
    "settings",
    [
        fs.Settings.paper(R=50, C1=8),
        fs.Settings(perturbation="multinomial"),
        fs.Settings(perturbation="additive"),
    ],
    ids=["paper", "multinomial", "additive"],
)
def test_other_settings_reach_the_same_conclusions(model, settings):
    data, sources = study(model, n=1000)
    default = fs.federate(model, data, sources, **FAST).summary()
    fit = fs.federate(model, data, sources, seed=1, settings=settings)
    assert fit.sites.loc["unlike", "weight"] == 0
    assert np.all(np.abs(fit.params - default["estimate"]) < 1.5 * default["std_error"])
    np.testing.assert_allclose(np.log(fit.summary()["std_error"] / default["std_error"]), 0, atol=np.log(1.5))


def test_the_papers_settings_are_literal():
    data, _ = study(RANK)
    settings, no_noise = fs.Settings.paper(B=2000, B1=60, C1=3), fs.Disclosure(min_cell=1)
    target = fs.fit_target(RANK, data, settings=settings, disclosure=no_noise, **FAST)
    draws, offsets = target.draws.to_numpy()[:, 1:], np.array(target.broadcast.offsets)
    assert target.diagnostics["temperature"].eq(1).all()
    np.testing.assert_allclose(target.params[1:], draws.mean(axis=0))
    np.testing.assert_allclose(
        target.broadcast.summary.curvature, np.linalg.inv(500 * np.cov(draws.T, bias=True))
    )
    assert len(offsets) == 60
    assert np.linalg.norm(offsets, axis=1).max() <= 3 / np.sqrt(500)
    assert all(np.isclose(draws - draws.mean(axis=0), offset).all(axis=1).any() for offset in offsets)


def test_sampling_goes_on_until_the_error_is_small_or_warns():
    data, _ = study(QUANTILE)
    target = fs.fit_target(QUANTILE, data, settings=fs.Settings(draws=100, tolerance=0.02), **FAST)
    assert target.diagnostics["mc_ratio"].max() < 0.02
    assert len(target.draws) > 400
    with pytest.warns(fs.FedstanWarning, match="mix poorly.*max_draws"):
        short = fs.fit_target(QUANTILE, data, settings=fs.Settings(max_draws=100, tolerance=0.02), **FAST)
    assert "mix poorly" in short.broadcast.warnings[0]


@pytest.mark.parametrize(**both_models)
def test_memory_grows_no_faster_than_the_rows(model):
    rng = np.random.default_rng(0)
    broadcast = fs.fit_target(model, site(model, rng, 500), **FAST).broadcast
    fs.respond(broadcast, site(model, rng, 500), site="first")
    large = site(model, rng, 50_000)
    tracemalloc.start()
    fs.respond(broadcast, large, site="large")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 6 * large.to_numpy().nbytes
