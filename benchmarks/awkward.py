"""The rank model with a skewed predictor, and with a dominant graded one, for docs/validation.md.

Run `.venv/bin/python benchmarks/awkward.py`, or name parts: `skewed dominant signs`. It needs R with survival.
"""

import io
import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
from pages import markdown, publish
from real import REPLICATIONS, SEED, SOURCES, in_parallel
from scipy.optimize import minimize
from scipy.special import expit

import fedstan as fs

FAST = {"sampler": "metropolis"}
SKEWED = pd.Series({"age": -0.005, "size": 0.01, "nodes": 0.1, "pgr": -0.004, "hormon": -0.45})
CHANCES = {
    "Levels off at 0.12 and 0.77": lambda x: 0.12 + 0.65 * expit(2.5 * (x @ SKEWED)),
    "Logistic in the logarithms": lambda x: expit(
        0.01 * x["size"] + 0.55 * np.log(x["nodes"]) - 0.25 * np.log1p(x["pgr"]) - 0.45 * x["hormon"] - 0.3
    ),
}
GRADED = {
    "Grade and treatment": pd.Series({"grade": 1.9, "age": 0.0, "marker": 0.03, "treated": -0.9}),
    "Milder": pd.Series({"grade": 1.9, "age": 0.01, "marker": 0.15, "treated": -0.5}),
}


def model(truth, **options):
    return fs.Rank(f"y ~ {' + '.join(truth.index)}", **options)


def covers(table, truth):
    return (table["conf_low"] <= truth) & (truth <= table["conf_high"])


def standardised(truth, rows):
    scaled = truth * rows[truth.index].std()
    return scaled / np.linalg.norm(scaled)


def spanned(coverage):
    return f"{coverage.min():.3f} to {coverage.max():.3f}"


def draw_skewed(people, chance, rng, n):
    rows = people.iloc[rng.integers(len(people), size=n)].reset_index(drop=True)
    return rows.assign(y=1 * (rng.random(n) < CHANCES[chance](rows)))


def replicate_skewed(people, chance, truth, replication):
    rng = np.random.default_rng([SEED, replication])
    target, *sources = (draw_skewed(people, chance, rng, len(people)) for _ in range(1 + SOURCES))
    with warnings.catch_warnings(action="ignore", category=fs.FedstanWarning):
        named = {f"source {k}": rows for k, rows in enumerate(sources)}
        fit = fs.federate(model(truth), target, named, seed=replication, borrow="adaptive", **FAST)
        tables = fit.target.summary(), fit.summary(), fit.summary(interval="partial")
    return [covers(table, standardised(truth, target)) for table in tables]


def best_score(people, chances):
    """The coefficients with the highest AUC in this population, whose steps are smoothed less and less."""
    x, spread = (people / people.std()).to_numpy(), people.std()
    gains = np.outer(chances, 1 - chances) - np.outer(1 - chances, chances)

    def loss(direction, width):
        score = x @ direction / np.linalg.norm(direction)
        return -np.sum(gains * expit((score[:, None] - score) / width)) / len(x)

    best = (SKEWED * spread).to_numpy()
    for width in 0.1, 0.03, 0.01:
        best = minimize(loss, best, args=(width,)).x
    return best / spread


def skewed():
    command = ["Rscript", "-e", "write.csv(survival::gbsg)"]
    written = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout
    people, rows = pd.read_csv(io.StringIO(written))[SKEWED.index], []
    for chance, linear in zip(CHANCES, (True, False), strict=True):
        truth = SKEWED if linear else best_score(people, CHANCES[chance](people).to_numpy())
        found = in_parallel(replicate_skewed, [(people, chance, truth, r) for r in range(REPLICATIONS)])
        print(chance, np.mean(found, axis=0).round(3), sep="\n", file=sys.stderr)
        rows.append([chance, *map(spanned, np.mean(found, axis=0))])
    publish(
        "validation.md",
        "skewed",
        markdown(["The chance of the event", "Target only", "Wald", "Partial"], rows),
    )


def draw_graded(truth, n, replication):
    rng = np.random.default_rng([SEED, n, replication])
    rows = pd.DataFrame({
        "grade": rng.normal(3, 1.1, n).round().clip(1, 5), "age": rng.normal(55, 15, n).round(),
        "marker": rng.normal(size=n).round(2), "treated": 1 * (rng.random(n) < 0.35),
    })  # fmt: skip
    return rows.assign(y=1 * (rng.random(n) < expit((rows.to_numpy(float) - [3, 55, 0, 0]) @ truth - 0.3)))


def replicate_dominant(truth, n, replication):
    """Each term's coverage, and that of the treatment's ratio to the grade. None for a refusal."""
    rows = draw_graded(truth, n, replication)
    with warnings.catch_warnings(action="ignore", category=fs.FedstanWarning):
        try:
            fit = fs.fit_target(model(truth), rows, seed=replication, **FAST)
        except fs.FedstanError as error:
            print(n, replication, error, file=sys.stderr)
            return None
    per_unit = pd.Series(fit.broadcast.model.spread, truth.index)
    by_grade = fit.transform(lambda b: b["treated"] / b["grade"] * per_unit["grade"] / per_unit["treated"])
    return [
        *covers(fit.summary(), standardised(truth, rows)),
        *covers(by_grade, truth["treated"] / truth["grade"]),
    ]


def dominant():
    rows = []
    for name, truth in GRADED.items():
        for n in 500, 3000, 20_000:
            found = in_parallel(replicate_dominant, [(truth, n, r) for r in range(REPLICATIONS)])
            coverage = np.mean([one for one in found if one], axis=0)
            print(name, n, coverage.round(3), file=sys.stderr)
            rows.append([name, f"{n:,}", found.count(None), spanned(coverage)])
    publish("validation.md", "dominant", markdown(["Design", "Rows", "Refused", "Coverage"], rows))


def replicate_sign(truth, n, replication):
    with warnings.catch_warnings(action="ignore", category=fs.FedstanWarning):
        fit = fs.fit_target(
            model(truth, scale="grade"), draw_graded(truth, n, replication), seed=replication, **FAST
        )
    return fit.summary().loc["treated", "p_value"] < 0.01


def signs():
    def count(truth, n):
        return f"{sum(in_parallel(replicate_sign, [(truth, n, r) for r in range(20)]))} of 20"

    rows = [[name, count(truth, 3000), count(truth, 20_000)] for name, truth in GRADED.items()]
    publish("validation.md", "signs", markdown(["Design", "3,000 rows", "20,000 rows"], rows))


PARTS = {part.__name__: part for part in (skewed, dominant, signs)}

if __name__ == "__main__":
    if not set(sys.argv[1:]) <= set(PARTS):
        raise SystemExit(f"The parts are {', '.join(PARTS)}.")
    for name in sys.argv[1:] or PARTS:
        PARTS[name]()
