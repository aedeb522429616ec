"""Risk models and validations, as a user meets them."""

import pickle
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from simulated import RANK, ask_r, followed, incidence, site
from typer.testing import CliRunner

import fedstan as fs
from fedstan.cli import app

SAMPLES = Path(__file__).parents[1] / "samples"
BOTH = fs.Rank("Surv(entry, time, status) ~ a + b + c", cause=1)
QUICK, EXACT = {"seed": 1, "sampler": "metropolis"}, fs.Disclosure(min_cell=1)


@pytest.fixture(scope="module")
def study():
    rng = np.random.default_rng(0)
    ours, theirs = followed(rng, 800, late=True), followed(rng, 3000, late=True)
    theirs["sex"] = rng.choice(["female", "male"], len(theirs))
    fit = fs.federate(BOTH, ours, {"Oslo": theirs}, borrow="partial", **QUICK)
    return ours, theirs, fit, fit.calibrate(ours, times=[0.5, 1.5])


def test_risks_are_near_the_truth_and_borrowing_narrows_them(study):
    ours, theirs, fit, risk = study
    table, alone = (
        one.predict(theirs[:50], level=0.95) for one in (risk, fit.target.calibrate(ours, [0.5, 1.5]))
    )
    for time in (0.5, 1.5):
        assert (
            np.abs((table[time]["estimate"] - incidence(theirs[:50], time)) / table[time]["std_error"]).max()
            < 3.5
        )
        assert table[time]["std_error"].mean() < alone[time]["std_error"].mean()
    summary = fs.validate(risk, theirs, site="Oslo").summary()
    assert_allclose(summary.loc[["slope", "observed_expected"], "estimate"], 1, atol=0.25)


def test_the_printed_formula_and_the_file_give_the_same_risks(study, tmp_path):
    _, theirs, _, risk = study
    text, rows = repr(risk), theirs[:20].assign(a=theirs["a"].mask(theirs.index == 3))
    u = sum(
        (rows[term] - float(centre)) * float(slope)
        for term, centre, slope in re.findall(r"(?m)^  ([abc]) +(\S+) +(\S+)$", text)
    )
    a, b, c = map(float, re.search(r"Risk by time 0.5 +(\S+) +(\S+) +(\S+)", text).groups())
    assert_allclose(risk.predict(rows)[0.5], 1 - np.exp(-np.exp(a + b * u + c * np.log(np.cosh(u)))))
    risk.save(tmp_path / "risk.json")
    assert (tmp_path / "risk.json").stat().st_size < 6000
    assert "Oslo" not in (tmp_path / "risk.json").read_text()
    for again in (fs.load(tmp_path / "risk.json"), pickle.loads(pickle.dumps(risk))):
        pd.testing.assert_frame_equal(again.predict(rows, level=0.9), risk.predict(rows, level=0.9))
    assert (risk.predict(theirs[["a", "b", "c"]] * 1.5).diff(axis=1)[1.5] >= 0).all()


def test_a_binary_validation_is_glms_and_says_when_it_is_apparent():
    rng = np.random.default_rng(0)
    ours, theirs = site(RANK, rng, 400), site(RANK, rng, 400)
    risk = fs.fit_target(RANK, ours, **QUICK).calibrate(ours)
    check, p, y = fs.validate(risk, theirs, site="Oslo", disclosure=EXACT), risk.predict(theirs), theirs["y"]
    expected = ask_r(
        "unname(c(survival::concordance(y ~ p)$concordance, coef(glm(y ~ qlogis(p), binomial))[2]))", y=y, p=p
    )
    assert_allclose(
        check.summary()["estimate"], [*expected, y.mean() / p.mean(), ((y - p) ** 2).mean()], rtol=1e-6
    )
    for _, threshold, benefit in check.curve("net-benefit")[["threshold", "net_benefit"]].itertuples():
        assert benefit == pytest.approx(
            ((p >= threshold) * (y - (1 - y) * threshold / (1 - threshold))).mean()
        )
    assert check.summary().columns.name is None
    assert "not corrected" in fs.validate(risk, ours[::-1], site="any name").summary().columns.name
    assert risk._record.curves[0].shrinkage < 1
    assert fs.fit_target(RANK, ours, **QUICK).calibrate(theirs)._record.curves[0].shrinkage == 1


def test_spells_give_the_figures_of_whole_people(study):
    _, theirs, _, risk = study
    rows = theirs[:600].rename_axis("id").reset_index()
    middle = (rows["entry"] + rows["time"]) / 2
    spells = pd.concat([rows.assign(time=middle, status=0), rows.assign(entry=middle)])
    whole, parted = (
        fs.validate(risk, one, site="s", disclosure=EXACT) for one in (rows, fs.Table(spells, id="id"))
    )
    assert_allclose(parted.summary()["estimate"], whole.summary()["estimate"])
    assert_allclose(parted.summary()["std_error"], whole.summary()["std_error"], rtol=2e-3)
    assert parted._record.checks[0].people == 600
    with pytest.raises(fs.FedstanError, match="'a' changes between a person's spells"):
        fs.validate(risk, fs.Table(spells.assign(a=spells["a"] + spells["entry"]), id="id"), site="s")


def test_a_level_with_no_case_leaves_its_risk_unbounded_below():
    rows = site(RANK, np.random.default_rng(0), 500)
    rows["rare"] = rows.index.isin(rows.index[rows["y"] == 0][:6]).astype(int)
    risk = fs.fit_target(fs.Rank("y ~ a + b + rare"), rows, **QUICK).calibrate(rows)
    table = risk.predict(pd.DataFrame({"a": 0, "b": 0, "rare": [0, 1]}), level=0.95)
    assert table["conf_low"].iloc[0] > 0.2
    assert table["conf_low"].iloc[1] == 0


@pytest.mark.parametrize(
    ("step", "message"),
    [
        (lambda rows, fit, risk: fit.calibrate(rows), "Give from 1 to 12 in times="),
        (lambda rows, fit, risk: fit.calibrate(rows, times=[1, 50]), "50 is beyond the follow-up"),
        (lambda rows, fit, risk: fit.calibrate(rows, times=1, start=2), "times"),
        (lambda rows, fit, risk: fit.calibrate(rows, times=1e-4), "Too few events"),
        (lambda rows, fit, risk: fit.calibrate(rows.assign(a=-rows.a, b=-rows.b), times=1), "does not rise"),
        (lambda rows, fit, risk: fs.validate(risk, rows[rows.entry > 0.2], site="s"), "No one is observed"),
        (lambda rows, fit, risk: fs.validate(risk, rows[rows.time < 1.4], site="s"), "beyond the follow-up"),
        (lambda rows, fit, risk: fs.validate(risk, rows, site="s", by="a"), "Use a column of bands"),
        (lambda rows, fit, risk: fs.validate(risk, rows, site="s", by="absent"), "absent"),
        (lambda rows, fit, risk: fs.validate(fit, rows, site="s"), "result of calibrate"),
        (
            lambda rows, fit, risk: fs.load(SAMPLES / "v1" / "quantile-fit.json").calibrate(rows),
            "Only a rank",
        ),
        (
            lambda rows, fit, risk: fit.report("r.html", validations=[fs.validate(risk, rows, site="s")]),
            "risk=",
        ),
        (
            lambda rows, fit, risk: fit.report(
                "r.html", risk=fit.calibrate(rows, 1), validations=[fs.validate(risk, rows, site="s")]
            ),
            "another risk model",
        ),
    ],
)
def test_what_cannot_be_estimated_is_refused(study, step, message):
    with pytest.raises(fs.FedstanError, match=message):
        step(study[0], *study[2:])


def test_the_shell_goes_from_a_fit_to_a_report(study, tmp_path, monkeypatch):
    ours, theirs, fit, risk = study
    monkeypatch.chdir(tmp_path)
    fit.save("fit.json")
    ours.to_csv("ours.csv", index=False)
    theirs.to_csv("oslo.csv", index=False)
    for line in (
        "target ours.csv --model rank --formula Surv(entry,time,status)~a+b --cause 1 --sampler metropolis "
        "--seed 1 --site Boston --out broadcast.json",
        "check broadcast.json oslo.csv",
        "calibrate fit.json ours.csv --times 0.5,1.5 --out risk.json",
        "predict risk.json ours.csv --out risks.csv",
        "validate risk.json oslo.csv --site Oslo --by sex --out oslo.json --table summary.csv --table roc=roc.csv",
        "report fit.json oslo.json --risk risk.json --out report.html",
        "inspect oslo.json",
    ):
        done = CliRunner().invoke(app, line.split())
        assert done.exit_code == 0, done.output
    assert "female, by 0.5: calibration" in done.output
    assert_allclose(
        pd.read_csv("risks.csv").query("time == 1.5")["estimate"], risk.predict(ours)[1.5], rtol=1e-5
    )
    assert len(pd.read_csv("summary.csv")) == 4 * 2 * 3
    page = (tmp_path / "report.html").read_text()
    for words in (
        "log(cosh(u))",
        "Compared with Fine-Gray regression",
        "Oslo, sex = male",
        'id="net-benefit"',
    ):
        assert words in page

    without_plots = (
        "import sys; sys.modules.update(dict.fromkeys(['matplotlib', 'jinja2', 'cmdstanpy', 'arviz']));"
        "from fedstan.cli import main; main()"
    )
    line = "validate risk.json oslo.csv --site Oslo --by sex --out again.json"
    subprocess.run([sys.executable, "-c", without_plots, *line.split()], check=True, capture_output=True)
    assert (tmp_path / "again.json").read_text() == (tmp_path / "oslo.json").read_text()
