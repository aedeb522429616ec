"""Results that only a deliberate change of method may move. After one, store them afresh:

PYTHONPATH=tests python tests/study/test_stored_results.py
"""

import json
from pathlib import Path

import numpy as np
import pytest
from simulated import QUANTILE, RANK, absolute, study

import fedstan as fs

STORED = Path(__file__).with_name("stored_results.json")
LUMPY = fs.Rank("y ~ a + b + I(c > 2)")
CASES = {
    f"{name}, {sampler}": (model, {"sampler": sampler, "settings": settings})
    for name, model, settings in [
        ("quantile", fs.Quantile("y ~ a + b + c", tau=0.75, site_specific=["Intercept"]), None),
        ("rank", RANK, None),
        ("lumpy rank", LUMPY, None),
        ("literal quantile", QUANTILE, fs.Settings.paper(B=2000)),
        ("literal rank", RANK, fs.Settings.paper(B=2000)),
        ("scan", fs.scan.over_taus(QUANTILE, [0.25, 0.5]), None),
    ]
    for sampler in ("stan", "metropolis")
} | {"custom": (fs.Custom("y ~ a + b + c", absolute, name="median"), {"sampler": "metropolis"})}
COLUMNS = ["estimate", "std_error", "conf_low", "conf_high"]


def results(case):
    model, options = CASES[case]
    data = study(RANK if isinstance(model, fs.Rank) else QUANTILE)
    if isinstance(model, list):
        fits = fs.scan.federate(model, *data, seed=1, workers=1, **options)
        fits = [fits[name] for name in fits]
    else:
        fits = [fs.federate(model, *data, seed=1, **options)]
    tables = [
        table
        for fit in fits
        for table in (fit.target.summary(), fit.summary(), fit.summary(interval="robust"))
    ]
    return {
        "cmdstan": fits[0].target.broadcast.sampling.cmdstan,
        "tables": np.vstack([table[COLUMNS] for table in tables]).tolist(),
        "weights": [weight for fit in fits for weight in fit.sites["weight"]],
    }


@pytest.mark.parametrize("case", CASES)
def test_results_have_not_moved(case):
    stored, found = json.loads(STORED.read_text())[case], results(case)
    now, before = np.array(found["tables"]), np.array(stored["tables"])
    # Another CmdStan draws other numbers, and the check loss's gradient makes Stan's path hang on the last digit.
    if found["cmdstan"] != stored["cmdstan"] or (found["cmdstan"] and "rank" not in case):
        assert np.all(np.abs(now[:, 0] - before[:, 0]) < 0.3 * before[:, 1])
        np.testing.assert_allclose(now[:, 1], before[:, 1], rtol=0.3 if "literal" in case else 0.05)
    else:
        np.testing.assert_allclose(now, before, rtol=1e-5, atol=1e-6)
        np.testing.assert_allclose(found["weights"], stored["weights"], atol=1e-5)


if __name__ == "__main__":
    lines = (f"{json.dumps(case)}: {json.dumps(results(case))}" for case in CASES)
    STORED.write_text("{\n" + ",\n".join(lines) + "\n}\n")
