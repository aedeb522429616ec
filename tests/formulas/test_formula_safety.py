import builtins
import json
import warnings
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pydantic import ValidationError

from fedstan.errors import FedstanError, FedstanWarning
from fedstan.formulas.coding import Coding
from fedstan.formulas.encode import code_predictors, code_source, code_target
from fedstan.formulas.formula import check_formula

quick = settings(max_examples=400)
rng = np.random.default_rng(2)
FRAME = pd.DataFrame(
    {
        "y": rng.normal(size=60),
        "a": rng.uniform(1, 9, 60),
        "g": rng.integers(0, 3, 60),
        "s": rng.choice(["u", "v", "w"], 60),
        "b": rng.random(60) < 0.5,
    }
)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ __import__('math')", "not an allowed function"),
        ("y ~ I(eval('1'))", "not an allowed function"),
        ("y ~ np.load('a')", "not an allowed function"),
        ("y ~ I((a).real)", "cannot use"),
        ("y ~ I(a[0])", "only arithmetic"),
        ("y ~ I(lambda: a)", "cannot use"),
        ("y ~ I([a for a in g])", "cannot use"),
        ("y ~ {a}", "cannot be read"),
        ("y ~ I(a * 9**9**9)", "a power is"),
        ("y ~ I(a * 'x')", "quoted text"),
        ("y ~ I(1 < a < 2)", "single comparisons"),
        ("y ~ (a + g)**99", "whole number"),
        ("y ~ " + "*".join(f"x{k}" for k in range(40)), "more than 60"),
        ("y ~ (" + "+".join(f"x{k}" for k in range(200)) + ")^10", "more than 60"),
        ("y ~ bs(a, df=50):bs(g, df=50)", "more than 60"),
        ("y ~ poly(a, 1000000)", "degree must"),
        ("y ~ " + "(" * 99 + "a" + ")" * 99, "nests"),
        ("y ~ I(" + "-" * 900 + "a)", "too long"),
        ("y ~ " + "a + " * 2000 + "a", "characters"),
        ("y ~ I(" + "-" * 190 + "a)", "too many operations"),
        ("y ~ a^2", r"Write I\(a\^2\)"),
        ("y ~ a + * g", "misplaced"),
        ("y ~ a g", "misplaced"),
        ("y ~ 21001-0.0", "backticks"),
        ("y ~ waist (cm)", "backticks"),
        ("y ~ a | g", "between terms"),
        ("y ~ y + a", "also a predictor"),
        ("y + a ~ g", "left of ~"),
        ("a + g", "outcome ~ predictors"),
        ("y ~ log(bs(a))", "inside another"),
        ("y ~ a\x1b", "control"),
        (None, "must be text"),
    ],
)
def test_refused(formula, message):
    with pytest.raises(FedstanError, match=message):
        check_formula(formula)


def test_nothing_is_evaluated(monkeypatch):
    code_target("y ~ bs(a) + s", FRAME, outcome="numeric")  # Imports use exec.
    with monkeypatch.context() as patch:
        patch.setattr(builtins, "eval", None)
        patch.setattr(builtins, "exec", None)
        design = code_target("y ~ bs(a) + I(log(a)^2 + 17):s", FRAME, outcome="numeric")[1]
    assert design.x.shape == (60, 7)


WORDS = "y a g s b . 0 1 2 1e300 + - * / : ^ ** ( ) [ ] , = == < & ! ~ ` 'u' I( C( log( poly( ns( df= True"
inner = st.recursive(
    st.sampled_from(["a", "g", "s", "b", "y", "0", "2", "1e300", "'u'", "True"]),
    lambda part: (
        st.builds(
            "({} {} {})".format,
            part,
            st.sampled_from(["+", "-", "*", "/", "^", "==", "!=", ">", "&", "|"]),
            part,
        )
        | st.builds(
            "{}({})".format, st.sampled_from(["log", "exp", "sqrt", "scale", "center", "I", "-", "!"]), part
        )
    ),
    max_leaves=4,
)
CALLS = [
    "{}",
    "I({})",
    "C({})",
    "C({}, ref=1)",
    "poly({}, 3)",
    "poly({}, 9, raw=True)",
    "bs({}, 5)",
    "ns({}, 2)",
]
CALLS += [
    "ns({}, knots=[2], boundary=[0, 1e140])",
    "bs({}, boundary=[0, 1e-320])",
    "ns({}, 3, boundary=[50, 60])",
]
variable = st.builds(str.format, st.sampled_from(CALLS), inner)
right_side = st.recursive(
    variable | st.sampled_from(["a", "s", "b", ".", "0"]),
    lambda part: st.builds("({} {} {})".format, part, st.sampled_from("+-*:/"), part),
    max_leaves=3,
)
formulas = (
    st.text(max_size=20).map("y ~ {}".format)
    | st.lists(st.sampled_from(WORDS.split()), max_size=9).map(lambda words: "y ~ " + " ".join(words))
    | st.builds("{} ~ {}".format, st.sampled_from(["y", "y", "b", "s", "scale(y)", "I(y > 0)"]), right_side)
)


@settings(quick, max_examples=1000)
@given(formulas, st.sampled_from(["numeric", "ordered"]))
def test_any_formula_is_refused_or_gives_a_design_that_a_source_reproduces(formula, outcome):
    try:
        coding, design = code_target(formula, FRAME, outcome=outcome, intercept=outcome == "numeric")
    except FedstanError:
        return
    again = code_source(Coding.model_validate_json(coding.model_dump_json()), FRAME)
    assert np.isfinite(design.x).all()
    np.testing.assert_array_equal(again.x, design.x)
    np.testing.assert_array_equal(again.y, design.y)
    assert again.levels == design.levels


def good_coding():
    formula = "b ~ ns(a, df=3) + poly(y, 2) + C(g, ref=1) + scale(a):I(s == 'u')"
    return code_target(formula, FRAME, outcome="ordered", extra=["a"])[0].model_dump(mode="json")


def places(item):
    if isinstance(item, dict | list):
        for key in list(item) if isinstance(item, dict) else range(len(item)):
            yield item, key
            yield from places(item[key])


GOOD = json.dumps(good_coding())
damage = (
    st.floats()
    | st.text(max_size=4)
    | st.sampled_from(
        [None, True, [], {}, ["u"], 0, 1e150, -1e150, 1e-150, 10**400, "text", "number", "ordered"]
    )
    | st.sampled_from(["logical", "numeric", "a", "b ~ .", "DELETE", "REPEAT"])
)


@settings(quick, max_examples=1000)
@given(st.lists(st.tuples(st.integers(0, 200), damage), min_size=1, max_size=2))
def test_a_damaged_coding_is_refused_or_gives_a_finite_design(changes):
    document = json.loads(GOOD)
    for number, value in changes:
        spots = list(places(document))
        holder, key = spots[number % len(spots)]
        if value == "DELETE":
            del holder[key]
        elif value == "REPEAT" and isinstance(holder, list):
            holder.append(holder[key])
        else:
            holder[key] = json.loads(json.dumps(value))
    try:
        coding = Coding.model_validate(document)
    except ValidationError:
        return
    assert coding.describe()
    with suppress(FedstanError), warnings.catch_warnings():
        warnings.simplefilter("ignore", FedstanWarning)
        assert np.isfinite(code_source(coding, FRAME).x).all()
        assert np.isfinite(code_predictors(coding, FRAME).x).all()


@pytest.mark.parametrize(
    "change",
    [
        {"formula": "b ~ open('x')"},
        {"terms": ["Intercept"]},
        {"splines": []},
        {"splines": [{"name": "ns(a, df=3)", "knots": [5, 4], "boundary": [1, 9]}]},
        {"scalings": [{"name": "scale(a)", "center": float("nan"), "scale": 1}]},
        {"outcome": "y"},
        {"surplus": 1},
    ],
)
def test_an_inconsistent_coding_is_invalid(change):
    with pytest.raises(ValidationError):
        Coding.model_validate({**json.loads(GOOD), **change})
