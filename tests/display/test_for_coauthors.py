"""Labels, Table 1, the methods paragraph, and what a scan shows."""

import shlex
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from display.displayed import Document, altered, quietly
from pandas.testing import assert_frame_equal
from typer.testing import CliRunner

import fedstan as fs
from fedstan.cli import app
from fedstan.display.methods import methods_paragraph
from fedstan.results.estimate import findings, with_labels

QUICK = {"seed": 1, "sampler": "metropolis"}
LABELS = {"bmi": "Body mass index (kg/m\N{SUPERSCRIPT TWO})", "sex": "Sex", "y": "Pressure (mmHg)"}


def rows(seed, n=300):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"age": rng.normal(50, 9, n), "bmi": rng.normal(27, 3, n), "pc": rng.normal(size=n)})
    frame["y"] = frame["age"] / 2 + frame["bmi"] + rng.normal(0, 5, n)
    return frame.assign(
        sex=rng.choice(["F", "M"], n), ward=rng.choice(["a", "b"], n), died=rng.random(n) < 0.7
    )


def federated(model, target=None, **options):
    target = rows(1) if target is None else target
    return quietly(fs.federate, model, target, {"B": rows(2)}, site="A", borrow="partial", **QUICK, **options)


@cache
def simple():
    return federated(fs.Quantile("y ~ age + bmi + sex"))


def flowing(text):
    return " ".join(str(text).split())


def axis_names(figure):
    return [flowing(axes.get_ylabel()) for axes in figure.axes]


def test_labels_reach_every_kind_of_term():
    fit = federated(fs.Quantile("y ~ poly(age, 2) + log(bmi) * sex + pc"))
    shown = with_labels(findings(fit), {"age": "Age", "bmi": "BMI", "sex": "Sex", "Intercept": "Baseline"})
    assert list(map(shown.label, fit.params.index)) == [
        "Baseline",
        "poly(Age, 2) [1]",
        "poly(Age, 2) [2]",
        "log(BMI)",
        "Sex: M",
        "pc",
        "log(BMI) \N{MULTIPLICATION SIGN} Sex: M",
    ]


def test_a_terms_own_label_wins_and_equal_labels_stay_apart():
    figure = simple().plot(labels={"sex": "Sex", "sex[T.M]": "Men", "age": "Size", "bmi": "Size"})
    assert axis_names(figure) == ["Intercept", "Size (age)", "Size (bmi)", "Men"]


def test_mistaken_labels_are_said():
    with pytest.warns(fs.FedstanWarning, match="'bmii'. Did you mean 'bmi'"):
        simple().describe_sites({"bmii": "Body mass index"})
    for wrong in ["bmi"], {"bmi": 3}:
        with pytest.raises(fs.FedstanError, match="labels must give some text"):
            simple().plot(labels=wrong)


def test_a_files_own_labels_are_the_default(tmp_path):
    rows(1).to_stata(
        tmp_path / "a.dta", variable_labels={"age": "Age (years)", "bmi": "BMI"}, write_index=False
    )
    federated(fs.Quantile("y ~ age + bmi"), tmp_path / "a.dta").save(tmp_path / "fit.json")
    fit = fs.load(tmp_path / "fit.json")
    assert axis_names(fit.plot(labels={"bmi": "Mass"})) == ["Intercept", "Age (years)", "Mass"]
    assert ("BMI", "mean") in fit.target.describe_sites().index
    assert list(fit.summary().index) == ["Intercept", "age", "bmi"]


def test_table_one_describes_each_sites_rows():
    table = simple().describe_sites(LABELS)
    means = table.loc[(LABELS["bmi"], "mean")]
    assert dict(means) == pytest.approx({"A": rows(1)["bmi"].mean(), "B": rows(2)["bmi"].mean()}, abs=0.2)
    assert list(simple().target.describe_sites().columns) == ["A"]


def test_the_shell_writes_a_labelled_report_and_table_one(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    simple().save("fit.json")
    flags = " ".join(f"--labels '{name}={text}'" for name, text in LABELS.items())
    line = f"combine fit.json --report r.html --table characteristics=one.csv {flags}"
    assert CliRunner().invoke(app, shlex.split(line), catch_exceptions=False).exit_code == 0
    table = simple().describe_sites(LABELS)
    assert_frame_equal(pd.read_csv("one.csv", index_col=[0, 1]), table.rename_axis(columns=None))
    report = Document(Path("r.html").read_text(encoding="utf-8"))
    assert "What goes with the median of Pressure (mmHg)" in report.text
    assert "Where Sex is M and not F" in report.text
    assert "sex[T.M]" not in report.text
    shown = report.numbers("Table 1: the people at each site", f"{LABELS['bmi']}, mean (SD)")
    assert shown[0] == table.loc[(LABELS["bmi"], "mean"), "A"]


def test_the_methods_give_the_horizon_the_strata_and_a_sites_own_terms():
    model = fs.Rank("Surv(y, died) ~ age + bmi + strata(ward)", horizon=55)
    text = methods_paragraph(findings(federated(model, fs.Table(rows(1), adjust_for=["pc"]))))
    for expected in ("horizon of 55", "same ward", "not shared: A (target) for pc", "noise was added"):
        assert expected in text
    assert "Tied" not in text
    assert "rounded" not in text


def test_rounded_counts_are_said_to_be_about():
    fit = federated(fs.Quantile("y ~ age"), rows(1, 303), disclosure=fs.Disclosure(policy="all-of-us"))
    used = fit.target.broadcast.summary.rows.used
    assert used != 303
    assert f"A, about {used} of" in str(fit)
    assert "Counts of rows were rounded by each site" in methods_paragraph(findings(fit))
    assert "about" not in str(simple())


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({"ties_spread": True}, "Tied outcomes were spread at B,"),
        ({"rules": None}, "Tied outcomes may have been spread at B,"),
        ({}, None),
    ],
)
def test_spread_ties_are_said(changes, said):
    (reply,) = simple()._record.replies
    fit = fs.combine(
        simple().target, [altered(reply, summary=altered(reply.summary, **changes))], borrow="all"
    )
    for text in flowing(fit), fit._repr_html_(), methods_paragraph(findings(fit)):
        assert said in text if said else "Tied" not in text


def test_a_rounded_outcome_is_said_to_be_spread_unless_that_is_turned_off():
    target = rows(1).round({"y": 0})
    on, off = (flowing(federated(fs.Quantile("y ~ age", spread_ties=one), target)) for one in (True, False))
    assert "Tied outcomes were spread at A (target)," in on
    assert "Tied" not in off


@cache
def scan():
    target = rows(1, 173).assign(other=lambda frame: frame["y"].mask(frame.index < 72))
    source = rows(2).assign(other=lambda frame: frame["y"])
    models = fs.scan.over_outcomes(
        fs.scan.over_taus(fs.Quantile("y ~ age"), [0.4, 0.6]), ["y", "other", "absent"]
    )
    return quietly(
        fs.scan.federate, models, target, {"B": source}, site="A", borrow="all", workers=1, **QUICK
    )


def test_a_scans_print_has_row_counts_warnings_and_advice():
    first, *rest = scan()._record.models
    broadcast = altered(first.fit.broadcast, warnings=("Look again.",))
    models = (altered(first, fit=altered(first.fit, broadcast=broadcast)), *rest)
    text = flowing(fs.scan.ScanFit(altered(scan()._record, models=models)))
    assert "101 to 173 of 173 rows used. Dropped for other: 72" in text
    assert "Missing: 2 models" in text
    assert text.index("A (target), in 'y, tau=0.4': Look again.") < text.index("Result: Wald")
    assert "borrow='partial'" in text


def test_a_scans_report(tmp_path):
    scan().report(tmp_path / "r.html", level=0.9, interval="partial", labels={"age": "Age (years)"})
    report = Document((tmp_path / "r.html").read_text(encoding="utf-8"))
    table = scan().summary(0.9, "partial")
    shown = report.rows["Result: partial pooling, with 90% intervals"][2:]
    assert [row[1] for row in shown] == ["Intercept", "Age (years)"] * 4
    for row, (estimate, error) in zip(shown, table[["estimate", "std_error"]].to_numpy(), strict=True):
        assert float(row[2]) == pytest.approx(estimate, abs=0.05 * error)
    assert ["other, tau=0.4", "A (target)", "173", "101"] in [
        row[:4] for row in report.rows["Rows and weights"]
    ]
    assert "We report 90% partial pooling intervals" in report.text
    assert report.text.count("was found to rest on fewer than 3 people") == 1
    assert set(report.images) == {"taus"}
    # A reason in full may quote the data.
    assert {row[2] for row in report.rows["Failures"][1:]} == {one.reason for one in scan()._record.failures}
    assert scan().plot(labels={"y": "Pressure", "age": "Age"}).axes[1].get_title() == "Pressure: Age"
