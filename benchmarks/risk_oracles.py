"""fedstan's risks and measures beside those of other packages, on the real studies."""

import json
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from pages import markdown
from risk_studies import studies

import fedstan as fs
from fedstan.formulas import code_source
from fedstan.risk.comparison import regression_risks
from fedstan.risk.rows import outcomes

EXACT = fs.Disclosure(min_cell=1)
_DCURVES = """
import json, sys, pandas as pd
from dcurves import dca
d, given = pd.read_csv(sys.argv[1]), json.loads(sys.argv[2])
found = dca(data=d, outcome="status", modelnames=["risk"], **given)
print(json.dumps(found[found["model"] == "risk"]["net_benefit"].tolist()))
"""


def _asked(command, rows, *arguments):
    with tempfile.TemporaryDirectory() as folder:
        rows.to_csv(path := Path(folder, "rows.csv"), index=False)
        done = subprocess.run([*command, path, *map(str, arguments)], capture_output=True, text=True)
    if done.returncode:
        raise SystemExit(done.stderr)
    return json.loads(done.stdout.splitlines()[-1])


def _lines(study, dcurves):
    sites = dict(list(study.rows.groupby("site")))
    own = sites.pop(study.targets[0])
    rows, time = max(sites.values(), key=len)[:3000], study.times[0] if study.times else 0
    fit = fs.fit_target(study.model, own[:1500], seed=1, sampler="metropolis", disclosure=EXACT)
    risk = study.calibrated(fit, own[:1500], min_cell=1)
    check, design = (
        fs.validate(risk, rows, site="other", disclosure=EXACT),
        code_source(fit.broadcast.coding, rows),
    )
    status = (
        design.y
        if design.event is None
        else design.event + 2 * (0 if design.competing is None else design.competing)
    )
    table = (
        pd.DataFrame(design.x)
        .add_prefix("x")
        .assign(status=status.astype(int), time=design.y, risk=np.ravel(risk.predict(rows)))
    )
    table["entry"] = 0 if design.entry is None else design.entry
    outcome, summary = outcomes(design, study.times, study.start or 0.0)[0], check.summary()
    ours = {
        **summary["estimate"],
        **summary["std_error"].add_suffix("_error"),
        "c": fit.performance(rows).loc["target", "estimate"],
        "risks": regression_risks(outcome, design.x, design.x, timed=bool(time))[:50],
    }
    table["score"] = fit.predict(rows).to_numpy()
    for found in _asked(["Rscript", Path(__file__).with_suffix(".R")], table, time, study.start or 0):
        yield found["name"], found["by"], ours[found["name"]], found["value"]
    if design.entry is None and design.competing is None:
        curve = check.curve("net-benefit")[1:]
        given = {"thresholds": curve["threshold"].tolist()} | (
            {"time": time, "time_to_outcome_col": "time"} if time else {}
        )
        yield (
            "benefit",
            "dcurves",
            curve["net_benefit"].to_numpy(),
            _asked([dcurves, "-c", _DCURVES], table, json.dumps(given)),
        )


NAMES = {
    "auc": "AUC",
    "auc_error": "Its standard error",
    "brier": "Brier score",
    "brier_error": "Its standard error",
    "slope": "Calibration slope",
    "observed_expected": "Observed / expected",
    "observed_expected_error": "Its standard error",
    "c": "C index",
    "risks": "Regression's risks, 50 people",
    "benefit": "Net benefit, every threshold",
}


def table(folder, dcurves):
    rows = []
    for name, study in studies(folder).items():
        if name.startswith(("GUSTO", "NHANES, death", "METABRIC", "GBSG")):
            for at, (what, by, ours, theirs) in enumerate(_lines(study, dcurves)):
                shown = f"{ours:.5f}" if np.ndim(ours) == 0 else ""
                rows.append(
                    [name * (at == 0), NAMES[what], by, shown, f"{np.abs(ours - np.array(theirs)).max():.0e}"]
                )
    return markdown(["Study", "Figure", "Against", "fedstan", "Greatest difference"], rows)
