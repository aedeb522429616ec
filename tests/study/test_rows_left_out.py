"""No row leaves a model without a reason that was asked for, or said."""

import numpy as np
import pytest
from exchange_helpers import people
from readers_back import FAST

import fedstan as fs
from fedstan.errors import held_warnings

MODEL = fs.Quantile("y ~ age + ward + sex")


def wards(seed, secure, n=600):
    rows = people(seed, n)
    return rows.assign(ward=np.where(rows.index < secure, "secure", np.where(rows.index % 2, "east", "west")))


def federated(scan, source):
    with held_warnings() as said:
        options = {**FAST, "borrow": "all"}
        if scan:
            fit = fs.scan.federate({"only": MODEL}, wards(1, 1), {"Leeds": source}, workers=1, **options)[
                "only"
            ]
        else:
            fit = fs.federate(MODEL, wards(1, 1), {"Leeds": source}, **options)
    return fit, " ".join(said)


@pytest.mark.parametrize("scan", [False, True], ids=["one model", "scan"])
def test_a_source_loses_only_the_level_that_the_target_left_out_and_is_told(scan):
    fit, said = federated(scan, wards(2, 60))
    assert fit.sites.loc["Leeds", "n"] == 540
    assert "60 rows were left out, in which 'ward' is 'secure'" in said
    assert "too rare" in repr(fit)
    misspelt = wards(2, 60).assign(sex=lambda d: d["sex"].mask(d.index % 3 == 0, "Femal"))
    with pytest.raises(fs.FedstanError, match="'sex' holds 'Femal'"):
        federated(scan, misspelt)
    assert federated(scan, fs.Table(misspelt, unseen="drop"))[0].sites.loc["Leeds", "n"] == 360


def test_a_large_loss_is_said_at_every_site_and_noted_in_its_file():
    rows, model = people(1, 600), fs.Quantile("y ~ age + bmi")
    gappy = rows.assign(bmi=rows["bmi"].mask(rows.index < 252))
    with pytest.warns(fs.FedstanWarning, match=r"252 of 600 rows \(42%\) were left out \(bmi: 252\)"):
        target = fs.fit_target(model, gappy, **FAST)
    with pytest.warns(fs.FedstanWarning, match="42%"):
        reply = fs.respond(target.broadcast, gappy, site="s")
    with pytest.warns(fs.FedstanWarning, match="42%"):
        fs.meta_analyse(target, {"s": gappy})
    assert fs.check(target.broadcast, gappy)["message"].str.contains("42%").any()
    assert reply.warnings == target.broadcast.warnings != ()


def test_a_small_loss_and_a_surveys_subgroup_are_not_warned_of():
    rows = people(1, 600)
    rows = rows.assign(bmi=rows["bmi"].mask(rows.index < 30), w=(rows.index < 300) * (1 + rows.index % 2))
    with held_warnings() as said:
        stated = fs.fit_target(
            fs.Quantile("y ~ bmi"), fs.Table(rows, weights="w"), **FAST
        ).broadcast.summary.rows
    assert said == []
    assert stated.dropped == {"zero weight": 300, "bmi": 30}


@pytest.mark.parametrize("term", ["PC1 * sex", "PC1 + PC1:sex"])
def test_a_constant_factor_takes_no_other_term_of_adjust_for_with_it(term):
    rng = np.random.default_rng(0)
    women = people(2).assign(sex="Female", PC1=lambda d: d["age"] + rng.normal(size=300))
    women["y"] += 3 * women["PC1"]
    sent = fs.fit_target(fs.Quantile("y ~ age"), people(1), **FAST).broadcast
    with held_warnings():
        crossed, alone, none = (
            fs.respond(sent, fs.Table(women, adjust_for=terms), site="s").summary.score
            for terms in ([term], ["PC1"], [])
        )
    assert crossed == alone != none
