"""What only separate processes can show."""

import os
import platform
import shlex
import shutil
import signal
import subprocess
import sys
import time

from exchange_helpers import FORMULA, people
from pandas.testing import assert_frame_equal

import fedstan as fs

FEDSTAN = [sys.executable, "-m", "fedstan"]
TARGET = f"target data.csv --model quantile --formula '{FORMULA}' --site Boston --seed 1 --out broadcast.json"


def fedstan(line, folder, env=None, python=()):
    command = [sys.executable, *python, *FEDSTAN[1:], *shlex.split(line)]
    done = subprocess.run(command, cwd=folder, env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done


def imported(done):
    return {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}


def test_help_loads_nothing_heavy(tmp_path):
    modules = imported(fedstan("--help", tmp_path, python=["-X", "importtime"]))
    assert "typer" in modules
    assert not modules & {"cvxpy", "numba", "matplotlib", "pandas"}


def test_three_processes_in_three_folders_give_federate(tmp_path):
    target, source, analyst, empty = folders = [tmp_path / name for name in ("a", "b", "c", "empty")]
    for folder in folders:
        folder.mkdir()
    people(1).to_csv(target / "data.csv", index=False)
    people(2).to_csv(source / "data.csv", index=False)

    fedstan(TARGET, target)
    shutil.copy(target / "broadcast.json", source)
    # No compiler on the path, and no CmdStan in the home folder or the cache.
    bare = dict.fromkeys(("PATH", "HOME", "FEDSTAN_CACHE"), str(empty))
    bare["OPENBLAS_CORETYPE"] = "Nehalem" if platform.machine() == "x86_64" else "ARMV8"
    probe = "from fedstan.toolchain import locate, tools; print(locate.search(), tools.find_compiler())"
    assert subprocess.check_output([sys.executable, "-c", probe], env=bare, text=True) == "None None\n"
    line = "respond broadcast.json data.csv --site Leeds --out reply.json"
    assert "cmdstanpy" not in imported(fedstan(line, source, bare, ["-X", "importtime"]))
    for name in ("broadcast.json", "reply.json"):
        shutil.copy(source / name, analyst)
    fedstan("combine broadcast.json reply.json --out fit.json", analyst)

    together = fs.federate(fs.Quantile(FORMULA), people(1), {"Leeds": people(2)}, site="Boston", seed=1)
    apart = fs.load(analyst / "fit.json")
    assert apart.target.broadcast.sampling.sampler == "stan"
    assert apart.sites.loc["Leeds", "weight"] > 0
    # The source ran with other BLAS kernels, as another site's machine would.
    assert apart.target.broadcast.id == fs.load(analyst / "reply.json").broadcast
    assert_frame_equal(apart.summary(), together.summary(), rtol=1e-6)
    assert_frame_equal(apart.sites, together.sites, rtol=1e-6)


def test_an_interrupt_exits_130_and_leaves_no_data_and_the_old_output(tmp_path):
    work, scratch = tmp_path / "work", tmp_path / "scratch"
    work.mkdir()
    scratch.mkdir()
    people(1, 1400).to_csv(work / "data.csv", index=False)
    (work / "broadcast.json").write_text("earlier")
    process = subprocess.Popen(
        [*FEDSTAN, *shlex.split(f"{TARGET} --set draws=1000000 --set max_draws=1000000")],
        cwd=work,
        env={**os.environ, "TMPDIR": str(scratch)},
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # a background job ignores it
    )
    try:
        # CmdStan's output appears once it has been handed the rows.
        while not any(name.endswith(".csv") for _, _, names in os.walk(scratch) for name in names):
            assert process.poll() is None, process.stderr.read()
            time.sleep(0.05)
        process.send_signal(signal.SIGINT)
        errors = process.communicate(timeout=120)[1]
    finally:
        process.terminate()
    assert process.returncode == 130
    assert "Traceback" not in errors
    assert [name for _, _, names in os.walk(scratch) for name in names] == []
    assert sorted(os.listdir(work)) == ["broadcast.json", "data.csv"]
    assert (work / "broadcast.json").read_text() == "earlier"
