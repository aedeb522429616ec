"""Columns of many codes, intervals with no row, and values that stand far apart."""

import numpy as np
import pandas as pd
import pytest
from advice import advised, coded, complaint, followed
from numpy.testing import assert_array_equal

import fedstan as fs

BOWEL = "y ~ age + I(icd %in% c('C18', 'C19', 'C20'))"
BANDS = "y ~ cut(age, c(0, 18, 50, 70, Inf))"


def patients(seed=0, n=400, letter="C"):
    rng = np.random.default_rng(seed)
    icd = np.array([f"{letter}{at % 80:02d}" for at in range(n)])
    icd[:30], icd[icd == "C20"] = "C18", "C21"
    icd[30], icd[31] = "C19", "C20"
    return pd.DataFrame({"icd": icd, "age": rng.uniform(20, 90, n), "y": rng.normal(120, 9, n)})


def test_only_membership_matters_and_no_other_code_leaves():
    target, source = patients(), patients(1, 500, letter="D")
    fit = fs.federate(fs.Quantile(BOWEL), target, {"a": source}, seed=1, sampler="metropolis", borrow="all")
    broadcast = fit.target.broadcast
    assert broadcast.coding.columns[2].levels == ("C18", "C19", "C20")
    assert not any(
        f'"{code}"' in broadcast.model_dump_json() for code in set(target.icd) - {"C18", "C19", "C20"}
    )
    assert_array_equal(followed(broadcast.coding, source).x[:, 2], source.icd.isin(["C18", "C19", "C20"]))
    assert fs.check(broadcast, source).empty
    assert len(fit.predict(source[40:42])) == 2


def test_a_named_code_that_a_site_lacks_is_said():
    coding, source = coded(BOWEL, patients())[0], patients().replace({"C19": "C19.9"})
    complaint(fs.FedstanWarning, "never holds 'C19'.*'C19.9'", followed, coding, source)
    assert_array_equal(
        followed(coding, source, levels={"icd": {"C19.9": "C19"}}).x, followed(coding, patients()).x
    )
    complaint(fs.FedstanError, "names the level 'Z99'", coded, "y ~ I(icd == 'Z99')", patients())
    complaint(fs.FedstanError, "'icd' is empty", coded, BOWEL, patients().assign(icd=""))


def test_a_few_common_values_are_still_levels_that_a_source_must_match():
    rows = patients().assign(sex=np.resize(["Male", "Female"], 400))
    coding = coded("y ~ I(sex == 'Male')", rows)[0]
    complaint(fs.FedstanError, "never saw", followed, coding, rows.replace({"Male": "M"}))


def test_an_empty_interval_is_no_level_as_in_lm(run_r, tmp_path):
    rows = patients()
    rows.to_csv(tmp_path / "rows.csv")
    run_r(f"write.csv(model.matrix(lm({BANDS}, read.csv('rows.csv'))), 'x.csv', row.names = FALSE)")
    coding, design = coded(BANDS, rows)
    assert_array_equal(design.x, pd.read_csv(tmp_path / "x.csv"))
    with_children = rows.assign(age=rows.age.mask(rows.index < 7, 17))
    notice = complaint(fs.FedstanError, r"'age' lies in '\(0,18\]'", followed, coding, with_children)
    assert_array_equal(followed(coding, with_children, unseen=advised(notice, "unseen")[0]).x, design.x[7:])


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ code", {}),
        ("y ~ I(code == 8507)", {}),
        ("y ~ age + offset(code)", {}),
        ("code ~ age", {}),
        ("Surv(code, y > 120) ~ age", {}),
        ("y ~ age", {"adjust_for": ["code"]}),
    ],
)
def test_a_few_values_far_apart_are_named_in_any_role(formula, options):
    rows = patients().assign(code=np.r_[np.zeros(6), np.resize([8507, 8532], 394)])
    notice = complaint(fs.FedstanWarning, "'code' holds 0, apart .* in 6 of", coded, formula, rows, **options)
    assert coded(formula, rows, missing=advised(notice, "missing")[0], **options)[1].rows.dropped == {
        "code": 6
    }


@pytest.mark.parametrize(("count", "value"), [(5, 0), (1, 12345), (150, -4000)])
def test_they_are_named_at_a_source_and_among_weights(count, value):
    rows = patients(n=9000)
    source = rows.assign(y=rows.y.mask(rows.index.isin(range(1, count + 1)), value))
    complaint(fs.FedstanWarning, f"'y' holds .*{value}", followed, coded("y ~ age", rows)[0], source)
    weighted = rows.assign(w=rows.age.mask(rows.index < count, 1e5))
    complaint(fs.FedstanWarning, "'w' holds .*100000", coded, "y ~ age", weighted, weights="w")
