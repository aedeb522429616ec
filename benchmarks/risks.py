"""Late entry, competing risks and risk models. Each part writes its table into docs/validation.md.

python benchmarks/risks.py oracles FOLDER --dcurves PYTHON   # a Python that has dcurves
python benchmarks/risks.py coverage
python benchmarks/risks.py held-out FOLDER
python benchmarks/risks.py times
"""

import argparse
import sys
import time
import tracemalloc
import warnings

import numpy as np
import pandas as pd
import risk_coverage
import risk_oracles
import risk_studies
from pages import hardware, markdown, publish

import fedstan as fs

ROWS, TERMS = 255_060, 8
OUTCOMES = {
    "Censored": ("Surv(time, event)", None),
    "Late entry": ("Surv(entry, time, event)", None),
    "Competing events": ("Surv(time, status)", 1),
    "Both": ("Surv(entry, time, status)", 1),
}


def cohort(n):
    """Nine in ten enter late. About a third have the event, and a fifth a competing one."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(n, TERMS))
    waits = rng.exponential(size=(3, n)) * [
        np.exp(-x @ np.linspace(0.5, -0.3, TERMS)),
        np.full(n, 1.5),
        np.full(n, 0.7),
    ]
    entry, status = rng.random(n) * (rng.random(n) < 0.9), (waits.argmin(axis=0) + 1) % 3
    return (
        pd.DataFrame(x)
        .add_prefix("x")
        .assign(entry=entry, time=entry + waits.min(axis=0), status=status, event=status == 1)
    )


def times():
    rows, table = cohort(ROWS), []
    for name, (outcome, cause) in OUTCOMES.items():
        model = fs.Rank(f"{outcome} ~ {' + '.join(rows.columns[:TERMS])}", cause=cause)
        broadcast, seconds, peaks = (
            fs.fit_target(model, rows[:1000], seed=1, sampler="metropolis").broadcast,
            [],
            [],
        )
        for _ in range(4):  # the first may compile
            began = time.perf_counter()
            fs.respond(broadcast, rows, site="source")
            seconds.append(time.perf_counter() - began)
        for part in (rows[: ROWS // 4], rows):
            tracemalloc.start()
            fs.respond(broadcast, part, site="source")
            peaks.append(tracemalloc.get_traced_memory()[1] / len(part))
            tracemalloc.stop()
        table.append((name, min(seconds), peaks))
    header = ["Outcome", "Time", "Ratio to censored", f"Bytes a row, at {ROWS // 4:,}", f"At {ROWS:,}"]
    lines = [
        [name, f"{s:.2f} s", f"{s / table[0][1]:.2f}", *(f"{p:.0f}" for p in peaks)]
        for name, s, peaks in table
    ]
    return f"{markdown(header, lines)}\n\nOn {hardware()}."


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("part", choices=["oracles", "coverage", "held-out", "times"])
    parser.add_argument("folder", nargs="?", help="of the real studies")
    parser.add_argument("--dcurves", default=sys.executable)
    parser.add_argument("--replications", type=int, default=200)
    parser.add_argument("--splits", type=int, default=20)
    given = parser.parse_args()
    if given.part in ("oracles", "held-out") and given.folder is None:
        parser.error("this part needs the folder of the real studies")
    warnings.simplefilter("ignore", fs.FedstanWarning)
    parts = {
        "oracles": lambda: risk_oracles.table(given.folder, given.dcurves),
        "coverage": lambda: risk_coverage.table(given.replications),
        "held-out": lambda: risk_studies.table(given.folder, given.splits),
        "times": times,
    }
    publish("validation.md", f"risk-{given.part}", parts[given.part]())


if __name__ == "__main__":
    main()
