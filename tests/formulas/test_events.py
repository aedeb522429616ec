"""The event of a censored outcome, however a site writes it."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from advice import advised, coded, complaint, followed
from numpy.testing import assert_array_equal

import fedstan as fs
from fedstan.errors import notice_of

FORMULA = "Surv(days, status) ~ age"
RNG = np.random.default_rng(0)
DIED = RNG.random(100) < 0.4
ROWS = pd.DataFrame({"days": RNG.uniform(1, 900, 100), "age": RNG.normal(60, 9, 100)})


def written(censored, event):
    return ROWS.assign(status=np.where(DIED, event, censored))


def labelled(tmp_path, censored, event, labels):
    pyreadstat.write_sav(
        written(censored, event), tmp_path / "rows.sav", variable_value_labels={"status": labels}
    )
    return tmp_path / "rows.sav"


def events(data, **options):
    return coded(FORMULA, data, "ordered", **options)[1].event


@pytest.mark.parametrize(
    "pair", [("No", "Yes"), ("alive", "DEAD"), (False, True), ("Censored", "Event"), (0, 1)]
)
def test_known_words_serve_at_the_target_and_at_a_source(pair):
    assert_array_equal(events(written(*pair)), DIED)
    assert_array_equal(followed(coded(FORMULA, written(0, 1), "ordered")[0], written(*pair)).event, DIED)
    assert_array_equal(followed(coded(FORMULA, written(*pair), "ordered")[0], written(0, 1)).event, DIED)


@pytest.mark.parametrize("pair", [("Censored", "Relapse"), ("Discharged", "Dead")])
def test_other_words_are_refused_with_advice_that_keeps_every_row(pair):
    notice = complaint(fs.FedstanError, "The event 'status' holds", events, written(*pair))
    assert_array_equal(events(written(*pair), levels=advised(notice, "levels")[0]), DIED)


def test_words_used_as_numbers_are_not_advised_to_be_missing():
    notice = complaint(
        fs.FedstanError, "must hold numbers", coded, "Surv(days, status == 1) ~ age", written("No", "Yes")
    )
    assert not advised(notice, "missing")
    assert "status == 'Yes'" in notice or "status == 'No'" in notice
    assert_array_equal(coded("Surv(days, status == 'Yes') ~ age", written("No", "Yes"))[1].event, DIED)


@pytest.mark.parametrize(
    ("event", "censored", "labels"),
    [(0, 1, {0: "Dead", 1: "Alive"}), (1, 2, {1: "Died of cancer", 2: "Other"}), (0, 1, {1: "censored"})],
)
def test_labels_that_run_against_the_codes_are_refused(tmp_path, event, censored, labels):
    path = labelled(tmp_path, censored, event, labels)
    first, second = advised(
        complaint(fs.FedstanError, "higher code would be the event", events, path), "levels"
    )
    assert_array_equal(events(path, levels=first), DIED)
    assert_array_equal(events(path, levels=second), ~DIED)


@pytest.mark.parametrize(
    ("censored", "event", "labels"),
    [(0, 1, {0: "Alive", 1: "Dead"}), (1, 2, {1: "Alive", 2: "Dead"}), (2, 1, {1: "Yes", 2: "No"})],
)
def test_clear_labels_settle_the_event(tmp_path, censored, event, labels):
    assert_array_equal(events(labelled(tmp_path, censored, event, labels)), DIED)


def test_unknown_labels_are_named(tmp_path):
    path = labelled(tmp_path, 0, 1, {0: "lebt", 1: "tot"})
    complaint(fs.FedstanWarning, "for its higher code, 'tot'", events, path)
    assert_array_equal(events(path, levels={"status": {"lebt": 0, "tot": 1}}), DIED)


def test_a_source_with_only_ones_follows_the_targets_codes():
    with pytest.warns(fs.FedstanWarning, match="coded 1 and 2"):
        coding, design = fs.formulas.code_target(FORMULA, written(1, 2), outcome="ordered")
    assert_array_equal(design.event, DIED)
    with pytest.warns(fs.FedstanWarning, match="no row has an event") as said:
        assert not fs.formulas.code_source(coding, written(1, 1)).event.any()
    assert followed(
        coding, written(1, 1), levels=advised(notice_of(said[0].message), "levels")[0]
    ).event.all()

    coding = coded(FORMULA, written(0, 1), "ordered")[0]
    notice = complaint(
        fs.FedstanWarning, "every row was taken to have an event", followed, coding, written(1, 1)
    )
    assert not followed(coding, written(1, 1), levels=advised(notice, "levels")[0]).event.any()
