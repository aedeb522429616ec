"""Planted people cannot be read back from a risk model or a validation. Each reader succeeds on an exact file."""

import json

import numpy as np
import pytest
from simulated import RANK, followed, site

import fedstan as fs
from fedstan.exchange.file import saved_text, sealed
from fedstan.exchange.risk_messages import RiskRecord

QUICK, EXACT = {"seed": 1, "sampler": "metropolis"}, fs.Disclosure(min_cell=1)


@pytest.fixture(scope="module")
def risk():
    rows = site(RANK, np.random.default_rng(0), 500)
    return fs.fit_target(RANK, rows, **QUICK).calibrate(rows)


@pytest.fixture
def rows():
    return site(RANK, np.random.default_rng(1), 600)


def sent(result):
    return json.loads(saved_text(result._record))


def altered(risk, **changes):
    """A risk model as its sender could have written it."""
    return fs.RiskModel(sealed(RiskRecord, **{**dict(risk._record), **changes}))


def test_the_people_outside_the_subgroups_do_not_follow_by_subtraction(risk, rows):
    rows["ward"] = np.where(rows.index < 1, "secret", np.where(rows.index < 200, "east", "west"))

    def cases_elsewhere(rules):
        everyone, *groups = sent(fs.validate(risk, rows, site="s", by="ward", disclosure=rules))["checks"]
        return everyone["events"] - sum(one["events"] for one in groups), [one["group"] for one in groups]

    with pytest.warns(fs.FedstanWarning, match="are left out"):
        exact, guarded = cases_elsewhere(EXACT), cases_elsewhere(None)
    assert exact == (rows["y"][0], ["east", "west"])
    assert guarded[1] == ["west"]
    assert guarded[0] > 20


def test_moving_a_threshold_past_one_person_does_not_give_their_outcome(risk, rows):
    curve, linear = risk._record.curves[0], np.log(1 / risk.predict(rows) - 1)
    planted = np.abs(linear).sort_values(kind="stable").index[:12]

    def cases_above(shift, rules):
        shifted = curve.model_copy(update={"shape": (curve.shape[0] + shift, *curve.shape[1:])})
        check = sent(fs.validate(altered(risk, curves=[shifted]), rows, site="s", disclosure=rules))
        return (
            next(one["true_positive"] for one in check["checks"][0]["thresholds"] if one["risk"] == 0.5) * 600
        )

    def read(rules):
        found = [
            cases_above(linear[at] + 1e-9, rules) - cases_above(linear[at] - 1e-9, rules) for at in planted
        ]
        return np.mean(np.abs(found - rows["y"][planted]) < 0.25)

    assert read(EXACT) == 1
    assert read(None) < 0.8


def test_a_model_made_to_find_one_person_is_refused(risk, rows):
    curve = risk._record.curves[0]
    second = np.sort(rows["a"])[-2]
    steep = curve.model_copy(update={"shape": (-15.0, 1.0, 0.0)})
    slope = 15 / (rows["a"].max() - second)
    probe = altered(risk, curves=[steep], means=[second, 0.0, 0.0], coefficients=[slope, 0.0, 0.0])
    brier = fs.validate(probe, rows, site="s", disclosure=EXACT).summary().loc["brier", "estimate"]
    assert brier * 600 - rows["y"].sum() == pytest.approx(0.25 - rows["y"][rows["a"].idxmax()], abs=0.01)
    with pytest.raises(fs.FedstanError, match="figures would describe them"):
        fs.validate(probe, rows, site="s")


@pytest.mark.parametrize("policy", [None, "all-of-us"])
def test_no_band_is_small_and_no_number_is_a_persons(risk, rows, policy):
    rules, predicted = fs.Disclosure(policy=policy), risk.predict(rows)
    check = fs.validate(risk, rows, site="s", disclosure=rules)
    (found,) = sent(check)["checks"]
    band = np.searchsorted([one["risk"] for one in found["thresholds"]], predicted, "right")
    assert rows.groupby([band, "y"]).size().unstack().min(axis=None, skipna=False) >= rules.min_cell
    counts = [found["people"], found["events"], *(one["people"] for one in found["bands"])]
    assert all(count % (25 if policy else 5) == 0 and count > 0 for count in counts)
    assert not np.isin([one["expected"] for one in found["bands"]], predicted).any()
    assert sent(fs.validate(risk, rows[::-1], site="s", disclosure=rules)) == sent(check)


def test_one_persons_event_time_is_not_found_between_two_times(tmp_path):
    rows = followed(np.random.default_rng(0), 500)
    fit = fs.fit_target(fs.Rank("Surv(time, status) ~ a + b + c", cause=1), rows, **QUICK)
    planted = np.sort(rows["time"][rows["status"] == 1])[100]
    around = [planted - 1e-7, planted + 1e-7]
    assert [one["events"] for one in sent(fit.calibrate(rows, around, disclosure=EXACT))["curves"]] == [
        100,
        101,
    ]
    with pytest.raises(fs.FedstanError, match="between two of the times"):
        fit.calibrate(rows, around)
    rules = fs.Disclosure(ledger=tmp_path / "answered.jsonl")
    first = fit.calibrate(rows, around[0], disclosure=rules)
    fs.validate(first, rows, site="s", disclosure=rules)
    for again in (
        lambda: fit.calibrate(rows, around[1], disclosure=rules),
        lambda: fs.validate(first, rows[1:], site="s", disclosure=rules),
    ):
        with pytest.raises(fs.FedstanError, match="The ledger"):
            again()


def test_a_risk_models_centres_do_not_give_the_last_persons_values(rows):
    fit = fs.fit_target(RANK, rows, **QUICK)
    guessed = np.array(sent(fit.calibrate(rows))["means"]) * 600 - rows[["a", "b", "c"]][1:].sum()
    assert np.abs(guessed - rows.loc[0, ["a", "b", "c"]]).mean() > 0.5
    with pytest.raises(fs.FedstanError, match="min_cell"):
        fit.calibrate(rows.assign(c=1.0 * (rows.index == 0)))
