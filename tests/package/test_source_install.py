"""An environment that holds only what a source needs, installed without an index as the manual says."""

import os
import shlex
import subprocess
import sys
import tomllib
import venv
from pathlib import Path

import numpy as np
from packaging.requirements import Requirement

import fedstan as fs
from fedstan.runtime.requirements import source_requirements
from fedstan.tables.delimited import _COLUMNAR_SIZES

ROOT = Path(__file__).parents[2]
WHEELS = ROOT / ".venv/source-wheels"
HALF_THE_PLAIN_INSTALL = 550e6  # bytes
MODELS = {
    "quantile": fs.Quantile("sbp ~ ns(age, df=3) + bmi + sex"),
    "rank": fs.Rank("diabetes ~ age + waist + sex"),
}
# Several commands in one process, since most of their time goes on importing.
COMMANDS = """
import shlex, sys
from fedstan.cli import app
for line in sys.argv[1:]:
    print(f"<{app(shlex.split(line), standalone_mode=False) or 0}>", flush=True)
"""
IN_PYTHON = """
import fedstan as fs
broadcast = fs.load("rank.json")
assert "error" not in set(fs.check(broadcast, "rows.csv")["severity"])
fs.respond(broadcast, "rows.csv", site="B").save("python.json")
try:
    fs.load("fit.json").plot()
except fs.FedstanError as error:
    print(error)
"""
IN_R = """
library(fedstan, lib.loc = ".")
broadcast <- read_fedstan("quantile.json")
rows <- read.csv("rows.csv")
stopifnot(!"error" %in% check_data(broadcast, rows)$severity)
reply <- respond(broadcast, rows, "B")
print(summary(reply))
write_fedstan(reply, "r.json")
tryCatch(write_report(read_fedstan("fit.json"), "r.html"), fedstan_error = conditionMessage)
"""


def test_the_list_is_the_plain_installs_less_what_only_a_target_needs():
    plain = set(
        map(Requirement, tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"])
    )
    others = {"cmdstanpy", "cvxpy", "jinja2", "matplotlib", "psutil", "pyarrow", "scs"}
    assert set(source_requirements()) == {item for item in plain if item.name not in others}


def test_a_source_answers_with_only_its_own_packages(tmp_path, monkeypatch):
    assert WHEELS.is_dir(), "Run `make test-tools`."
    monkeypatch.chdir(tmp_path)
    python = tmp_path / "environment/bin/python"
    outside = ("PYTHONPATH", "PYTHONDONTWRITEBYTECODE", "VIRTUAL_ENV", "R_SESSION_INITIALIZED")
    variables = {name: value for name, value in os.environ.items() if name not in outside}
    variables |= {"FEDSTAN_CACHE": str(tmp_path / "cache"), "RETICULATE_PYTHON": str(python)}

    def run(*command, cwd=None):
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
        done = subprocess.run(command, cwd=cwd, env=variables, **pipes)
        assert done.returncode == 0, done.stdout
        assert "Traceback" not in done.stdout
        return done.stdout

    venv.create(python.parents[1], symlinks=True)
    run(sys.executable, "-m", "hatchling", "build", "--target", "wheel", "--directory", tmp_path, cwd=ROOT)
    wheels = [*WHEELS.glob("*.whl"), *tmp_path.glob("*.whl")]
    run(
        sys.executable,
        "-m",
        "pip",
        "--python",
        python,
        "install",
        "--no-index",
        "--no-deps",
        "--no-compile",
        *wheels,
    )

    people = fs.datasets.nhanes().dropna()
    own, rows = people[:600], people[600:1400]
    # Large enough for the reader that a plain install takes from Arrow.
    rows = rows.assign(note="x" * (_COLUMNAR_SIZES.start // len(rows) + 1))
    rows.to_csv("rows.csv", index=False)
    rows.to_parquet("rows.parquet")
    scan = fs.scan.fit_target(MODELS, own, seed=1, workers=1)
    scan.broadcast.save("scan.json")
    replies = {name: fs.respond(scan[name].broadcast, "rows.csv", site="B") for name in MODELS}
    for name in MODELS:
        scan[name].broadcast.save(f"{name}.json")
    fs.combine(scan["quantile"], [replies["quantile"]], borrow="partial").save("fit.json")

    working = {"doctor": "source site:             yes"}
    for name in MODELS:
        working[f"inspect {name}.json"] = MODELS[name].formula
        working[f"check {name}.json rows.csv"] = "can answer"
        working[f"respond {name}.json rows.csv --site B --out {name}-reply.json"] = "Wrote the reply"
        working[f"inspect {name}-reply.json"] = "'B'"
    working["scan respond scan.json rows.csv --site B --out scan-reply.json --workers 1"] = (
        "answers 2 of the 2"
    )
    working["inspect scan-reply.json"] = "'B'"
    model = shlex.join(["--model", "quantile", "--formula", "sbp ~ age"])
    lacking = {
        "respond rank.json rows.parquet --site B --out never.json": "pyarrow",
        f"target rows.csv {model} --site B --out never.json": "cmdstanpy",
        "combine quantile.json quantile-reply.json --borrow adaptive --penalty lasso": "cvxpy",
        "combine fit.json --report never.html": "jinja2",
    }
    expected = [(text, 0) for text in working.values()] + [
        (f'`pip install "{name}', 2) for name in lacking.values()
    ]
    printed = run(python, "-c", COMMANDS, *working, *lacking)
    for text, status in expected:
        said, ended, printed = printed.partition(f"<{status}>\n")
        assert ended, said
        assert text in said
    assert '`pip install "matplotlib' in run(python, "-c", IN_PYTHON)
    run(
        "R",
        "CMD",
        "INSTALL",
        "--no-docs",
        "--no-byte-compile",
        "--no-test-load",
        "--library=.",
        ROOT / "r_wrapper",
    )
    assert "This needs the package" in run("Rscript", "-e", IN_R)

    for path, name in {
        "quantile-reply": "quantile",
        "r": "quantile",
        "rank-reply": "rank",
        "python": "rank",
    }.items():
        np.testing.assert_allclose(
            fs.load(f"{path}.json").summary.score, replies[name].summary.score, rtol=1e-6
        )
    files = (path for path in (python.parents[1] / "lib").rglob("*") if path.is_file())
    assert sum(path.stat().st_size for path in files) < HALF_THE_PLAIN_INSTALL
