"""Sites that lack a level, hold a small cell, or have terms of their own."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from simulated import ask_r

import fedstan as fs

QUICK = {"seed": 1, "sampler": "metropolis"}
FORMULA = "y ~ x + w + group + flag"
MODELS = {"quantile": fs.Quantile(FORMULA), "rank": fs.Rank(FORMULA, scale="x")}
TRUTH = pd.Series({"x": 1.0, "w": -0.5, "group[T.b]": 0.5, "group[T.c]": -0.4, "flag": 0.6})
DROP = fs.Disclosure(small_cells="drop")
both_models = pytest.mark.parametrize("kind", MODELS)


def site(kind, seed, n, groups="abc", flags=(0, 1), confounding=0.0):
    """`secret` and `centre` move with `x`, and `confounding` is their effect on the outcome."""
    rng = np.random.default_rng(seed)
    secret, centre = rng.standard_normal(n), rng.random(n) < 0.5
    rows = pd.DataFrame({"x": 0.6 * secret + centre + rng.standard_normal(n), "w": rng.standard_normal(n)})
    rows = rows.assign(group=rng.choice(list(groups), n), flag=rng.choice(flags, n))
    columns = [rows["x"], rows["w"], rows["group"] == "b", rows["group"] == "c", rows["flag"]]
    index = np.column_stack(columns) @ TRUTH + confounding * (secret + centre - 0.5) - 0.5
    y = rng.random(n) < expit(index) if kind == "rank" else index + rng.standard_normal(n)
    return rows.assign(y=y, secret=secret, centre=np.where(centre, "Ward7", "Ward9"))


def errors(fit):
    """From the truth, in standard errors."""
    table = fit.summary().loc[TRUTH.index].query("std_error > 0")
    return (table["estimate"] - TRUTH).dropna().abs() / table["std_error"]


@both_models
@pytest.mark.parametrize("borrow", ["adaptive", "partial"])
@pytest.mark.parametrize(
    ("lacking", "uninformed"),
    [
        ({"groups": "ab"}, ["group[T.c]"]),
        ({"groups": "bc"}, ["group[T.b]", "group[T.c]"]),
        ({"flags": [1]}, ["flag"]),
    ],
    ids=["level", "reference", "constant"],
)
def test_a_source_lends_what_it_identifies(kind, borrow, lacking, uninformed):
    sources = {f"source {k}": site(kind, k, 6000, **lacking) for k in (1, 2, 3)}
    fit = fs.federate(MODELS[kind], site(kind, 0, 1500), sources, borrow=borrow, **QUICK)
    ratio = fit.summary()["std_error"] / fit.target.summary()["std_error"]
    assert (fit.sites["status"] == "borrowed").all()
    assert fit.sites["reason"].str.endswith(", ".join(uninformed)).all()
    assert ratio["w"] < 0.7
    assert (ratio[uninformed] > 0.6).all()
    assert (errors(fit) < 3).all()


def test_without_the_reference_level_a_source_informs_the_contrast_of_the_others():
    sources = {"large": site("quantile", 1, 20000, groups="bc")}
    fit = fs.federate(MODELS["quantile"], site("quantile", 0, 500), sources, borrow="all", **QUICK)
    found = fit.transform(lambda b: {"c - b": b["group[T.c]"] - b["group[T.b]"]}).iloc[0]
    code = (
        'summary(quantreg::rq(y ~ x + w + group + flag, data = data), se = "nid")$coefficients["groupc", 1:2]'
    )
    estimate, error = ask_r(code, data=sources["large"])
    assert abs(found["estimate"] - estimate) < error
    assert found["std_error"] == pytest.approx(error, rel=0.15)


@both_models
def test_a_small_cell_is_left_out_and_no_file_tells_of_it(kind, tmp_path):
    def saved(message):
        message.save(tmp_path / "message.json")
        return (tmp_path / "message.json").read_text()

    clean = site(kind, 1, 600, groups="ab")
    rare = pd.concat([clean[:50], site(kind, 2, 2, groups="c"), clean[50:]], ignore_index=True)
    broadcast = fs.fit_target(MODELS[kind], site(kind, 0, 600), **QUICK).broadcast
    steps = (
        lambda rows, **rules: fs.respond(broadcast, rows, site="source", **rules),
        lambda rows, **rules: fs.fit_target(MODELS[kind], rows, **rules, **QUICK).broadcast,
    )
    for step in steps:
        with pytest.raises(fs.FedstanError, match="small_cells='drop'"):
            step(rare)
        with pytest.warns(fs.FedstanWarning, match=r"left out \(group = c: 2\)"):
            assert saved(step(rare, disclosure=DROP)) == saved(step(clean))


@pytest.mark.parametrize("scan", [False, True])
def test_a_level_that_the_target_leaves_out_does_not_stop_its_sources(scan):
    target = pd.concat([site("quantile", 0, 600, groups="ab"), site("quantile", 2, 2, groups="c")])
    source, model = site("quantile", 1, 900), MODELS["quantile"]
    with pytest.warns(fs.FedstanWarning, match="left out|dropped"):
        fit = (
            fs.scan.federate({"one": model}, target, {"source": source}, workers=1, **QUICK)["one"]
            if scan
            else fs.federate(model, target, {"source": source}, **QUICK)
        )
    assert fit.sites.loc["source", "n"] == (source["group"] != "c").sum()


@both_models
def test_own_terms_remove_confounding_and_do_not_leave(kind, tmp_path):
    target, source = site(kind, 0, 1500, confounding=1), site(kind, 1, 6000, confounding=-1)
    own = ["secret", "C(centre)"]
    tables = [fs.Table(rows, adjust_for=own) for rows in (target, source)]
    fit = fs.federate(MODELS[kind], tables[0], {"source": tables[1]}, **QUICK)
    plain = fs.fit_target(MODELS[kind], source, **QUICK)
    assert errors(plain).max() > 5
    assert max(errors(fit).max(), errors(fit.target).max()) < 3
    assert fit.sites["weight"].item() > 0.6
    assert list(fit.params.index) == list(plain.params.index)
    fit.save(tmp_path / "fit.json")
    saved = (tmp_path / "fit.json").read_text()
    assert "Ward" not in saved
    assert np.shape(json.loads(saved)["broadcast"]["basis"]) == np.shape(plain.broadcast.basis)
    assert "secret" in str(fit)


def test_adjusting_gives_the_shared_part_of_the_larger_regression():
    rows = site("quantile", 0, 3000, confounding=1)
    fit = fs.fit_target(MODELS["quantile"], fs.Table(rows, adjust_for=["secret", "centre"]), **QUICK)
    code = f"""summary(quantreg::rq({FORMULA} + secret + centre, data = data), se = "nid")$coefficients[2:6, 1:2]"""
    estimate, error = np.transpose(ask_r(code, data=rows))
    assert np.all(np.abs(fit.params[1:] - estimate) < 0.5 * error)
    np.testing.assert_allclose(fit.summary()["std_error"][1:], error, rtol=0.2)


@pytest.mark.parametrize(
    ("terms", "cause"),
    [
        (["absent"], "absent"),
        (["x"], "'x', which is in the model"),
        (["twice"], "cannot tell 'x'"),
        (["y"], "'y'"),
        (["a +"], "adjust_for"),
        ([3], "list of terms"),
    ],
)
def test_own_terms_that_cannot_be_used_are_named(terms, cause):
    with pytest.raises(fs.FedstanError, match=cause):
        fs.fit_target(
            MODELS["quantile"],
            fs.Table(site("quantile", 0, 200).eval("twice = 2 * x"), adjust_for=terms),
            **QUICK,
        )


def test_rows_are_never_left_out_by_their_outcome():
    rows = site("quantile", 0, 300).assign(y=[0, 1] * 149 + [2, 2])
    with pytest.raises(fs.FedstanError, match=r"min_cell.*y = 2 \(2\)"):
        fs.fit_target(fs.Rank("y ~ x + w"), rows.assign(x=rows["x"] + rows["y"]), disclosure=DROP, **QUICK)
