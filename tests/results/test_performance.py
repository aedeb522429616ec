"""The AUC and the check loss, against pROC and against the truth."""

from pathlib import Path

import numpy as np
import pytest
from simulated import QUANTILE, RANK, ask_r, both_models, site, study

import fedstan as fs


@pytest.fixture(scope="module")
def diabetes():
    groups = dict(list(fs.datasets.nhanes().dropna().groupby("group")))
    new, own = groups.pop("Non-Hispanic Black"), groups.pop("Mexican American")
    return fs.federate(fs.Rank("diabetes ~ age + sex + I(bmi > 30)"), own, groups, seed=1), new, groups


def test_areas_their_difference_and_the_curve_are_procs_with_tied_scores(diabetes):
    fit, new, _ = diabetes
    theirs = ask_r(
        """curves <- lapply(list(first, second), function(s) pROC::roc(y, s, direction = "<", quiet = TRUE))
        list(ends = t(sapply(curves, function(one) as.vector(pROC::ci.auc(one)))),
             p = pROC::roc.test(curves[[1]], curves[[2]])$p.value, sensitivity = rev(curves[[2]]$sensitivities))""",
        y=new["diabetes"],
        first=fit.target.predict(new).round(10),
        second=fit.predict(new).round(10),
    )
    ours = fit.performance(new)
    assert ours.index.tolist() == ["target", "combined", "difference"]
    np.testing.assert_allclose(ours[["conf_low", "estimate", "conf_high"]][:2], theirs["ends"], atol=1e-9)
    assert ours.loc["difference", "p_value"] == pytest.approx(theirs["p"][0], rel=1e-6)
    np.testing.assert_allclose(fit.plot("roc", data=new).axes[0].lines[-1].get_ydata(), theirs["sensitivity"])


def test_each_reply_validates_the_targets_score(diabetes):
    fit, _, groups = diabetes
    for name, found in fit.validation().iterrows():  # the file has noise of up to 5% and 1% of the error
        direct = fit.target.performance(groups[name]).loc["target"]
        assert found["estimate"] == pytest.approx(direct["estimate"], abs=0.06 * direct["std_error"])
        assert found["std_error"] == pytest.approx(direct["std_error"], rel=0.015)
    assert "AUC" in repr(fit)
    assert "AUC" in repr(fit.target)


@pytest.mark.parametrize(**both_models)
def test_the_figure_from_the_files_is_near_that_of_new_rows_on_average(model):
    """Small targets, whose figure on their own rows is far too good."""
    rng, errors = np.random.default_rng(0), []
    noise = [f"x{j}" for j in range(3)]
    wide = type(model)(f"y ~ a + b + c + {' + '.join(noise)}")

    def draw(n):
        return site(model, rng, n).assign(**{name: rng.normal(size=n) for name in noise})

    everyone = draw(40_000)
    for seed in range(80):
        own = draw(200)
        fit = fs.federate(
            wide,
            own,
            {"source": draw(2000)},
            seed=seed,
            sampler="metropolis",
            settings=fs.Settings(draws=300),
        )
        files, truth = fit.performance()["estimate"], fit.performance(everyone)["estimate"]
        apparent = fit.performance(own)["estimate"]
        errors.append([*(files - truth)[:3], apparent["difference"] - truth["difference"]])
    means, spreads = np.mean(errors, axis=0), np.std(errors, axis=0) / np.sqrt(len(errors))
    shared = fit.performance(everyone).loc["target", "std_error"]  # every repeat is judged on those rows
    assert (np.abs(means[:2]) < 3 * np.hypot(spreads[:2], shared)).all()
    # The correction rests on the sandwich, which errs wide by up to a quarter at this size.
    assert abs(means[2]) < abs(means[3]) / 4
    assert abs(means[3]) > 5 * spreads[3]


def test_a_quantile_has_its_check_loss_and_the_share_below():
    target, sources = study(QUANTILE)
    model = fs.Quantile("y ~ a + b + c", tau=0.8)
    fit, new = fs.federate(model, target, sources, seed=1), sources["unlike"]
    residuals, ours = new["y"] - fit.predict(new), fit.performance(new)
    losses = np.maximum(0.8 * residuals, -0.2 * residuals)
    assert ours.loc["combined", "estimate"] == pytest.approx(losses.mean())
    assert ours.loc["combined", "std_error"] == pytest.approx(losses.std(ddof=0) / np.sqrt(len(new)))
    assert ours.loc["combined_below", "estimate"] == pytest.approx((residuals < 0).mean())
    assert fit.validation().loc["unlike", "below"] == pytest.approx(
        ours.loc["target_below", "estimate"], abs=1.5 / len(new)
    )

    # Borrowing from a site whose outcomes are higher lifts the fit, and the files alone show it.
    with pytest.warns(fs.FedstanWarning, match="biased"):
        lifted = fs.federate(
            model, target, {"high": sources["large"].eval("y = y + 0.7")}, seed=1, borrow="all"
        )
    files, direct = lifted.performance(), lifted.performance(target)
    assert files.loc["difference", "conf_low"] > 0
    assert files.loc["combined_below", "estimate"] == pytest.approx(
        direct.loc["combined_below", "estimate"], abs=0.04
    )


def test_a_share_that_would_count_a_few_people_is_withheld():
    target, sources = study(QUANTILE)
    fit, rows = fs.fit_target(QUANTILE, target, seed=1), sources["like"]
    two_below = rows.assign(y=rows["y"] - (rows["y"] - fit.predict(rows)).nsmallest(3).max() + 1e-6)
    assert fs.respond(fit.broadcast, two_below, site="s").summary.performance.below is None


def test_what_cannot_be_measured_says_why():
    fit = fs.load(Path(__file__).parents[1] / "samples/v1/quantile-fit.json")
    with pytest.raises(fs.FedstanError, match="hold no performance"):
        fit.performance()
    target, _ = study(RANK)
    score = fs.fit_target(RANK, target, seed=1)
    with pytest.raises(fs.FedstanError, match="No two rows"):
        score.performance(target.assign(y=1))
    with pytest.raises(fs.FedstanError, match="needs some"):
        score.plot("roc")
