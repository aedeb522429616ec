"""A site's record of whom it has answered for."""

import json

import numpy as np
import pytest
from exchange_helpers import people
from hypothesis import given, settings
from hypothesis import strategies as st
from readers_back import FAST

import fedstan as fs
from fedstan.privacy.ledger import _apart, _sketch

pytestmark = pytest.mark.filterwarnings("ignore::fedstan.FedstanWarning")
ROWS = people(2, 400).assign(id=lambda d: [f"patient-{number:05d}" for number in d.index])


@pytest.fixture(scope="module")
def sent():
    formulas = {"age": "y ~ age + sex", "bmi": "y ~ bmi + sex", "other": "bmi ~ age"}
    return {
        name: fs.fit_target(fs.Quantile(one), people(1), **FAST).broadcast for name, one in formulas.items()
    }


@pytest.fixture
def ask(sent, tmp_path):
    def ask(data, model="age", **options):
        rules = fs.Disclosure(min_cell=10, ledger=tmp_path / "answered.jsonl")
        return fs.respond(sent[model], data, site="Leeds", disclosure=rules, **options)

    return ask


def refused(ask, *arguments):
    with pytest.raises(
        fs.FedstanError, match=r"ledger .*answered\.jsonl shows .* differ from those by about"
    ):
        ask(*arguments)
    return True


@settings(max_examples=100)
@given(st.integers(0, 10**6), st.integers(0, 25), st.integers(0, 25))
def test_sketches_never_overstate_a_difference_and_see_every_one(seed, gone, new):
    hashes = np.random.default_rng(seed).integers(0, 2**64, 3000, dtype=np.uint64)
    apart = _apart(_sketch(hashes[: 2900 + new][gone:]), _sketch(hashes[:2900]))
    assert abs(gone - new) <= apart <= gone + new
    assert (apart == 0) == (gone + new == 0)


@pytest.mark.parametrize(
    "table", [lambda rows: rows, lambda rows: fs.Table(rows, id="id")], ids=["no IDs", "IDs"]
)
def test_the_same_people_or_many_others_are_answered_and_a_few_others_are_not(ask, table):
    first = ask(table(ROWS))
    assert ask(table(ROWS)) == first
    assert ask(table(ROWS[::-1]), "bmi").summary
    assert refused(ask, table(ROWS[1:]))
    assert refused(ask, table(ROWS[9:].sample(frac=1, random_state=0)), "other")
    assert refused(ask, table(ROWS.assign(bmi=ROWS["bmi"].mask(ROWS.index == 5))), "bmi")
    assert refused(ask, table(ROWS.assign(age=ROWS["age"].mask(ROWS.index == 5, 4.2))))
    assert ask(table(ROWS[10:])).summary
    assert refused(ask, table(ROWS[11:]))
    assert (
        ask(table(ROWS[1:]), decline=True).declined == "The site's disclosure rules do not allow this model."
    )


def test_a_persons_visits_count_once(ask):
    visits = ROWS.assign(patient=np.where(ROWS.index < 30, -1, ROWS.index // 2))
    assert ask(fs.Table(visits, cluster_by="patient")).summary
    assert refused(ask, fs.Table(visits[30:], cluster_by="patient"))


def test_it_holds_no_value_and_no_id_and_is_useless_without_its_key(ask, tmp_path):
    ask(fs.Table(ROWS, id="id"))
    text = (tmp_path / "answered.jsonl").read_text()
    assert json.loads(text)["formula"] == "y ~ age + sex"
    assert not any(str(value) in text for value in [*ROWS["id"], *ROWS["age"], *ROWS["y"], "Female"])
    key = (tmp_path / "answered.jsonl.key").read_text()
    assert key.strip() not in text
    (tmp_path / "answered.jsonl.key").unlink()
    with pytest.raises(fs.FedstanError, match="Put the key back"):
        ask(ROWS, decline=True)
    (tmp_path / "answered.jsonl.key").write_text(key)
    assert ask(ROWS).summary


def test_check_consults_it_and_a_refused_model_is_not_entered(ask, sent, tmp_path):
    path = tmp_path / "answered.jsonl"
    assert ask(ROWS.assign(sex=["Male"] + ["Female"] * 399), decline=True).declined
    assert fs.check(sent["age"], ROWS[1:], disclosure=fs.Disclosure(ledger=path)).empty
    assert ask(ROWS).summary
    assert (
        "ledger" in fs.check(sent["age"], ROWS[1:], disclosure=fs.Disclosure(ledger=path))["message"].item()
    )
    assert len(path.read_text().splitlines()) == 1


def test_a_target_and_each_model_of_a_scan_are_entered(tmp_path):
    models = fs.scan.over_outcomes(fs.Quantile("y ~ age"), ["y", "bmi", "ill2"])
    rows = ROWS.assign(bmi=ROWS["bmi"].mask(ROWS.index < 2), ill2=ROWS["y"] + ROWS["bmi"])
    sent = fs.scan.fit_target(
        models, people(1).assign(ill2=lambda d: d["bmi"] * 2), workers=1, **FAST
    ).broadcast
    reply = fs.scan.respond(
        sent, rows, site="s", disclosure=fs.Disclosure(ledger=tmp_path / "source"), workers=1
    )
    assert [one.reply.summary is not None for one in reply.models] == [True, False, True]
    rules = fs.Disclosure(ledger=tmp_path / "target")
    assert list(fs.scan.fit_target(models, rows, disclosure=rules, workers=1, **FAST)) == [
        "y, tau=0.5",
        "ill2, tau=0.5",
    ]
    with pytest.raises(fs.FedstanError, match="ledger"):
        fs.fit_target(models[0], rows[1:], disclosure=rules, **FAST)


def test_a_crash_at_any_point_of_an_entry_loses_no_other(ask, tmp_path):
    path = tmp_path / "answered.jsonl"
    ask(ROWS)
    whole = path.read_bytes()
    for kept in 1, 40, len(whole) // 2, len(whole) - 2, len(whole) - 1:
        path.write_bytes(whole + whole[:kept])
        assert refused(ask, ROWS[1:])
        assert ask(ROWS[50:]).summary
        assert all(json.loads(line)["people"] for line in path.read_text().splitlines())
    path.write_bytes(whole[:40])
    assert ask(ROWS[1:]).summary


@pytest.mark.parametrize(
    "content", ["id,age\n1,50\n", "notes without an end", '{"format": "fedstan.reply"}\n']
)
def test_another_file_is_refused_and_left_as_it_is(ask, tmp_path, content):
    (tmp_path / "answered.jsonl").write_text(content)
    with pytest.raises(fs.FedstanError, match=r"Line 1 .* is not an entry"):
        ask(ROWS, decline=True)
    assert (tmp_path / "answered.jsonl").read_text() == content


def test_of_two_processes_that_race_with_near_people_exactly_one_answers(sent, python, tmp_path, wait_until):
    sent["age"].save(tmp_path / "broadcast.json")
    ROWS.to_csv(tmp_path / "rows.csv", index=False)
    code = """
import os, pathlib, time, pandas as pd, fedstan as fs
os.chdir({folder!r})
sent, rows, rules = fs.load("broadcast.json"), pd.read_csv("rows.csv"), fs.Disclosure(ledger="answered.jsonl")
fs.respond(sent, rows, site="s")
pathlib.Path("ready{own}").touch()
while not pathlib.Path("go").exists():
    time.sleep(0.001)
for start in range(0, 160, 20):
    print(int(fs.respond(sent, rows[start + {own}:], site="s", disclosure=rules, decline=True).summary is not None))
"""
    both = [python(code.format(folder=str(tmp_path), own=own)) for own in (0, 1)]
    wait_until(lambda: len(list(tmp_path.glob("ready*"))) == 2)
    (tmp_path / "go").touch()
    answers = np.array([process.communicate()[0].split() for process in both], int)
    assert answers.sum(axis=0).tolist() == [1] * 8
    assert len((tmp_path / "answered.jsonl").read_text().splitlines()) == 8
