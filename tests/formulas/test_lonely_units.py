"""A survey's stratum with one cluster."""

import numpy as np
import pandas as pd
import pytest
from advice import advised, coded, complaint
from simulated import ask_r

import fedstan as fs
from fedstan.cli.options import TableOptions

RNG = np.random.default_rng(0)
PSU = np.arange(400) // 10
ROWS = pd.DataFrame(
    {"psu": PSU, "stratum": np.where(PSU < 4, PSU, 4 + PSU // 4), "w": RNG.uniform(1, 3, 400)}
).assign(y=RNG.normal(size=40)[PSU] + RNG.normal(size=400), x=RNG.normal(size=400))
DRAWN = {"weights": "w", "cluster_by": "psu", "stratify_by": "stratum"}


def test_each_rule_gives_surveys_standard_error():
    rules = ["certainty", "adjust", "average"]
    theirs = ask_r(
        """design <- survey::svydesign(~psu, strata = ~stratum, weights = ~w, data = d)
        lapply(rules, function(rule) {
          options(survey.lonely.psu = rule)
          c(survey::SE(survey::svymean(~y, design)), survey::degf(design))
        })""",
        d=ROWS,
        rules=rules,
    )
    for rule, (error, freedom) in zip(rules, theirs, strict=True):
        sample = coded("y ~ x", ROWS, lonely_psu=rule, **DRAWN)[1].sample
        influence = sample.weighted(ROWS.y.to_numpy() - np.average(ROWS.y, weights=ROWS.w)) / len(ROWS)
        assert sample.error_of_sum(influence) == pytest.approx(error)
        assert sample.units - sample.strata == freedom


def test_the_refusal_names_choices_that_give_a_fit():
    notice = complaint(fs.FedstanError, "only one cluster", coded, "y ~ x", ROWS, **DRAWN)
    narrow, wide = (
        fs.fit_target(
            fs.Quantile("y ~ x"), fs.Table(ROWS, lonely_psu=rule, **DRAWN), seed=1, sampler="metropolis"
        ).summary()
        for rule in advised(notice, "lonely_psu")
    )
    assert (narrow["std_error"] < wide["std_error"]).all()
    assert TableOptions(lonely_psu="adjust").read("rows.csv").drawing.lonely_psu == "adjust"
