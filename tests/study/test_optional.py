"""Sources that lack some of the model's columns."""

import json
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from incomplete import EXACT, FAST, MEDIAN, SCORE, TRUTH, completed, lacking, site
from pandas.testing import assert_frame_equal
from typer.testing import CliRunner

import fedstan as fs
from fedstan.approximation import Chart, Quadratic
from fedstan.cli import app
from fedstan.exchange.encoding import content_hash
from fedstan.inference.combination import Evidence, unpenalised
from fedstan.inference.smaller import Joint, relation, with_shared_error

pytestmark = pytest.mark.filterwarnings("ignore::fedstan.FedstanWarning")
EITHER = replace(MEDIAN, optional=["b", "u"])


@pytest.fixture(scope="module")
def own():
    return fs.fit_target(EITHER, site(np.random.default_rng(0)), **FAST)


def test_for_least_squares_the_link_is_the_formula_for_an_omitted_variable():
    x = np.random.default_rng(1).normal(size=(50, 3)) @ np.triu(np.ones((3, 3)))
    whole, small = np.linalg.pinv(x), np.linalg.pinv(x[:, :2])
    both = np.vstack([whole, small])
    charts = Chart(np.ones(3), np.eye(3)), Chart(small @ x @ np.ones(3), np.eye(2))
    link, shift, unexplained = relation(
        [Joint(charts, ([], []), both @ both.T, 50)], lambda _, shape: np.zeros(shape)
    )
    assert link == pytest.approx(small @ x)
    assert [*shift, unexplained] == pytest.approx([0, 0, 0], abs=1e-9)


@settings(max_examples=20)
@given(sizes=st.lists(st.integers(50, 5000), min_size=1, max_size=6), unexplained=st.floats(0, 3))
def test_the_error_that_sources_share_does_not_average_out(sizes, unexplained):
    """Together they are one source of all their rows, whose estimate has that error once."""

    def of(n):
        return Quadratic(n, np.zeros(2), np.eye(2), np.eye(2))

    sources = [with_shared_error(of(n), of(400), unexplained * sum(sizes) / n) for n in sizes]
    found = unpenalised(of(400), [Evidence.of(one, 0) for one in sources], 2)
    assert found.covariance == pytest.approx(np.eye(2) / (400 + 1 / (1 / sum(sizes) + unexplained / 400)))


def test_intervals_hold_with_sources_that_lack_different_columns():
    rng, count, z, widths = np.random.default_rng(2), 30, [], []
    model = replace(EITHER, site_specific=["Intercept"])
    for _ in range(count):
        sources = {f"no {name}": site(rng, 3000).drop(columns=name).eval("y = y + 20") for name in "bu"}
        fit = fs.federate(model, site(rng), sources, borrow="all", **FAST)
        table = fit.summary()
        z.append((table["estimate"] - TRUTH) / table["std_error"])
        widths.append(table.loc["a", "std_error"] / fit.target.summary().loc["a", "std_error"])
    assert np.abs(np.mean(z, axis=0)).max() < 4 / np.sqrt(count)
    assert np.std(z, axis=0).max() < 1 + 3 / np.sqrt(2 * count)
    assert max(widths) < 1


@pytest.mark.parametrize("model", [MEDIAN, SCORE])
def test_it_goes_with_the_other_options_and_every_way_of_borrowing(model, tmp_path):
    rng, design = np.random.default_rng(3), {"weights": "w", "cluster_by": "family", "adjust_for": ["c"]}
    target = fs.Table(completed(rng, lacking(rng, site(rng, 900)), 3), imputed_by=".imp", **design)
    own = fs.fit_target(replace(model, optional=["u"]), target, **FAST)
    rows = [lacking(rng, site(rng, 3000)) for _ in range(2)]
    tables = [
        fs.Table(rows[0].drop(columns="u"), incomplete="weight", **design),
        fs.Table(completed(rng, rows[1], 3).assign(u=np.nan), imputed_by=".imp"),
        site(rng),
    ]
    replies = [fs.respond(own.broadcast, table, site=name) for name, table in zip("ABC", tables, strict=True)]
    for borrow in ("all", "adaptive", "partial", ["A"]):
        fs.combine(own, replies, borrow=borrow).save(tmp_path / "fit.json")
        fit = fs.load(tmp_path / "fit.json")
        table = fit.summary()
        assert ((table["estimate"] - TRUTH[table.index]).abs() <= 4 * table["std_error"]).all()
    assert fit.sites["reason"].str.endswith("it lacks u, so it informs every term but u").tolist() == [
        True,
        True,
        False,
    ]
    fs.combine(own, replies, borrow="partial").report(tmp_path / "report.html")
    assert "A and B lacked u" in (tmp_path / "report.html").read_text()
    assert "A and B lacked u" in " ".join(repr(fit).split())


@pytest.mark.parametrize("model", [MEDIAN, SCORE])
def test_with_no_value_missing_nothing_changes(model):
    rng = np.random.default_rng(4)
    target, sources = site(rng), {"s": site(rng)}
    first, second = (
        fs.federate(one, target, sources, borrow="all", **FAST)
        for one in (model, replace(model, optional=["b"]))
    )
    assert_frame_equal(first.summary(), second.summary(), check_exact=True)


def test_a_source_does_without_a_column_only_if_few_have_it(own):
    rows = site(np.random.default_rng(5))

    def lacks(held):
        table = rows.assign(b=rows["b"].where(rows.index < held))
        assert "error" not in set(fs.check(own.broadcast, table)["severity"])
        summary = fs.respond(own.broadcast, table, site="s").summary
        return summary.lacking, summary.rows.used

    assert [lacks(held) for held in (0, 149, 150)] == [(("b",), 600), (("b",), 600), ((), 150)]
    with pytest.warns(fs.FedstanWarning, match="without the optional column 'b'.*rename="):
        fs.respond(own.broadcast, rows.rename(columns={"b": "bb"}), site="s")
    with pytest.raises(fs.FedstanError, match="no column 'a'"):
        fs.respond(own.broadcast, rows.drop(columns="a"), site="s")
    with pytest.raises(fs.FedstanError, match="'b'"):
        fs.respond(own.broadcast, rows.assign(b="high"), site="s")


def test_every_term_that_reads_the_column_goes():
    rng = np.random.default_rng(6)
    sent = fs.fit_target(fs.Quantile("y ~ a * b + C(u)", optional="b"), site(rng), **FAST).broadcast
    assert fs.respond(sent, site(rng).drop(columns="b"), site="s").summary.uninformed == ("b", "a:b")
    assert "'b' (optional: you can answer without it)" in sent.describe()


def test_a_source_declines_if_the_target_cannot_do_without_its_column():
    rng = np.random.default_rng(7)
    with pytest.warns(fs.FedstanWarning, match="A source that lacks 'a' cannot lend"):
        sent = fs.fit_target(fs.Rank("ill ~ a + u", optional=["a"]), site(rng), **FAST).broadcast
    assert (
        "lacks optional columns"
        in fs.respond(sent, site(rng).drop(columns="a"), site="s", decline=True).declined
    )


@pytest.mark.parametrize(
    ("optional", "options", "said"),
    [
        (["y"], {}, "not a column that only predictors use"),
        (["bb"], {}, "Did you mean 'b'"),
        (list("abcdef"), {}, "5 at most"),
        (["b"], {"settings": fs.Settings.paper()}, "needs every column"),
    ],
)
def test_mistakes_are_named(optional, options, said):
    with pytest.raises(fs.FedstanError, match=said):
        fs.fit_target(replace(MEDIAN, optional=optional), site(np.random.default_rng(8)), **FAST | options)


def test_a_damaged_link_is_refused(own, tmp_path):
    content = own.broadcast.model_dump(mode="json")
    content["smaller"][0]["link"].pop()
    (tmp_path / "b.json").write_text(json.dumps(content | {"id": content_hash(content)}))
    with pytest.raises(fs.FedstanError, match=r"smaller\.link must be 3 by 4"):
        fs.load(tmp_path / "b.json")


def test_the_link_carries_noise_that_is_small_beside_the_errors(own):
    """Without noise, the link would give the target's fit without the column, and so exact sums over its rows."""
    exact = fs.fit_target(EITHER, site(np.random.default_rng(0)), disclosure=EXACT, **FAST).broadcast
    errors = own.summary()["std_error"].to_numpy()[[0, 1, 3]]
    first, second = (one.smaller[0] for one in (own.broadcast, exact))
    moved = (
        np.abs(np.subtract(first.link, second.link) @ exact.centre + np.subtract(first.shift, second.shift))
        / errors
    )
    assert 1e-4 < moved.max() < 0.1
    assert "Fits without optional columns" in own.broadcast.describe()


def test_a_scan_and_the_shell_take_it(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(9)
    rows = site(rng, 1200).assign(place=np.repeat(["A", "B"], 600))
    rows.loc[600:, "b"] = np.nan
    models = fs.scan.over_taus(EITHER, [0.3, 0.7])
    scan = fs.scan.federate(models, rows[:600], {"B": rows[600:]}, borrow="all", workers=1, **FAST)
    assert all("it lacks b" in scan[name].sites.loc["B", "reason"] for name in scan)
    rows.to_csv("rows.csv", index=False)
    line = "run rows.csv --model rank --formula ill~a+b+u --site-column place --target A --sampler metropolis"
    done = CliRunner().invoke(app, f"{line} --optional b --borrow all --seed 1".split())
    assert done.exit_code == 0, done.output
    assert "B lacked b" in " ".join(done.output.split())
