"""What keeps the R package and the Python package in step."""

import tomllib
from pathlib import Path

import pandas as pd
import pytest

from fedstan.bridge import wire
from fedstan.bridge.calls import call
from fedstan.bridge.names import Names, in_r_words
from fedstan.formulas.encode import code_target

ROOT = Path(__file__).parents[2]


def test_the_r_package_links_to_all_of_the_python_package():
    bundle = ROOT / "r_wrapper/inst/python"
    linked = {
        path.resolve() for path in (*bundle.iterdir(), *(bundle / "stan").iterdir()) if path.is_symlink()
    }
    needed = [ROOT / name for name in ("fedstan", "pyproject.toml", "README.md", "LICENSE")]
    # The programs are linked one by one: a source distribution keeps a folder only where it first meets it.
    assert linked == {path.resolve() for path in (*needed, *(ROOT / "stan").iterdir())}


def test_the_two_packages_have_one_version():
    version = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    assert f"Version: {version}" in (ROOT / "r_wrapper/DESCRIPTION").read_text().splitlines()


def test_another_version_of_the_r_package_is_refused():
    answer = wire.loads(call(bytearray(wire.dumps({"name": "nhanes", "version": "0.0.1", "arguments": {}}))))
    assert "install_fedstan()" in wire.plain(answer.fields()["error"])["message"]


@pytest.mark.parametrize(
    ("python", "r"),
    [
        ("with missing={'age': ['<5']}.", "with missing = list('age' = c('<5'))."),
        ("pass flip=['rs1_C'] to", "pass flip = c('rs1_C') to"),
        ("levels={'a:b': {'[x]': 'y'}},", "levels = list('a:b' = list('[x]' = 'y')),"),
        ("Give fs.Settings(...).", "Give fed_settings(...)."),
    ],
)
def test_messages_suggest_r_code(python, r):
    assert in_r_words(python).startswith(r)


def test_terms_that_r_would_name_alike_stay_apart():
    frame = pd.DataFrame({"y": [1.0, 2, 4], "a": pd.Categorical(["0", "1", "1"]), "a1": [3.0, 1, 7]})
    names = Names(code_target("y ~ a + a1", frame, outcome="numeric")[0])
    assert list(names.terms.values()) == ["(Intercept)", "a1", "a1.1"]
    assert names.resolve("bound", "a1.1") == ["a1"]
