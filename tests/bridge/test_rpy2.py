"""fedstan.r against a real R."""

import os
import subprocess
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fedstan as fs
from fedstan.datasets import nhanes
from fedstan.formulas.encode import code_target

ROOT = Path(__file__).parents[2]
EVERY_TYPE = """
local({
  frame <- tibble::tibble(
    count = c(1L, NA, 3L, 4L), size = c(0.1, 1 / 3, NA, NaN), smoker = c(NA, TRUE, FALSE, TRUE),
    town = c("K\\u00f6ln", NA, iconv("M\\u00e1laga", "UTF-8", "latin1"), "Oslo"),
    sex = factor(c("M", "F", NA, "F"), c("M", "F")), grade = ordered(c(NA, "b", "a", "a"), c("b", "a")),
    diet = haven::labelled(c(2, 1, NA, haven::tagged_na("a")), c(Vegan = 2, Mixed = 1)),
    steps = haven::labelled_spss(c(10, 99, -3, 20), c(Refused = 99), na_values = 99, na_range = c(-9, -1)),
    code = haven::labelled(c("y", "n", NA, "y"), c(Yes = "y", No = "n")), row = 1:4,
    day = as.Date("2020-01-01") + 0:3
  )
  structure(frame, pointer = new.env())
})
"""


@pytest.fixture(scope="module", autouse=True)
def r():
    # Starting R sets environment variables, which later tests' subprocesses must not inherit.
    with mock.patch.dict(os.environ):
        from rpy2.robjects import r
    return r


@pytest.fixture(scope="module")
def groups():
    return dict(list(nhanes().groupby("group")))


@pytest.fixture(scope="module")
def fit(groups):
    sources = {"White": groups["Non-Hispanic White"], "Hispanic": groups["Other Hispanic"]}
    model = fs.Quantile("sbp ~ age + sex", site_specific=["Intercept"])
    return fs.federate(model, groups["Mexican American"], sources, seed=1, sampler="metropolis")


def python(code, **environment):
    done = subprocess.run(
        [sys.executable, "-c", code],
        env=os.environ | environment,
        capture_output=True,
        text=True,
        check=False,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_every_kind_of_na_is_missing(r):
    frame = fs.r.from_r(r(EVERY_TYPE))
    cells = {name: [None if pd.isna(cell) else cell for cell in frame[name]] for name in frame.columns[:-1]}
    assert cells == {
        "count": [1, None, 3, 4],
        "size": [0.1, 1 / 3, None, None],
        "smoker": [None, True, False, True],
        "town": ["Köln", None, "Málaga", "Oslo"],
        "sex": ["M", "F", None, "F"],
        "grade": [None, "b", "a", "a"],
        "diet": ["Vegan", "Mixed", None, None],
        "steps": [10, None, None, 20],
        "code": ["Yes", "No", None, "Yes"],
        "row": [1, 2, 3, 4],
    }
    assert list(frame["sex"].cat.categories) == ["M", "F"]
    assert list(frame["diet"].cat.categories) == ["Mixed", "Vegan"]
    assert frame["grade"].cat.ordered
    with pytest.raises(fs.FedstanError, match="holds dates"):
        code_target("row ~ day", frame, outcome="numeric")


@pytest.mark.parametrize("name", ["count", "size", "smoker", "town", "sex", "diet", "steps"])
def test_a_frame_is_coded_as_its_rds_file_is(r, tmp_path, name):
    frame, path = r(EVERY_TYPE), tmp_path / "frame.rds"
    r("function(x, path) saveRDS(structure(x, pointer = NULL), path)")(frame, str(path))
    ours, theirs = (code_target(f"row ~ {name}", d, outcome="numeric")[1] for d in (fs.r.from_r(frame), path))
    assert (ours.terms, ours.rows) == (theirs.terms, theirs.rows)
    np.testing.assert_array_equal(ours.x, theirs.x)


ROWS = st.tuples(
    st.floats(),
    st.none() | st.integers(-(2**31) + 1, 2**31 - 1),
    st.none() | st.booleans(),
    st.none() | st.text(st.characters(codec="utf-8", exclude_characters="\0")),
)


@settings(max_examples=60)
@given(st.lists(ROWS, max_size=4))
def test_tables_pass_through_r_unchanged(r, rows):
    kinds = {"real": float, "whole": "Int64", "truth": "boolean", "text": object}
    frame = pd.DataFrame(
        {k: pd.Series([row[at] for row in rows], dtype=t) for at, (k, t) in enumerate(kinds.items())}
    )
    native = fs.r.to_r(frame)
    assert list(r("function(x) vapply(x, function(v) sum(is.na(v)), 0L)")(native)) == list(frame.isna().sum())
    pd.testing.assert_frame_equal(
        fs.r.from_r(native).astype(kinds), frame, check_column_type=False, check_exact=True
    )


def test_a_fit_is_a_native_list_with_r_names(r, fit):
    native = fs.r.to_r(fit)
    assert list(r("function(x) names(coef(x))")(native)) == ["(Intercept)", "age", "sexMale"]
    assert list(r["coef"](native)) == list(fit.params)
    assert r("function(x) x$vcov['age', 'sexMale']")(native)[0] == fit.cov.loc["age", "sex[T.Male]"]
    assert list(r("function(x) x$sites$weight")(native)) == list(fit.sites["weight"])


def test_the_r_package_answers_a_saved_fit(fit, tmp_path):
    fs.r.save_rds(fit, tmp_path / "fit.rds")
    install = ["R", "CMD", "INSTALL", "--no-docs", "--no-byte-compile", "-l", tmp_path, ROOT / "r_wrapper"]
    subprocess.run(install, check=True, capture_output=True)
    code = """library(fedstan, lib.loc = "."); fit <- readRDS("fit.rds")
    cat(sprintf("%.17g", confint(fit, interval = "robust")[, 1]))"""
    environment = os.environ | {"RETICULATE_PYTHON": sys.executable}
    done = subprocess.run(
        ["Rscript", "-e", code], cwd=tmp_path, env=environment, capture_output=True, text=True, check=False
    )
    assert done.returncode == 0, done.stderr
    expected = fit.summary(interval="robust")["conf_low"]
    np.testing.assert_allclose(list(map(float, done.stdout.split())), expected, rtol=1e-9)


def test_an_r_objective_fits_as_its_python_twin(groups):
    def fitted(function):
        model = fs.Custom("sbp ~ age", function, name="absolute")
        sources = {"Hispanic": groups["Other Hispanic"]}
        quick = fs.Settings(chains=2, tolerance=0.2)
        return fs.federate(
            model, groups["Mexican American"][:300], sources, seed=1, sampler="metropolis", settings=quick
        )

    in_r = fitted(fs.r.objective("function(theta, x, y) abs(y - x[, 1] * theta[1] - x[, 2] * theta[2])"))
    twin = fitted(lambda theta, x, y: abs(y - x[:, 0] * theta[0] - x[:, 1] * theta[1]))
    pd.testing.assert_frame_equal(in_r.summary(), twin.summary(), rtol=1e-8)


def test_subsets_arrive_as_lists(r):
    code = "function(theta, x, y, extra) (y[[1]] - x[[2]] %*% theta) * extra[[1]][, 2]"
    rng = np.random.default_rng(1)
    theta, x, y, extra = (rng.normal(size=shape) for shape in (3, (2, 5, 3), (2, 5), (2, 5, 2)))
    found = fs.r.objective(r(code))(theta, x, y, extra)
    np.testing.assert_allclose(found, (y[0] - x[1] @ theta) * extra[0, :, 1])


@pytest.mark.parametrize(
    ("code", "message"),
    [
        ("function(theta, x, y) stop('my mistake')", "my mistake"),
        ("function(theta, x, y) 'a'", "not numbers"),
        ("function(theta, x, y) sum(y)", "one loss for each row"),
        ("function(theta", "cannot run"),
        ("absent_function", "cannot run"),
        ("3", "not an R function"),
    ],
)
def test_a_faulty_objective_is_refused(groups, code, message):
    with pytest.raises(fs.FedstanError, match=message):
        fs.fit_target(
            fs.Custom("sbp ~ age", fs.r.objective(code), name="faulty"),
            groups["Other Hispanic"],
            sampler="metropolis",
        )


def test_other_objects_are_refused(r):
    for other in (r("list(a = 1)"), pd.DataFrame()):
        with pytest.raises(fs.FedstanError, match="R data frame"):
            fs.r.from_r(other)
    with pytest.raises(fs.FedstanError, match="Give a fit"):
        fs.r.to_r("fit.json")


def test_import_starts_no_r_and_a_missing_rpy2_is_explained():
    code = """
import sys, fedstan, fedstan.r
print("rpy2" in sys.modules)
sys.modules["rpy2"] = None
try:
    fedstan.r.objective("abs")
except fedstan.FedstanError as error:
    print(error)
"""
    started, message = python(code).splitlines()
    assert started == "False"
    assert "pip install rpy2" in message


def test_starting_r_leaves_the_library_path_for_workers():
    code = "import os, fedstan; fedstan.r.objective('mean'); print(os.environ['LD_LIBRARY_PATH'])"
    assert python(code, LD_LIBRARY_PATH="/nowhere").strip() == "/nowhere"


def test_a_missing_r_is_explained(tmp_path):
    code = """
import os, fedstan
os.environ.pop("R_HOME", None)
try:
    fedstan.r.objective("abs")
except fedstan.FedstanError as error:
    print(error)
"""
    assert "Install R" in python(code, PATH=str(tmp_path))
