"""Risk models, late entry and competing events, at sites that lack values."""

import numpy as np
import pytest
from incomplete import FAST, completed, lacking
from simulated import RATES, followed, incidence

import fedstan as fs

FORMULA = "Surv(entry, time, status) ~ a + b + c"


def losing_b(rng, rows):
    """More often among people without the event."""
    return lacking(rng, rows.assign(ill=rows["status"] == 1), by="ill")


@pytest.fixture(scope="module")
def target():
    rows = followed(np.random.default_rng(1), 1500, late=True)
    return fs.fit_target(fs.Rank(FORMULA, cause=1, scale="a", optional=["c"]), rows, **FAST)


def test_each_treatment_lends_under_late_entry_and_competing_events(target):
    rng = np.random.default_rng(2)
    rows = [followed(rng, 1500, late=True) for _ in range(3)]
    copies = completed(
        rng, lacking(rng, rows[1], by="a").assign(ill=(rows[1]["status"] == 1) * 1), 3, using=("ill", "time")
    )
    tables = {
        "weighted": fs.Table(losing_b(rng, rows[0]), incomplete="weight"),
        "imputed": fs.Table(copies, imputed_by=".imp", id=".id"),
        "lacking": rows[2].drop(columns="c"),
    }
    with pytest.warns(fs.FedstanWarning, match="without the optional column 'c'"):
        replies = [fs.respond(target.broadcast, table, site=name) for name, table in tables.items()]
    for reply in replies:
        own, lent = (one.summary().loc["b"] for one in (target, fs.combine(target, [reply], borrow="all")))
        assert lent["std_error"] < 0.95 * own["std_error"]
        assert abs(lent["estimate"] - RATES[1] / abs(RATES[0])) < 4 * lent["std_error"]


def test_weights_mend_the_risks_that_complete_rows_overstate(target):
    rng = np.random.default_rng(3)
    whole = followed(rng, 5000, late=True)
    rows, true = losing_b(rng, whole), incidence(whole, 1.5).mean()
    weighted = fs.Table(rows, incomplete="weight")
    risk = target.calibrate(weighted, 1.5)
    assert risk.predict(whole).to_numpy().mean() == pytest.approx(true, abs=0.04)
    with pytest.warns(fs.FedstanWarning, match="left out"):
        assert target.calibrate(rows, 1.5).predict(whole).to_numpy().mean() > true + 0.06
    with pytest.warns(fs.FedstanWarning, match="left out"):
        assert fs.validate(risk, rows, site="here").summary().loc["observed_expected", "conf_low"] > 1.05
    ratio = fs.validate(risk, weighted, site="here").summary().loc["observed_expected"]
    assert abs(ratio["estimate"] - 1) < 2 * ratio["std_error"]


def test_one_imputed_copy_does_not_stand_for_all(target):
    rng = np.random.default_rng(4)
    whole = followed(rng, 800, late=True)
    copies = fs.Table(completed(rng, lacking(rng, whole, by="a"), 2, using=("time",)), imputed_by=".imp")
    with pytest.raises(fs.FedstanError, match="incomplete='weight'"):
        target.calibrate(copies, 1.5)
    with pytest.raises(fs.FedstanError, match="incomplete='weight'"):
        fs.validate(target.calibrate(whole, 1.5), copies, site="here")
