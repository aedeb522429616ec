import shlex

import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from typer.testing import CliRunner

import fedstan as fs
from fedstan.cli import app
from fedstan.datasets import nhanes

MODEL = "--model quantile --formula 'y ~ age + bmi' --seed 1 --sampler metropolis --workers 1"
GRID = "--taus 0.4,0.6 --outcome sbp --outcomes-file more.txt"
POOLED = "pooled.csv --site-column site --target A"


def fedstan(line, code=0):
    result = CliRunner().invoke(app, shlex.split(line))
    assert result.exit_code == code, (result.output, result.exception)
    return result.output


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    people = nhanes()[["sbp", "waist", "age", "bmi"]].dropna()
    a, b = people[:500].assign(site="A"), people[500:1000].assign(site="B")
    for name, frame in {"a": a, "b": b, "pooled": pd.concat([a, b])}.items():
        frame.to_csv(f"{name}.csv", index=False)
    (tmp_path / "more.txt").write_text("waist\n\n")


def test_three_commands_one_command_and_python_agree(tmp_path):
    fedstan(f"scan target a.csv {MODEL} {GRID} --site A --out broadcast.json")
    assert "answers 4 of the 4" in fedstan("scan respond broadcast.json b.csv --site B --out b.json")
    assert "waist, tau=0.6" in fedstan("scan combine broadcast.json b.json --out scan.json --table steps.csv")
    fedstan("scan combine scan.json --table saved.csv --table failures=none.csv --plot p.svg --plot-term age")
    fedstan(f"scan run {POOLED} {MODEL} {GRID} --table run.csv")
    models = fs.scan.over_outcomes(
        fs.scan.over_taus(fs.Quantile("y ~ age + bmi"), [0.4, 0.6]), ["sbp", "waist"]
    )
    expected = fs.scan.federate(models, "a.csv", {"B": "b.csv"}, seed=1, sampler="metropolis", workers=1)
    for name in ("steps", "saved", "run"):
        table = expected.summary().assign(interval="Wald").rename_axis(columns=None)
        assert_frame_equal(pd.read_csv(f"{name}.csv"), table, rtol=1e-9)
    assert (tmp_path / "none.csv").read_text() == "model,site,reason\n"
    assert "<svg" in (tmp_path / "p.svg").read_text()
    assert "scan reply" in fedstan("inspect b.json")
    assert "is a scan broadcast, not a broadcast" in fedstan(
        "respond broadcast.json b.csv --site B --out x", 2
    )


def test_the_targets_own_scan_is_saved_and_stands_for_its_broadcast(tmp_path):
    fedstan(f"scan target a.csv {MODEL} {GRID} --outcome absent --site A --out broadcast.json --fit own.json")
    assert "Result: target only" in fedstan("scan combine own.json --report own.html")
    assert "Failures" in (tmp_path / "own.html").read_text()
    fedstan("scan respond broadcast.json b.csv --site B --out b.json")
    fedstan("scan combine own.json b.json --borrow all --out all.json")
    printed = fedstan(
        "scan combine all.json --borrow partial --out again.json --report r.html --labels age=Years"
    )
    assert "--interval robust" in " ".join(printed.split())
    expected = fs.scan.combine(fs.load("broadcast.json"), [fs.load("b.json")], borrow="partial", workers=1)
    assert fs.load("again.json")._record == expected._record
    assert "Years" in (tmp_path / "r.html").read_text()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("", "needs several models"),
        ("--taus 0.2,0.4 --tau 0.5", "in place of --tau"),
        ("--taus 0.2,half", "Give a number"),
        ("--outcomes-file absent.txt", "Cannot read absent.txt"),
        ("--outcome sbp --plot p.png", "two values or more"),
        ("--outcome sbp --table pooled.csv", "also an input"),
        ("--outcome absent", "Every model failed"),
    ],
)
def test_mistakes(flags, message):
    assert message in fedstan(f"scan run {POOLED} {MODEL} {flags}", 2)
