"""Rows with empty cells are kept exactly where R keeps them."""

import numpy as np
import pandas as pd
import pytest
from advice import coded, complaint, followed
from numpy.testing import assert_allclose, assert_array_equal

import fedstan as fs
from fedstan.formulas import code_predictors, code_source, code_target

BY_DESIGN = "ifelse(smoker == 1, pack_years, 0)"


def smokers(n=300, seed=0):
    rng = np.random.default_rng(seed)
    smoker, years = rng.integers(0, 2, n), rng.uniform(1, 40, n)
    rows = pd.DataFrame({"smoker": smoker, "filled": smoker * years, "age": rng.normal(50, 9, n)})
    return rows.assign(pack_years=np.where(smoker, years, np.nan), y=rows.filled / 2 + rng.normal(0, 5, n))


def random_number(rng, depth):
    if depth == 0:
        return rng.choice(["a", "b", "c", "d"])
    first, second, test = (
        random_number(rng, depth - 1),
        random_number(rng, depth - 1),
        random_test(rng, depth - 1),
    )
    return rng.choice(
        [f"ifelse({test}, {first}, {second})", f"ifelse({test}, {first}, 0)", f"pmax({first}, {second})",
         f"I({first} * ({test}))", f"I({first} - {second})"]
    )  # fmt: skip


def random_test(rng, depth):
    if depth == 0:
        return rng.choice(["a > 0", "b <= c", "flag", "g == 'u'", "g != 'v'", "g %in% c('u', 'w')", "d %in% c(0, 2)",
                           "code == 'k1'", "code %in% c('k1', 'k2', 'k3')"])  # fmt: skip
    first, second = random_test(rng, depth - 1), random_test(rng, rng.integers(depth))
    return rng.choice(
        [f"({first}) & ({second})", f"({first}) | ({second})", f"!({first})", f"{random_number(rng, 1)} > 0"]
    )


@pytest.mark.filterwarnings("ignore::fedstan.FedstanWarning")
def test_random_formulas_keep_the_rows_and_values_of_model_frame(run_r, tmp_path):
    rng, n = np.random.default_rng(0), 300
    rows = pd.DataFrame(rng.normal(size=(n, 4)).round(2), columns=list("yabc")).assign(
        d=rng.integers(0, 4, n),
        flag=rng.choice(["TRUE", "FALSE"], n),
        g=rng.choice(list("uvw"), n),
        code=rng.choice([f"k{at}" for at in range(12)], n),
    )
    path = tmp_path / "rows.csv"
    rows.mask(rng.random(rows.shape) < 0.15).to_csv(path, index=False, na_rep="NA")
    formulas = [
        f"{rng.choice(['y', 'ifelse(flag, y, 0)'])} ~ {random_number(rng, 2)} + I({random_test(rng, 2)})"
        + rng.choice(["", "", " + g", " + b", " + offset(ifelse(a > 0, c, 1))"])
        for _ in range(80)
    ]
    (tmp_path / "formulas.txt").write_text("\n".join(formulas) + "\n")
    run_r(
        """rows <- read.csv("rows.csv"); formulas <- readLines("formulas.txt")
        for (k in seq_along(formulas)) {
          frame <- model.frame(as.formula(formulas[k]), rows)
          write.csv(cbind(model.response(frame), model.matrix(terms(frame), frame)), paste0(k, ".csv"))
        }"""
    )
    for k, formula in enumerate(formulas, 1):
        theirs = pd.read_csv(tmp_path / f"{k}.csv", index_col=0)
        coding, design = code_target(formula, path, outcome="numeric")
        for ours in design, code_source(coding, path):
            assert_array_equal(ours.source.positions + 1, theirs.index, formula)
            assert_allclose(np.column_stack([ours.y, ours.x]), theirs, atol=1e-12, err_msg=formula)


def test_a_column_that_is_blank_by_design_gives_the_fit_of_a_filled_one():
    target, sources = smokers(), {"a": smokers(seed=1), "none": smokers(seed=2).query("smoker == 0")}
    blank, filled = (
        fs.federate(fs.Quantile(f"y ~ age + {term}"), target, sources, seed=1, sampler="metropolis",
                    disclosure=fs.Disclosure(min_cell=1), borrow="all")
        for term in (BY_DESIGN, "filled")
    )  # fmt: skip
    assert_allclose(blank.params, filled.params)
    assert fs.check(blank.target.broadcast, sources["none"]).query("severity == 'error'").empty


def test_only_a_needed_cell_costs_its_row_in_any_role():
    rows = smokers()
    rows.loc[rows.index[rows.smoker == 1][:4], "pack_years"] = np.nan
    coding, design = coded(f"y ~ {BY_DESIGN}", rows)
    assert design.rows.dropped == {"pack_years": 4}
    assert np.isnan(code_predictors(coding, rows).x[:, 1]).sum() == 4
    adjusted = coded("y ~ age", rows, adjust_for=[BY_DESIGN])[1]
    assert adjusted.rows.dropped == {"pack_years": 4}
    assert_allclose(adjusted.own[:, 0], design.x[:, 1] - design.x[:, 1].mean())
    centred = coded("y ~ ifelse(smoker == 1, center(pack_years), 0)", rows)[0]
    assert centred.scalings[0].center == pytest.approx(rows.pack_years.mean())


def test_an_undefined_value_is_still_refused():
    complaint(
        fs.FedstanError, "undefined", coded, "y ~ ifelse(smoker == 1, log(pack_years - 9), 0)", smokers()
    )


def test_a_missing_value_is_not_in_a_list_and_that_is_said():
    rows = smokers().assign(stage=np.resize([1, 2, 3, np.nan], 300))
    complaint(fs.FedstanWarning, "missing in 75 .* not in the list", coded, "y ~ I(stage %in% c(2, 3))", rows)
    assert coded("y ~ I(stage == 2 | stage == 3)", rows)[1].rows.dropped == {"stage": 75}


def test_a_coding_of_an_earlier_release_needs_every_cell_as_its_target_did():
    coding = coded(f"y ~ {BY_DESIGN}", smokers())[0]
    saved = coding.model_dump_json().replace(',"may_be_missing":true', "")
    assert followed(type(coding).model_validate_json(saved), smokers()).rows.used == smokers().smoker.sum()
