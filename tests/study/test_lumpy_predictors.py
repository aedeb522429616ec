"""Simulated twins of clinical data: strong and rare classes, separation, and outcomes heaped on tens."""

import math
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal
from scipy.special import expit
from scipy.stats import binom, mannwhitneyu
from simulated import ask_r

import fedstan as fs
from fedstan.exchange.file import sealed
from fedstan.models.quantile.heaps import rounding_widths, spread_ties

FORMULA = "died ~ age + pressure + stage"
TRUTH = np.array([0.08, -0.02, 0.7, 1.4, 2.5])
FAST = {"seed": 1, "sampler": "metropolis"}
pytestmark = pytest.mark.filterwarnings("error::fedstan.FedstanWarning")


def patients(rng, n=1500, effects=TRUTH[2:]):
    """Four classes of heart failure, the worst in 1% of patients, and about 8% deaths."""
    stage = np.searchsorted([0.85, 0.97, 0.99], np.arange(n) / n)
    rows = pd.DataFrame({"age": rng.normal(61, 12, n).round(), "pressure": rng.normal(130, 24, n).round(-1)})
    index = (rows - [61, 130]) @ TRUTH[:2] + np.append(0, effects)[stage] - 3.1
    return rows.assign(
        stage=np.array(["I", "II", "III", "IV"])[stage], died=1 * (rng.random(n) < expit(index))
    )


def separated(seed=0, n=1500):
    """Everyone in class IV dies."""
    return patients(np.random.default_rng(seed), n, [0.7, 1.4, 50])


def auc(score, died):
    return mannwhitneyu(score[died == 1], score[died == 0]).statistic / (died.sum() * (1 - died).sum())


@pytest.mark.parametrize("data_seed", range(3))
def test_no_seed_or_sampler_matters_or_loses_to_logistic_regression(data_seed):
    data = patients(np.random.default_rng(data_seed))
    simple = np.array(ask_r(f"unname(predict(glm({FORMULA}, binomial, data)))", data=data))
    fits = [
        fs.fit_target(fs.Rank(FORMULA), data, seed=seed, sampler=s)
        for seed in (1, 2)
        for s in ("stan", "metropolis")
    ]
    first = fits[0].summary()
    for fit in fits:
        assert auc(fit.predict(data), data["died"]) > auc(simple, data["died"]) - 0.005
        assert np.all(np.abs(fit.params - first["estimate"]) < 0.3 * first["std_error"])
        np.testing.assert_allclose(fit.summary()["std_error"], first["std_error"], rtol=0.1)
        assert fit.summary().abs().eq(1).equals(first.abs().eq(1))


def test_identical_sources_narrow_the_intervals_around_the_truth():
    """Of 60 studies, fewer than 50 cover once in a thousand tries at a true rate of 0.95, and mostly at 0.8."""
    covered, ratios, warned = [], [], []
    for seed in range(60):
        rng = np.random.default_rng(seed)
        sources = {name: patients(rng) for name in "abcdef"}
        with warnings.catch_warnings(record=True) as caught:
            warnings.filterwarnings("always", "The sites differ by more than chance")
            fit = fs.federate(
                fs.Rank(FORMULA, scale="age"), patients(rng), sources, borrow="adaptive", **FAST
            )
        warned += caught
        tables, truth = [fit.target.summary()[1:], fit.summary()[1:]], TRUTH[1:] / TRUTH[0]
        covered.append([(table["conf_low"] < truth) & (truth < table["conf_high"]) for table in tables])
        ratios.append(tables[1].loc["pressure", "std_error"] / tables[0].loc["pressure", "std_error"])
    assert np.sum(covered, axis=0).min() >= 50
    assert np.mean(ratios) < 0.55
    assert len(warned) <= 2  # that warning tests at the level 0.005


@pytest.mark.parametrize("scale", ["standardized", "unit", "age"])
def test_a_separated_class_is_open_above_and_spoils_nothing_else(scale, tmp_path):
    model, data = fs.Rank(FORMULA, scale=scale), separated()
    fs.federate(
        model, data, {name: separated(k + 1) for k, name in enumerate("abc")}, borrow="adaptive", **FAST
    ).save(tmp_path / "fit")
    fit = fs.load(tmp_path / "fit")
    for table in fit.target.summary(), fit.summary(), fit.summary(interval="robust"), fit.sensitivity():
        assert table.loc["stage[T.IV]", "conf_high"] == (np.inf if scale == "age" else 1)
        assert table.loc["stage[T.IV]", "conf_low"] > 0
        assert np.isfinite(table.loc[["age", "pressure"], ["conf_low", "conf_high"]]).all(axis=None)
    for kind in "forest", "heterogeneity":
        assert ">" in {line.get_marker() for axes in fit.plot(kind).axes for line in axes.lines}
    assert fit.summary().loc["age", "conf_low"] > 0 > fit.summary().loc["pressure", "conf_high"]
    assert "no upper bound for" in str(fit)

    predicted = fit.predict(data, level=0.95)
    assert np.isfinite(predicted["estimate"]).all()
    assert np.isinf(predicted["conf_high"][data["stage"] == "IV"]).all()
    assert np.isfinite(predicted[data["stage"] == "I"]).all(axis=None)
    ratios = fit.transform(
        lambda b: [b["pressure"] / b["age"], b["stage[T.IV]"] / b["age"], b["age"] / b["stage[T.IV]"]]
    )
    assert ratios["conf_high"].eq(np.inf).tolist() == [False, True, False]
    assert -np.inf < ratios["conf_low"].iloc[0] < ratios["conf_high"].iloc[0] < 0
    assert 0 <= ratios["conf_low"].iloc[2] < ratios["estimate"].iloc[2] / 100
    assert (
        fit.transform(lambda b: math.exp(3 * b["stage[T.IV]"] / fit.params["stage[T.IV]"]))[
            "conf_high"
        ].item()
        == np.inf
    )
    fit.report(tmp_path / "report.html")
    assert "no upper bound for" in (tmp_path / "report.html").read_text()


def test_scaled_by_an_unbounded_term_the_others_reach_zero():
    with pytest.warns(fs.FedstanWarning, match="Name a stronger term"):
        table = fs.fit_target(fs.Rank(FORMULA, scale="stage[T.IV]"), separated(), **FAST).summary()
    assert table.loc["age", "conf_low"] <= 0 < table.loc["age", "estimate"]
    assert table.loc["stage[T.IV]"].tolist()[:4] == [1, 0, 1, 1]


def graded(seed, n):
    """A grade with an odds ratio of 6.7 for each step, beside a treatment that matters and two idle predictors."""
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame(rng.normal([3, 55, 0], [1.1, 15, 1], (n, 3)), columns=["grade", "age", "marker"])
    rows = rows.assign(grade=rows["grade"].round().clip(1, 5), treated=1 * (rng.random(n) < 0.35))
    return rows.assign(relapse=1 * (rng.random(n) < expit(rows @ [1.9, 0, 0, -0.9] - 6)))


@pytest.mark.parametrize("seed", range(4))
def test_a_dominant_grade_is_fitted_with_an_open_end_and_a_plain_sign_has_a_small_p_value(seed):
    model = fs.Rank("relapse ~ grade + age + marker + treated", scale="grade")
    table = fs.fit_target(model, graded(seed, 12_000), **FAST).summary()
    assert table.loc["treated", "conf_low"] < -0.9 / 1.9
    assert table.loc["treated", "conf_high"] == 0
    assert table.loc["treated", "p_value"] < 0.001


def test_a_root_that_ranks_worse_than_the_simple_fit_by_chance_is_not_refused():
    """Within a grade the ranks follow the angle between two idle coefficients, which is all noise."""
    model, data = (
        fs.Rank("relapse ~ grade + age + marker + treated", scale="grade"),
        graded(53, 3000),
    )
    row = fs.fit_target(model, data, **FAST).summary().loc["treated"]
    assert row["conf_low"] < -0.9 / 1.9 < row["conf_high"]


def test_a_ratio_to_a_precise_and_open_term_shrinks_to_zero_and_keeps_its_sign():
    fit = fs.fit_target(fs.Rank("relapse ~ grade + age + marker + treated"), graded(0, 12_000), **FAST)
    ratio = fit.transform(lambda b: b["treated"] / b["grade"]).iloc[0]
    assert ratio["estimate"] / 100 < ratio["conf_high"] < 0
    assert ratio["p_value"] < 0.001


def test_sources_can_bound_what_the_target_cannot_unless_the_term_is_site_specific():
    rng = np.random.default_rng(0)
    data, sources = patients(rng), {"large": patients(rng, 100_000)}
    shared, apart = (
        fs.federate(fs.Rank(FORMULA, site_specific=own), data, sources, borrow="all", **FAST)
        for own in ((), "stage")
    )
    assert shared.target.summary().loc["stage[T.IV]", "conf_high"] == 1
    assert (shared.summary()[["conf_low", "conf_high"]].abs() < 1).all(axis=None)
    assert apart.summary().loc["stage[T.IV]", "conf_high"] == 1


def test_a_rare_reference_level_opens_its_whole_factor_and_no_other_term():
    table = fs.fit_target(
        fs.Rank("died ~ age + pressure + C(stage, ref='IV')"), separated(), **FAST
    ).summary()
    assert table["conf_low"].eq(-1).tolist() == [False, False, True, True, True]
    assert table.loc["age", "conf_low"] > 0


def test_at_unit_length_an_interval_is_the_range_over_the_normal_ellipsoid():
    target = fs.fit_target(fs.Rank("died ~ age + pressure + I(stage == 'IV')"), separated(), **FAST)
    sent, angles = target.broadcast, np.linspace(0, 2 * np.pi, 5000)
    root = np.array(sent.basis) @ np.linalg.cholesky(sent.summary.quadratic().covariance)
    edge = (
        sent.centre + 1.959964 * np.column_stack([np.cos(angles), np.sin(angles)]) @ root.T
    ) * sent.model.spread
    edge /= np.linalg.norm(edge, axis=1, keepdims=True)
    np.testing.assert_allclose(target.summary()["conf_low"][:2], edge.min(axis=0)[:2], atol=1e-3)
    np.testing.assert_allclose(target.summary()["conf_high"][:2], edge.max(axis=0)[:2], atol=1e-3)


@pytest.mark.parametrize(("tau", "rows"), [(0.5, 4), (0.5, 6), (0.9, 20), (0.9, 50), (0.1, 20)])
def test_a_small_groups_quantile_is_open_where_no_order_statistic_bounds_it(tau, rows):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        {"y": rng.normal(size=1500), "a": rng.normal(size=1500), "rare": 1 * (np.arange(1500) < rows)}
    )
    table = fs.fit_target(fs.Quantile("y ~ a + rare", tau=tau), data, **FAST).summary()
    expected = [binom.pmf(0, rows, chance) > 0.05 for chance in (tau, 1 - tau)]
    assert np.isinf(table.loc["rare", ["conf_low", "conf_high"]]).tolist() == expected
    assert np.isfinite(table.drop("rare")).all(axis=None)


def test_a_source_does_not_test_a_limit_that_would_describe_a_few_rows():
    rng = np.random.default_rng(0)
    data = patients(rng).assign(rare=lambda rows: 1 * (rows.index < 4))
    sent = fs.fit_target(fs.Quantile("pressure ~ age + rare"), data, **FAST).broadcast
    probes = [sent.limits[0], (-float(data["age"].max()) + 0.5, 1.0, 0.0)]
    fields = {
        **dict(sent),
        "limits": probes,
        "summary": sent.summary.model_copy(update={"rises": ((0.0, 1.0),) * 2}),
    }
    rises = fs.respond(sealed(fs.Broadcast, **fields), data, site="source").summary.rises
    assert [rise is None for rise in rises] == [False, True]


@pytest.mark.parametrize("in_tens", [0.5, 1.0])
def test_a_heaped_outcome_gives_the_quantiles_of_what_was_measured(in_tens):
    """Unspread, the median is 160 at every age, with no error to speak of."""
    rng = np.random.default_rng(0)
    age = rng.normal(0, 12, 40_000)
    exact = 158 + 0.1 * age + 27 * rng.normal(size=len(age))
    data = pd.DataFrame(
        {"age": age, "y": np.where(rng.random(len(age)) < in_tens, exact.round(-1), exact.round())}
    )
    heaped, clean = (
        fs.fit_target(fs.Quantile("y ~ age"), rows, **FAST).summary() for rows in (data, data.assign(y=exact))
    )
    assert np.all(np.abs(heaped["estimate"] - [158, 0.1]) < 3 * clean["std_error"])
    np.testing.assert_allclose(heaped["std_error"], clean["std_error"], rtol=0.2)
    shuffled = fs.fit_target(fs.Quantile("y ~ age"), data.sample(frac=1, random_state=0), **FAST).summary()
    assert_frame_equal(shuffled[["estimate", "std_error"]], heaped[["estimate", "std_error"]], rtol=0.02)


def test_a_heap_spreads_to_its_peers_and_a_mass_stays():
    values = np.array([100.0, 105, 109, 110, 115, 120, 130])
    np.testing.assert_array_equal(
        rounding_widths(values, np.array([40, 8, 1, 60, 9, 50, 30])), [0, 5, 0, 10, 5, 10, 0]
    )
    assert rounding_widths(np.arange(4.0), np.array([500, 3, 2, 2]))[0] == 0


@settings(max_examples=30)
@given(st.integers(0, 10**6), st.sampled_from([0.001, 7.0]))
def test_spreading_follows_units_and_rows_and_keeps_the_order_of_heaps(seed, unit):
    rng = np.random.default_rng(seed)
    x = np.column_stack([np.ones(2000), rng.normal(size=2000)])
    y, order = rng.integers(0, 6, 2000).astype(float), rng.permutation(2000)
    spread = spread_ties(y, x, x.T @ x)
    assert len(set(spread)) == np.count_nonzero((y > 0) & (y < 5)) + 2
    assert np.abs(spread - y).max() <= 0.5
    np.testing.assert_allclose(
        spread_ties(unit * y[order], x[order], x.T @ x), unit * spread[order], atol=1e-9
    )


def test_each_kind_of_warning_is_one_line_that_lists_its_sites():
    rng = np.random.default_rng(0)
    sources = {name: patients(rng) for name in ("Leeds", "Oslo", "Graz", "Lyon", "Bern")}
    for name in "Leeds", "Oslo":
        sources[name]["pressure"] /= 7.5
    for name in "Graz", "Lyon":
        sources[name] = sources[name][:20]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = fs.federate(fs.Rank(FORMULA), patients(rng), sources, borrow="adaptive", **FAST)
    assert {one.filename for one in caught} == {__file__}
    units, absent = (str(one.message) for one in caught)
    assert all(text in units for text in ("'Leeds'", "'Oslo'", "'pressure' may be in other units"))
    assert units.count("Check the units") == 1
    assert absent.startswith("'Graz' and 'Lyon' take no part.")
    assert "Too few" in absent
    printed = str(fit).partition("Warnings\n")[2]
    assert printed.count("\n- ") == 2
    assert "- Leeds and Oslo: " in printed


def test_chains_that_fail_are_an_error_and_not_a_table():
    def stuck(theta, x, y):
        return np.abs(y - x @ theta) + 3 * np.sin(1e4 * theta).sum()

    data = patients(np.random.default_rng(0))
    with pytest.raises(fs.FedstanError, match=r"mix poorly|did not move|flat around|worse than"):
        fs.fit_target(
            fs.Custom("pressure ~ age", stuck, name="rough"),
            data,
            settings=fs.Settings(max_draws=200),
            **FAST,
        )
