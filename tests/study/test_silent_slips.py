"""Slips that leave a valid table or call behind, and so need a warning."""

import warnings

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from simulated import QUANTILE, RANK, both_models, site

import fedstan as fs
from fedstan.formulas.encode import code_source, code_target

FAST = {"seed": 1, "sampler": "metropolis"}


@pytest.fixture(autouse=True)
def other_warnings_are_errors():
    with warnings.catch_warnings():
        warnings.simplefilter("error", fs.FedstanWarning)
        yield


def rows(model, n=300, seed=0):
    return site(model, np.random.default_rng(seed), n)


@pytest.mark.parametrize(
    ("recode", "message"),
    [
        (lambda y: 2 - y, "coded 1 and 2"),
        (lambda y: pd.Categorical(y, [1, 0]), "in the order '1', '0'"),
        (
            lambda y: pd.Categorical(np.where(y, "yes", "no"), ["yes", "no"], ordered=True),
            "puts 'yes' lowest",
        ),
        (lambda y: y.where(y.index % 10 > 0, -1), "holds -1 beside 0 and 1"),
    ],
)
def test_an_outcome_that_may_run_the_other_way(recode, message):
    data = rows(RANK)
    with pytest.warns(fs.FedstanWarning, match=message):
        code_target("y ~ a + b", data.assign(y=recode(data["y"])), outcome="ordered")


def test_naming_the_event_settles_it_and_the_summary_says_which():
    data = rows(RANK)
    usual = fs.fit_target(fs.Rank("y ~ a + b"), data, **FAST)
    survey = fs.fit_target(fs.Rank("y ~ a + b", event="1"), data.assign(y=2 - data["y"]), **FAST)
    pd.testing.assert_series_equal(usual.params, survey.params)
    assert "A higher score points to y = 1." in repr(survey)
    spread = usual.broadcast.model.spread
    np.testing.assert_allclose(spread, data[["a", "b"]].std(), rtol=0.01)
    assert f"a {spread[0]:.4g}, b {spread[1]:.4g}." in " ".join(repr(usual).split())
    with pytest.warns(fs.FedstanWarning, match="coded 1 and 2"):
        fs.respond(usual.broadcast, data.assign(y=2 - data["y"]), site="survey")


def test_an_unlabelled_code_among_yes_and_no(tmp_path):
    data = rows(RANK).assign(y=lambda frame: (2 - frame["y"]).where(frame.index > 4, 3))
    pyreadstat.write_dta(data, tmp_path / "t.dta", variable_value_labels={"y": {1: "Yes", 2: "No"}})
    with (
        pytest.warns(fs.FedstanWarning, match="holds '3', which its file does not label"),
        pytest.warns(fs.FedstanWarning, match="labels 'yes' with a lower code than 'no'"),
    ):
        code_target("y ~ a + b", tmp_path / "t.dta", outcome="ordered")


def test_codes_that_are_one_number_merge_loudly_or_stay_apart():
    data = rows(QUANTILE).assign(icd=np.resize(["250.0", "250.00", "250.1"], 300))
    with pytest.warns(fs.FedstanWarning, match=r"'250.0', '250.00' were read as one"):
        code_target("y ~ C(icd)", data, outcome="numeric")
    coding, design = code_target("y ~ icd", data.astype({"icd": "category"}), outcome="numeric")
    assert design.x.shape[1] == 3
    np.testing.assert_array_equal(code_source(coding, data).x, design.x)


@pytest.mark.parametrize("codes", [[-1, 0, 1], [0, 1, 2], [1, 2, 3], [1, 2]])
def test_other_codes_in_a_two_valued_column_at_a_source_and_in_prediction(codes):
    data = rows(QUANTILE).assign(c=np.resize([0, 1], 300))
    target, other = fs.fit_target(QUANTILE, data, **FAST), data.assign(c=np.resize(codes, 300))
    with pytest.warns(fs.FedstanWarning, match="Column 'c'"):
        fs.respond(target.broadcast, other, site="other")
    with pytest.warns(fs.FedstanWarning, match="Column 'c'"):
        target.predict(other)


def test_a_few_people_with_two_copies_of_an_allele_are_no_slip():
    data = rows(QUANTILE).assign(c=np.resize([0, 0, 0, 1], 300))
    source = data.assign(c=data["c"].where(data.index > 5, 2))
    assert fs.respond(fs.fit_target(QUANTILE, data, **FAST).broadcast, source, site="other").warnings == ()


def test_prediction_in_other_units_warns_but_a_grid_does_not():
    data = rows(QUANTILE).assign(a=lambda frame: 50 + 10 * frame["a"], c=np.resize([0, 1], 300))
    target, grid = fs.fit_target(QUANTILE, data, **FAST), pd.DataFrame({"a": [20, 90], "b": 0, "c": 1})
    assert target.predict(grid).notna().all()
    with pytest.warns(fs.FedstanWarning, match=r"'a' is about 660.*extrapolate"):
        target.predict(grid.assign(a=12 * grid["a"]))


def test_removing_a_misspelt_column():
    data = rows(QUANTILE).rename(columns={"c": "weight"})
    assert code_target("y ~ . - Weight", data, outcome="numeric")[0].terms == ("Intercept", "a", "b")
    with pytest.warns(fs.FedstanWarning, match=r"removes 'wieght'.*Did you mean 'weight'"):
        code_target("y ~ . - wieght", data, outcome="numeric")


def test_a_misspelt_value_in_an_option_warns_but_an_absent_one_does_not():
    data = rows(QUANTILE).assign(smoke=np.resize(["never", "former", "Unknown"], 300))

    def terms(**options):
        return code_target("y ~ smoke", fs.Table(data, **options), outcome="numeric")[0].terms

    assert (
        len(terms(levels={"smoke": {"current": "ever", "former": "ever"}}, missing={"smoke": ["unknown"]}))
        == 2
    )
    with pytest.warns(fs.FedstanWarning, match=r"no value 'formr'.*'former' was left"):
        terms(levels={"smoke": {"formr": "ever"}})
    with pytest.warns(fs.FedstanWarning, match="no value 'Unkown'"):
        terms(missing={"smoke": ["Unkown"]})


def test_advice_on_an_absent_column_never_takes_one_that_is_in_use():
    data = rows(QUANTILE).rename(columns={"a": "sbp"})
    with pytest.raises(fs.FedstanError, match=r"no column 'dbp'.*its name"):
        code_target("y ~ sbp + dbp", data, outcome="numeric")
    with pytest.raises(fs.FedstanError, match=r"turned into 'pressure'.*reverse"):
        code_target("y ~ sbp", fs.Table(data, rename={"sbp": "pressure"}), outcome="numeric")


@pytest.mark.parametrize(**both_models)
@pytest.mark.parametrize("borrow", ["adaptive", "all"])
def test_the_same_rows_under_two_names_count_once(model, borrow):
    target, source = fs.fit_target(model, rows(model), **FAST), rows(model, 600, seed=1)
    replies = [
        fs.respond(target.broadcast, data, site=name) for name, data in (("A", source), ("B", source[::-1]))
    ]
    with pytest.warns(fs.FedstanWarning, match="'B' and 'A' answered from the same rows"):
        twice = fs.combine(target, replies, borrow=borrow)
    assert twice.sites["status"].tolist() == ["borrowed", "excluded"]
    pd.testing.assert_frame_equal(twice.summary(), fs.combine(target, replies[:1], borrow=borrow).summary())


@pytest.mark.parametrize(**both_models)
def test_the_targets_own_rows_as_a_source(model):
    with pytest.warns(fs.FedstanWarning, match="target's own rows"):
        fs.federate(model, rows(model, 1000), {"copy": rows(model, 1000)}, borrow="adaptive", **FAST)


def test_a_source_is_told_how_to_decline_and_can():
    data = rows(QUANTILE)
    target, constant = fs.fit_target(QUANTILE, data, **FAST), data.assign(y=0.0)
    with pytest.raises(fs.FedstanError, match=r"outcome is constant.*decline=True"):
        fs.respond(target.broadcast, constant, site="Leeds")
    reply = fs.respond(target.broadcast, constant, site="Leeds", decline=True)
    assert "outcome is constant" in reply.declined
    assert "decline=True" not in reply.declined
    with pytest.raises(fs.FedstanError, match="no column 'b'"):
        fs.respond(target.broadcast, data.drop(columns="b"), site="Leeds", decline=True)


@pytest.mark.parametrize("factor", ["C(stage)", "C(stage, ref=2)"])
def test_a_columns_name_stands_for_its_factor(factor):
    model = fs.Quantile(f"y ~ a + {factor}", site_specific=["stage"])
    broadcast = fs.fit_target(model, rows(QUANTILE).assign(stage=np.resize([1, 2, 3], 300)), **FAST).broadcast
    assert broadcast.site_specific == broadcast.coding.terms[2:]
