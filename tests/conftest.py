"""Fixtures that several folders of tests use."""

import os
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import pytest


@pytest.fixture
def people():
    """A simulated cohort."""
    rng, n = np.random.default_rng(1), 120
    return pd.DataFrame(
        {
            "id": [f"{number:04d}" for number in range(n)],
            "y": rng.normal(120, 15, n).round(2),
            "age": rng.integers(20, 80, n),
            "bmi": rng.normal(27, 4, n).round(1),
            "sex": rng.choice(["Male", "Female"], n),
            "city": rng.choice(["Zürich", "Bern", "Genève"], n),
            "smoker": rng.random(n) < 0.3,
            "g": rng.binomial(2, 0.4, n),
            "ill": rng.choice(["yes", "no"], n),
        }
    )


@pytest.fixture
def run_r(tmp_path):
    def run(script):
        (tmp_path / "script.R").write_text(script, encoding="utf-8")
        done = subprocess.run(["Rscript", "script.R"], cwd=tmp_path, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr

    return run


@pytest.fixture
def python():
    """Start Python code in another process, with Ctrl-C working even if the tests run in the background."""
    started = []

    def start(code, **env):
        code = f"import signal; signal.signal(signal.SIGINT, signal.default_int_handler)\n{code}"
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        started.append(subprocess.Popen([sys.executable, "-c", code], env={**os.environ, **env}, **pipes))
        return started[-1]

    yield start
    for process in started:
        with process:
            process.terminate()


@pytest.fixture
def wait_until():
    def wait(condition):
        deadline = time.monotonic() + 120
        while not (result := condition()):
            if time.monotonic() > deadline:
                pytest.fail("The awaited condition never came about.")
            time.sleep(0.02)
        return result

    return wait
