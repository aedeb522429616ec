"""What a source is shown before it answers: the request, and every problem with its table."""

import numpy as np
import pytest
from typer.testing import CliRunner

import fedstan as fs
from fedstan.cli import app

PEOPLE = fs.datasets.nhanes().dropna()
OURS, THEIRS = PEOPLE[:600], PEOPLE[600:1500]


@pytest.fixture(scope="module")
def broadcast():
    return fs.fit_target(
        fs.Quantile("sbp ~ age + bmi + hdl + sex + group"), OURS, site="Boston", seed=1
    ).broadcast


def test_a_broadcast_opens_with_who_asks_what_is_needed_and_what_goes_back(broadcast):
    opening = " ".join(broadcast.describe().partition("It holds:")[0].split())
    assert opening.startswith("'Boston' asks")
    for text in (
        "'sbp' (the outcome)",
        "'sex': one of 'Female', 'Male'",
        "'bmi': numbers, in units",
        "would go back",
    ):
        assert text in opening


def test_every_problem_is_listed_at_once(broadcast):
    first = np.arange(len(THEIRS))
    rows = THEIRS.drop(columns="age").assign(
        bmi=THEIRS["bmi"].astype(object).mask(first == 0, "high"),
        hdl=THEIRS["hdl"] / 38.67,
        sex=THEIRS["sex"].str[0],
        group=np.where(first < 2, "Other Hispanic", "Mexican American"),
    )
    problems = fs.check(broadcast, fs.Table(rows, weights="w"))
    found = set(zip(problems["severity"], problems["column"], strict=True))
    assert found == {*(("error", name) for name in ("age", "bmi", "sex", "group", "w")), ("warning", "hdl")}
    with pytest.raises(fs.FedstanError, match=r"(?s)3 columns need mending.*'age'.*'bmi'.*'sex'"):
        fs.respond(broadcast, rows, site="Leeds")


def test_the_model_is_checked_once_the_columns_are_right(broadcast):
    assert fs.check(broadcast, THEIRS).empty
    messages = fs.check(broadcast, THEIRS[:25], disclosure=fs.Disclosure(min_cell=10))["message"]
    assert [messages.str.contains(text).any() for text in ("Too few rows", "max_ratio", "min_cell")] == [
        True
    ] * 3


def test_the_shell_lists_them_with_flags(broadcast, tmp_path):
    broadcast.save(tmp_path / "broadcast.json")
    THEIRS.rename(columns={"age": "age_years"}).to_csv(tmp_path / "rows.csv")
    command = ["check", str(tmp_path / "broadcast.json"), str(tmp_path / "rows.csv")]
    wrong, right = (CliRunner().invoke(app, command + more) for more in ([], ["--rename", "age_years=age"]))
    assert (wrong.exit_code, right.exit_code) == (1, 0)
    assert "--rename age_years=age" in wrong.output


def test_the_shell_takes_designs_and_gives_performance_and_tests(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rows = PEOPLE.assign(w=1 + PEOPLE["age"] / 50, home=np.arange(len(PEOPLE)) // 2, site=PEOPLE["age"] % 2)
    rows.to_csv("rows.csv")
    shared = [
        "rows.csv",
        "--site-column",
        "site",
        "--target",
        "0",
        "--weights",
        "w",
        "--cluster-by",
        "home",
        "--seed",
        "1",
    ]
    model = ["--model", "rank", "--formula", "diabetes ~ age + waist + group"]
    outputs = [
        "--test",
        "group+age",
        "--performance",
        "rows.csv",
        "--plot",
        "roc=roc.png",
        "--table",
        "test=test.csv",
    ]
    done = CliRunner().invoke(app, ["run", *shared, *model, *outputs, "--out", "fit.json"])
    assert done.exit_code == 0, done.output
    fit = fs.load("fit.json")
    assert fit.target.broadcast.summary.drawn.weighted
    assert repr(fit.test(["group", "age"])["statistic"].item()) in (tmp_path / "test.csv").read_text()
    assert (tmp_path / "roc.png").exists()
    model = ["--model", "quantile", "--formula", "sbp ~ age", "--taus", "0.3,0.7", "--test", "age"]
    assert "constant" in CliRunner().invoke(app, ["scan", "run", *shared, *model]).output
