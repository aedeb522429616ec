"""Every way of getting numbers from a fit gives the same ones, under one name. test-answer.R does this for R."""

import pickle
import shlex
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from display.displayed import Document, quietly
from pandas.testing import assert_frame_equal
from simulated import QUANTILE, study
from typer.testing import CliRunner

import fedstan as fs
from fedstan.cli import app
from fedstan.display.formatting import Precision

pytestmark = pytest.mark.filterwarnings("ignore::fedstan.FedstanWarning")

BORROWING = {"partial": "partial", "adaptive": "adaptive", "all": "all", "like": ["like"]}
NAMES = {"partial": "partial pooling", "wald": "Wald", "robust": "robust"}
ENDS = ["estimate", "conf_low", "conf_high"]
each_way = pytest.mark.parametrize("way", BORROWING)


@cache
def exchanged():
    """A scan of one model, whose files hold those of that model alone."""
    data, sources = study(QUANTILE)
    target = fs.scan.fit_target({"m": QUANTILE}, data, seed=1, sampler="metropolis", workers=1)
    return target, [
        fs.scan.respond(target.broadcast, rows, site=name, workers=1) for name, rows in sources.items()
    ]


def combined(borrow, sites=None):
    target, replies = exchanged()
    chosen = [one.models[0].reply for one in replies if sites is None or one.site in sites]
    return quietly(fs.combine, target["m"].broadcast, chosen, borrow=borrow)


@cache
def fit_of(way):
    return combined(BORROWING[way])


def expected(way, interval):
    """The name and the table, from a study that was combined in that way from the start."""
    interval = interval or ("partial" if way == "partial" else "wald")
    if interval == "robust":
        return NAMES[interval], fit_of(way).summary(interval="robust")
    if interval == "partial":
        return NAMES[interval], combined("partial", ["like"] if way == "like" else None).summary()
    return NAMES[interval], fit_of("adaptive" if way == "partial" else way).summary()


def cells(table):
    rows = table[["estimate", "std_error", "conf_low", "conf_high"]].to_numpy()
    return [
        [(write := Precision(error))(at), write(error), write.interval(*ends)] for at, error, *ends in rows
    ]


def leads(text, name, table):
    lines = text.split(f"Result: {name}, with 95% intervals\n")[1].splitlines()[2 : 2 + len(table)]
    return all(" ".join(row) in " ".join(line.split()) for row, line in zip(cells(table), lines, strict=True))


def shell(line):
    result = CliRunner().invoke(app, shlex.split(line), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


@each_way
def test_the_fits_own_tables_agree(way):
    fit, (name, table) = fit_of(way), expected(way, None)
    np.testing.assert_allclose(fit.params, table["estimate"])
    np.testing.assert_allclose(np.diag(fit.cov), table["std_error"] ** 2)
    found = {
        "transform": fit.transform(lambda params: params),
        "sensitivity": fit.sensitivity(0),
        "predict": fit.predict(pd.DataFrame({"a": [0.0], "b": 0.0, "c": 0.0}), level=0.95),
        "pickle": pickle.loads(pickle.dumps(fit)).summary(),
    }
    for source, one in found.items():
        assert one.columns.name == name, source
        np.testing.assert_allclose(one[ENDS], table[ENDS][: len(one)], atol=1e-6, err_msg=source)
    tests = pd.concat(map(fit.test, table.index))
    assert tests.columns.name == name
    np.testing.assert_array_equal(tests["p_value"], table["p_value"])
    assert leads(str(fit), name, table)
    assert name in repr(fit.summary().round(2))
    rows = Document(fit._repr_html_()).rows[f"Result: {name}, with 95% intervals"]
    assert [row[1:4] for row in rows[1:]] == cells(table)


@each_way
@pytest.mark.parametrize("interval", [None, *NAMES])
def test_an_interval_is_what_it_names_in_python_in_a_scan_and_at_the_shell(
    way, interval, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    fit, (name, table) = fit_of(way), expected(way, interval)
    assert table.columns.name == name
    assert_frame_equal(fit.summary(interval=interval), table)

    figure = fit.plot(interval=interval)
    assert figure.legends[0].get_texts()[0].get_text().lower() == name.lower()
    drawn = [[*axes.lines[1].get_xdata(), *axes.lines[0].get_xdata()] for axes in figure.axes]
    np.testing.assert_array_equal(drawn, table[ENDS])

    scan = fs.scan.combine(*exchanged(), borrow=BORROWING[way], workers=1)
    assert_frame_equal(scan.summary(interval=interval).set_index("term")[table.columns], table)

    fit.save("fit.json")
    scan.save("scan.json")
    for command in "combine fit.json", "scan combine scan.json":
        printed = shell(f"{command} --table t.csv" + f" --interval {interval}" * bool(interval))
        written = pd.read_csv("t.csv", index_col="term")
        assert leads(printed, name, table)
        assert set(written["interval"]) == {name}
        np.testing.assert_allclose(written[list(table.columns)], table)


@pytest.mark.parametrize(
    ("way", "interval", "behind"),
    [("adaptive", None, "adaptive"), ("all", "partial", "partial")],
)
def test_all_of_a_report_follows_its_result(way, interval, behind, tmp_path):
    (name, table), fit = expected(way, interval), fit_of(behind)
    fit_of(way).report(tmp_path / "report.html", interval=interval)
    report = Document((tmp_path / "report.html").read_text(encoding="utf-8"))
    assert [row[1:4] for row in report.rows[f"Result: {name}, with 95% intervals"][1:]] == cells(table)
    estimate, error, ends = cells(table)[1]
    assert f"change {estimate}; {ends[1:-1].replace(', ', ' to ')}" in report.text
    assert f"95% {name} intervals in brackets" in report.text
    assert f"We report 95% {name} intervals" in report.text
    assert report.row("Leaving out one source", "None left out")[1] == f"{estimate} ({error})"
    assert report.row("Sites", "like")[3] == f"{fit.sites.at['like', 'weight']:.1%}"
    assert report.row("Performance", name.capitalize())[0] == cells(fit.performance().loc[["combined"]])[0][0]


def test_the_other_tables_at_the_shell_follow_the_interval(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fit_of("adaptive").save("fit.json")
    kinds = "sites", "test", "transform", "leave-one-out"
    shell(
        "combine fit.json --interval partial --test a --transform a "
        + " ".join(f"--table {k}={k}" for k in kinds)
    )
    fit = fit_of("partial")
    np.testing.assert_allclose(pd.read_csv("sites")["weight"], fit.sites["weight"])
    np.testing.assert_allclose(pd.read_csv("test")["p_value"], fit.test("a")["p_value"])
    np.testing.assert_allclose(pd.read_csv("transform")[ENDS], fit.summary().loc[["a"], ENDS])
    without = fit_of("adaptive").leave_one_out(interval="partial")
    assert_frame_equal(without, fit.leave_one_out())
    np.testing.assert_allclose(pd.read_csv("leave-one-out")[ENDS], without[ENDS])


def test_advice_names_an_option_on_the_screen_and_not_in_the_file():
    assert "fit with borrow='partial'" in " ".join(str(fit_of("adaptive")).split())
    assert "interval='robust'" in str(fit_of("partial"))
    (stored,) = fit_of("all")._record.warnings
    assert stored.endswith("Use partial pooling, or site-specific terms.")
    assert fit_of("partial")._record.warnings == ()


def test_tables_of_two_methods_put_together_have_no_name():
    assert pd.concat([fit_of("partial").summary(), fit_of("all").summary()]).columns.name is None


def test_no_source_is_given_a_chance_of_being_like_the_others():
    path = Path(__file__).parents[1] / "samples" / "v2" / "partial-fit.json"
    assert "chance" in path.read_text()
    for fit in fs.load(path), fit_of("partial"):
        reasons = fit.sites.query("status == 'borrowed'")["reason"]
        assert {reason.split(";")[0] for reason in reasons} - {"of another kind than the target"} == {
            "partly pooled"
        }


def test_the_shell_warns_only_when_the_user_leaves_borrow_unsaid(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    record = fit_of("adaptive")._record
    for name, one in ("fit", record), ("b", record.broadcast), ("r", record.replies[0]):
        one.save(f"{name}.json")
    study(QUANTILE)[0].to_csv("t.csv")
    target = (
        "target t.csv --model quantile --formula y~a --sampler metropolis --seed 1 --site A --out o --fit f"
    )
    warned = {
        "combine b.json r.json": 1,
        "combine b.json r.json --borrow partial": 0,
        "combine fit.json": 0,
        "combine fit.json --prior-scale 0.1": 0,
        target: 0,
        f"scan {target} --taus 0.4,0.6 --workers 1": 0,
    }
    for line, times in warned.items():
        with warnings.catch_warnings(action="always"):
            result = CliRunner().invoke(app, shlex.split(line), catch_exceptions=False)
        assert (result.exit_code, result.stderr.count("(--borrow adaptive)")) == (0, times), line
