"""`borrow="partial"`, as a user meets it."""

import pickle
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from pandas.testing import assert_frame_equal
from simulated import QUANTILE, RANK, SLOPES, both_models, site, study

import fedstan as fs

QUICK = {"seed": 1, "sampler": "metropolis"}


@cache
def exchanged(model):
    data, sources = study(model)
    target = fs.fit_target(model, data, **QUICK)
    return target, [fs.respond(target.broadcast, rows, site=name) for name, rows in sources.items()]


def widths(fit):
    return fit.summary().eval("conf_high - conf_low")


def scattered(rng, spread, count=6):
    """The target's true slopes, its rows, and its sources."""
    slopes = SLOPES + spread * rng.standard_normal((1 + count, 3))
    target, *sources = (site(QUANTILE, rng, 400, own) for own in slopes)
    return slopes[0], target, {f"site {k}": rows for k, rows in enumerate(sources)}


@pytest.mark.filterwarnings("ignore::fedstan.FedstanWarning")
def test_it_covers_where_the_wald_interval_does_not():
    """Sites differ by one and a half standard errors. With 180 intervals, 0.9 is three errors under 0.95."""
    rng, covered = np.random.default_rng(0), []
    for seed in range(60):
        truth, data, sources = scattered(rng, 0.095)
        target = fs.fit_target(QUANTILE, data, seed=seed, sampler="metropolis")
        replies = [fs.respond(target.broadcast, rows, site=name) for name, rows in sources.items()]
        tables = [fs.combine(target, replies, borrow=way).summary()[1:] for way in ("partial", "adaptive")]
        covered.append([(table["conf_low"] < truth) & (truth < table["conf_high"]) for table in tables])
    partial, wald = np.mean(covered, axis=(0, 2))
    assert partial > 0.9
    assert wald < 0.75


@pytest.mark.parametrize(**both_models)
def test_one_source_is_enough_and_a_far_one_does_not_spoil_the_rest(model):
    target, (like, large, unlike) = exchanged(model)
    one, two, three = (
        fs.combine(target, replies, borrow="partial")
        for replies in ([large], [like, large], [like, large, unlike])
    )
    assert (widths(one) < 0.95 * widths(target)).all()
    assert (np.abs(three.params - two.params) < 0.25 * two.summary()["std_error"]).all()
    assert (widths(three) < 1.15 * widths(two)).all()
    assert abs(three.sites.loc["unlike", "weight"]) < 0.03


@pytest.mark.parametrize(**both_models)
def test_neither_order_nor_saving_changes_a_digit(model, tmp_path):
    target, replies = exchanged(model)
    fit = fs.combine(target, replies, borrow="partial")
    fit.save(tmp_path / "fit.json")
    backwards = fs.combine(target, replies[::-1], borrow="partial")
    for other in backwards, fs.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(fit)):
        assert_frame_equal(other.summary(), fit.summary(), check_exact=True)
    assert_frame_equal(fs.combine(target, replies).heterogeneity, fit.heterogeneity)


def test_the_sources_of_the_targets_kind_are_named(tmp_path):
    rng = np.random.default_rng(0)
    shifts = {"a": 0, "b": 0, "x": 0.5, "y": 0.5, "z": 0.5}
    sources = {name: site(QUANTILE, rng, 1500, SLOPES + shift) for name, shift in shifts.items()}
    fit = fs.federate(QUANTILE, site(QUANTILE, rng, 400), sources, borrow="partial", **QUICK)
    assert fit.sites["same_kind"].round().tolist() == [1, 1, 0, 0, 0]
    assert fit.sites["reason"].tolist() == ["partly pooled"] * 2 + ["of another kind than the target"] * 3
    fit.report(tmp_path / "report.html")
    said = "Of 5 sources, a and b were found to be of the target"
    assert said in " ".join(str(fit).split())
    assert (tmp_path / "report.html").read_text().count(said) == 2  # under the sites, and in the methods
    assert "same_kind" not in fs.combine(fit.target, [], borrow="partial").sites


def test_a_fit_of_a_release_keeps_the_model_that_made_it():
    """The figures are those that 0.2.0 gives for these files."""
    folder = Path(__file__).parents[1] / "samples"
    partial, adaptive = fs.load(folder / "v2/partial-fit.json"), fs.load(folder / "v1/quantile-fit.json")
    assert "same_kind" not in partial.sites
    np.testing.assert_allclose(
        partial.leave_one_out()["conf_low"][:3], [93.80522795, 0.4295978, 1.45302398], rtol=1e-6
    )
    np.testing.assert_allclose(
        adaptive.heterogeneity["conf_high"][1:], [3.24980711, 16.10269608, 8.6351182, 6.31637135], rtol=1e-6
    )


def test_units_do_not_matter():
    def fitted(y, a):
        data, sources = study(QUANTILE)
        data, *rest = (rows.assign(y=y * rows["y"], a=a * rows["a"]) for rows in (data, *sources.values()))
        fit = fs.federate(QUANTILE, data, dict(zip(sources, rest, strict=True)), borrow="partial", **QUICK)
        return fit.summary().drop(columns="p_value").mul(np.array([1, a, 1, 1]) / y, axis=0)

    plain = fitted(1, 1)
    assert (fitted(1024, 1 / 64) - plain).abs().le(0.05 * plain["std_error"], axis=0).all(axis=None)


def test_predictions_and_transforms_come_from_the_same_posterior():
    target, replies = exchanged(QUANTILE)
    fit = fs.combine(target, replies, borrow="partial")
    table, origin = fit.summary(), site(QUANTILE, np.random.default_rng(0), 1) * 0
    columns = ["estimate", "std_error", "conf_low", "conf_high"]
    np.testing.assert_allclose(fit.predict(origin, level=0.95)[columns], table.loc[["Intercept"], columns])
    doubled = fit.transform(lambda b: {"twice": 2 * b["a"]})
    np.testing.assert_allclose(doubled[columns], 2 * table.loc[["a"], columns], rtol=1e-5)
    np.testing.assert_allclose(np.diag(fit.cov), table["std_error"] ** 2)


def test_a_wider_prior_borrows_less():
    target, replies = exchanged(QUANTILE)
    found = [
        widths(fs.combine(target, replies, borrow="partial", prior_scale=s)).mean() for s in (0.01, 0.07, 0.5)
    ]
    assert found[0] < found[1] < found[2] < widths(target).mean()


def test_a_prior_with_no_spread_is_refused():
    with pytest.raises(fs.FedstanError, match="prior_scale"):
        fs.combine(*exchanged(QUANTILE), borrow="partial", prior_scale=0)


def test_heterogeneity_finds_the_spread_and_the_wald_interval_is_called_too_narrow():
    _, data, sources = scattered(np.random.default_rng(0), 0.12, 25)
    with pytest.warns(fs.FedstanWarning, match="Wald interval is too narrow"):
        spread = fs.federate(QUANTILE, data, sources, borrow="adaptive", **QUICK).heterogeneity
    assert spread["estimate"][1:].between(0.06, 0.2).all()
    assert spread["estimate"].idxmin() == "Intercept"


def test_equal_sites_give_no_warning():
    _, data, sources = scattered(np.random.default_rng(0), 0, 50)
    with warnings.catch_warnings(action="error"):
        spread = fs.federate(QUANTILE, data, sources, borrow="adaptive", **QUICK).heterogeneity["relative"]
    # One term's variance over 51 sites has a standard error of 0.2, so chance alone can show a spread of 0.6.
    assert spread.mean() < 0.6


def test_a_site_specific_term_has_no_spread_and_no_source_is_an_error():
    model = fs.Quantile("y ~ a + b + c", site_specific=["Intercept"])
    target, replies = exchanged(model)
    assert fs.combine(target, replies).heterogeneity["estimate"].isna().tolist() == [
        True,
        False,
        False,
        False,
    ]
    with pytest.raises(fs.FedstanError, match="no source"):
        _ = fs.combine(target, []).heterogeneity


@pytest.mark.parametrize("name", ["quantile", "rank", "literal", "custom"])
def test_version_1_replies_are_pooled(name):
    folder = Path(__file__).parents[1] / "samples" / "v1"
    broadcast, reply = (fs.load(folder / f"{name}-{kind}.json") for kind in ("broadcast", "reply"))
    fit, full = (fs.combine(broadcast, [reply], borrow=way) for way in ("partial", "all"))
    assert widths(full).sum() < widths(fit).sum()
    assert 0 < fit.sites["weight"].item() < full.sites["weight"].item()


@pytest.mark.parametrize("borrow", ["adaptive", "partial"])
def test_any_fit_leads_with_its_own_result_and_shows_the_other(borrow, tmp_path):
    target, replies = exchanged(RANK)
    fit, partial, paper = (fs.combine(target, replies, borrow=way) for way in (borrow, "partial", "adaptive"))
    fit.report(tmp_path / "report.html")
    report = (tmp_path / "report.html").read_text()
    for text in " ".join(str(fit).split()), report:
        assert f"Result: {fit.summary().columns.name}" in text
        for one in partial, paper:
            assert "({conf_low:.3f}, {conf_high:.3f})".format(**one.summary().loc["b"]) in text
    assert ("halved and doubled" in report) == (borrow == "partial")
    labels = [label.get_text() for label in fit.plot("heterogeneity").axes[0].get_yticklabels()]
    assert sorted(labels) == ["large", "like", "target", "unlike"]
