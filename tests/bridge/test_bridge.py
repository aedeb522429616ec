"""What keeps the R package and the Python package in step."""

import shutil
import subprocess
import tomllib
from pathlib import Path

import pandas as pd

from fedstan.bridge import wire
from fedstan.bridge.calls import call
from fedstan.bridge.names import Names
from fedstan.formulas.encode import code_target

ROOT = Path(__file__).parents[2]


def test_the_r_package_installs_with_its_python_code_from_a_clone_without_links(tmp_path):
    assert not [path for path in (ROOT / "r_wrapper").rglob("*") if path.is_symlink()]
    subprocess.run(
        ["R", "CMD", "INSTALL", "--no-docs", f"--library={tmp_path}", ROOT / "r_wrapper"], check=True
    )
    needed = [*ROOT.glob("fedstan/**/*.py"), *ROOT.glob("fedstan/**/*.html"), *ROOT.glob("stan/*")]
    for path in (*needed, ROOT / "pyproject.toml", ROOT / "README.md", ROOT / "LICENSE"):
        assert (tmp_path / "fedstan/python" / path.relative_to(ROOT)).read_bytes() == path.read_bytes()


def test_an_r_package_that_lacks_its_python_code_does_not_install(tmp_path):
    alone = shutil.copytree(ROOT / "r_wrapper", tmp_path / "alone")
    done = subprocess.run(
        ["R", "CMD", "INSTALL", f"--library={tmp_path}", alone], capture_output=True, text=True
    )
    assert done.returncode != 0
    assert "lacks its Python code" in done.stderr


def test_the_two_packages_have_one_version():
    version = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    assert f"Version: {version}" in (ROOT / "r_wrapper/DESCRIPTION").read_text().splitlines()


def test_another_version_of_the_r_package_is_refused():
    answer = wire.loads(call(bytearray(wire.dumps({"name": "nhanes", "version": "0.0.1", "arguments": {}}))))
    assert "install_fedstan()" in wire.plain(answer.fields()["error"])["message"]


def test_terms_that_r_would_name_alike_stay_apart():
    frame = pd.DataFrame({"y": [1.0, 2, 4], "a": pd.Categorical(["0", "1", "1"]), "a1": [3.0, 1, 7]})
    names = Names(code_target("y ~ a + a1", frame, outcome="numeric")[0])
    assert list(names.terms.values()) == ["(Intercept)", "a1", "a1.1"]
    assert names.resolve("bound", "a1.1") == ["a1"]
