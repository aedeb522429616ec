import subprocess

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
