"""Complete rows that are weighted to stand for the incomplete ones."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from incomplete import EXACT, FAST, MEDIAN, SCORE, TRUTH, answer, lacking, like, site
from pandas.testing import assert_frame_equal
from scipy.optimize import minimize
from scipy.special import expit, log_expit
from typer.testing import CliRunner

import fedstan as fs
from fedstan.cli import app
from fedstan.common.response import Logit, Response
from fedstan.common.sample import Sample

pytestmark = pytest.mark.filterwarnings("ignore::fedstan.FedstanWarning")
SAMPLES = Path(__file__).parents[1] / "samples"


def weighted(rows, **options):
    return fs.Table(rows, incomplete="weight", **options)


@pytest.fixture(scope="module")
def sent():
    return fs.fit_target(MEDIAN, site(np.random.default_rng(0)), **FAST).broadcast


@pytest.mark.parametrize("n", [300, 45_000])
def test_the_chance_is_that_of_a_general_optimiser(n):
    rng = np.random.default_rng(1)
    z, among, penalty = (
        np.vstack([np.ones(n), rng.normal(size=(2, n))]),
        rng.random(n) < 0.8,
        np.arange(1.0, 4),
    )
    has = rng.random(n) < expit(z[0] + z[1])

    def loss(beta):
        return (penalty @ beta**2 / 2 - log_expit((2 * has - 1) * (beta @ z))[among].sum()) / n

    expected = minimize(loss, np.zeros(3), tol=1e-9).x
    assert Logit.fit(z, among, has, penalty).coefficients == pytest.approx(expected, abs=1e-5)


def test_a_weighted_mean_has_the_variance_of_post_stratification():
    """With a chance for each group, the estimate is the groups' complete means weighted by their whole sizes."""
    rng, n = np.random.default_rng(2), 900
    group = rng.integers(0, 3, n)
    y, has = 3 * group + rng.normal(size=n), rng.random(n) < 0.4 + 0.2 * group
    stage = Logit.fit(np.eye(3)[:, group], np.ones(n, bool), has, np.full(3, 1e-9))
    weights = 1 / stage.chance[has]
    sample = Sample(weights, response=Response((stage,), np.arange(n), np.flatnonzero(has), None, False))
    mean, cells = weights @ y[has] / n, pd.Series(y[has]).groupby(group[has])
    shares = np.bincount(group) / n
    expected = shares**2 @ (cells.var(ddof=0) / cells.size()) + shares @ (cells.mean() - mean) ** 2 / n
    assert sample.error_of_sum(weights * (y[has] - mean) / n) ** 2 == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("design", [{}, {"weights": "w", "cluster_by": "family"}, {"adjust_for": ["c"]}])
def test_weighting_removes_the_bias_and_its_errors_are_right(sent, design):
    rng, count = np.random.default_rng(3), 100
    sites = [lacking(rng, site(rng, 900)) for _ in range(count)]
    found = [answer(sent, weighted(rows, **design)) for rows in sites]
    z = np.array([(estimate - TRUTH) / np.sqrt(covariance.diagonal()) for estimate, covariance in found])
    assert np.abs(z.mean(axis=0)).max() < 4 / np.sqrt(count)
    assert z.std(axis=0) == pytest.approx(1, abs=4 / np.sqrt(2 * count))
    estimate, covariance = answer(sent, pd.concat(sites[:10]))
    assert estimate[0] - TRUTH["Intercept"] > 4 * np.sqrt(covariance[0, 0])


def test_a_reason_may_lie_in_a_column_that_fewer_people_lack(sent):
    rng = np.random.default_rng(4)
    rows = site(rng, 30_000)
    rows["b"] = rows["b"].mask(rng.random(len(rows)) < expit(-1 - 0.7 * (rows["y"] - 1) + rows["a"]))
    rows.loc[:999, "a"] = np.nan
    estimate, covariance = answer(sent, weighted(rows))
    assert (np.abs(estimate - TRUTH) < 4 * np.sqrt(covariance.diagonal())).all()


@settings(max_examples=8)
@given(seed=st.integers(0, 2**32))
def test_the_order_of_the_rows_does_not_count(sent, seed):
    rng = np.random.default_rng(seed)
    rows = lacking(rng, lacking(rng, site(rng), "u", slope=0.3))
    first, second = (answer(sent, weighted(one)) for one in (rows, rows.sample(frac=1, random_state=rng)))
    assert first[0] == pytest.approx(second[0], abs=1e-6)
    assert first[1] == pytest.approx(second[1], abs=1e-7)


@pytest.mark.parametrize("model", [MEDIAN, SCORE])
def test_with_no_value_missing_nothing_changes(model):
    rows = site(np.random.default_rng(5))
    first, second = (fs.fit_target(model, one, **FAST).broadcast for one in (rows, weighted(rows)))
    assert first == second
    assert fs.respond(first, rows, site="s") == fs.respond(first, weighted(rows), site="s")


def test_a_weighted_score_has_the_auc_of_everyone(tmp_path):
    rng = np.random.default_rng(6)
    whole = site(rng, 6000)
    chance = expit(0.8 + (2 * whole["ill"] - 1) * whole["a"])
    rows = whole.assign(b=whole["b"].where(rng.random(len(whole)) < chance))
    fit = fs.federate(SCORE, weighted(rows[:2000]), {"s": weighted(rows[2000:])}, borrow="partial", seed=1)
    assert (np.abs(fit.params - TRUTH[1:]) <= 4 * fit.summary()["std_error"]).all()
    truth, made_up, dropped = (fit.performance(one).loc["target"] for one in (whole, weighted(rows), rows))
    assert abs(made_up["estimate"] - truth["estimate"]) < 3 * made_up["std_error"]
    assert dropped["estimate"] - truth["estimate"] > 3 * made_up["std_error"]
    fit.report(tmp_path / "report.html")
    assert "each site weighted complete rows" in " ".join(repr(fit).split())
    assert (tmp_path / "report.html").read_text().count("each site weighted complete rows") == 2


def test_a_scan_links_its_taus_with_the_same_errors():
    rng = np.random.default_rng(7)
    models = fs.scan.over_taus(MEDIAN, [0.3, 0.7])
    sent = fs.scan.fit_target(models, weighted(lacking(rng, site(rng))), disclosure=EXACT, workers=1, **FAST)
    own = sent.broadcast.models[0].broadcast.summary.quadratic().covariance
    assert np.array(sent.broadcast.links[0].covariance)[:4, :4] == pytest.approx(own, abs=1e-4)


def test_what_weighting_cannot_serve_is_said(sent):
    rng = np.random.default_rng(8)
    rows = site(rng, 3000)
    with pytest.raises(fs.FedstanError, match=r"too uneven to trust.*'b'.*imputed_by="):
        answer(sent, weighted(rows.assign(b=rows["b"].mask(rows["y"] < 0))))
    with pytest.warns(fs.FedstanWarning, match=r"lack the outcome.*imputed_by="):
        answer(sent, weighted(lacking(rng, rows, "y", by="a")))
    crossed = lacking(rng, rows, "a", by="b", slope=0.8).assign(b=lambda d: d["b"].mask(d.index % 5 < 2))
    with pytest.warns(fs.FedstanWarning, match=r"Who lacks 'a' depends on 'b'.*imputed_by="):
        answer(sent, weighted(crossed))
    with pytest.raises(fs.FedstanError, match="'drop' or 'weight'"):
        fs.Table(rows, incomplete="impute")


@pytest.mark.parametrize("name", ["v1/quantile", "v2/rank"])
def test_an_earlier_release_can_read_the_reply(name):
    sent, rng = fs.load(SAMPLES / f"{name}-broadcast.json"), np.random.default_rng(9)
    rows = like(sent, rng)
    rows.loc[:149, rows.columns[-1]] = None
    reply = fs.respond(sent, weighted(rows), site="late")
    assert reply.version <= sent.version
    assert any("were weighted" in line for line in reply.warnings)


def test_the_shell_gives_what_python_does(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(10)
    lacking(rng, site(rng)).to_csv("rows.csv")
    line = [
        "target",
        "rows.csv",
        "--model",
        "quantile",
        "--formula",
        MEDIAN.formula,
        "--seed",
        "1",
        "--site",
        "t",
    ]
    done = CliRunner().invoke(
        app, [*line, "--sampler", "metropolis", "--incomplete", "weight", "--out", "b.json"]
    )
    assert done.exit_code == 0, done.output
    expected = fs.fit_target(MEDIAN, weighted("rows.csv"), seed=1, sampler="metropolis")
    assert_frame_equal(fs.combine(fs.load("b.json"), []).summary(), expected.summary())
