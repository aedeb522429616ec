"""The rank model with a skewed predictor, and with a dominant graded one, for docs/validation.md.

Run `.venv/bin/python benchmarks/awkward.py`, or name parts: `skewed dominant`. It needs R with survival.
"""

import io
import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
from cohorts import logistic, with_constant
from pages import markdown, publish
from real import REPLICATIONS, SEED, SOURCES, in_parallel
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


def skewed():
    command = ["Rscript", "-e", "write.csv(survival::gbsg)"]
    written = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout
    people, rows = pd.read_csv(io.StringIO(written))[SKEWED.index], []
    for chance, linear in zip(CHANCES, (True, False), strict=True):
        truth = SKEWED
        if not linear:
            everyone = draw_skewed(people, chance, np.random.default_rng(SEED), 300_000)
            with warnings.catch_warnings(action="ignore", category=fs.FedstanWarning):
                truth = fs.fit_target(model(SKEWED, scale="unit"), everyone, seed=SEED, **FAST).params
        found = in_parallel(replicate_skewed, [(people, chance, truth, r) for r in range(REPLICATIONS)])
        print(chance, np.mean(found, axis=0).round(3), sep="\n", file=sys.stderr)
        rows.append([chance, *map(spanned, np.mean(found, axis=0))])
    publish(
        "validation.md",
        "skewed",
        markdown(["The chance of the event", "Target only", "Wald", "Partial"], rows),
    )


def replicate_dominant(truth, n, replication):
    """Each term's coverage, and the treatment's p-value if its sign is plain. None for a refusal."""
    rng = np.random.default_rng([SEED, n, replication])
    rows = pd.DataFrame({
        "grade": rng.normal(3, 1.1, n).round().clip(1, 5), "age": rng.normal(55, 15, n).round(),
        "marker": rng.normal(size=n).round(2), "treated": 1 * (rng.random(n) < 0.35),
    })  # fmt: skip
    x = rows.to_numpy(float)
    rows["y"] = 1 * (rng.random(n) < expit((x - [3, 55, 0, 0]) @ truth - 0.3))
    with warnings.catch_warnings(action="ignore", category=fs.FedstanWarning):
        try:
            fit = fs.fit_target(model(truth), rows, seed=replication, **FAST)
        except fs.FedstanError as error:
            print(n, replication, error, file=sys.stderr)
            return None
    per_unit = pd.Series(fit.broadcast.model.spread, truth.index)
    by_grade = fit.transform(lambda b: b["treated"] / b["grade"] * per_unit["grade"] / per_unit["treated"])
    simple, x = logistic(x, rows["y"].to_numpy(float)), with_constant(x)
    chance = expit(x @ simple)
    plain = simple[-1] ** 2 > 25 * np.linalg.inv(x.T * (chance * (1 - chance)) @ x)[-1, -1]
    covered = [
        *covers(fit.summary(), standardised(truth, rows)),
        *covers(by_grade, truth["treated"] / truth["grade"]),
    ]
    return [*covered, by_grade["p_value"].item() < 0.01 if plain else np.nan]


def dominant():
    rows = []
    for name, truth in GRADED.items():
        for n in 500, 3000, 20_000:
            found = in_parallel(replicate_dominant, [(truth, n, r) for r in range(REPLICATIONS)])
            fitted = pd.DataFrame([one for one in found if one], dtype=float)
            *coverage, small = fitted.mean()
            print(name, n, np.round(coverage, 3), file=sys.stderr)
            plain = fitted.iloc[:, -1].count()
            share = f"{small:.2f} of {plain}" if plain else "no such sample"
            rows.append([name, f"{n:,}", REPLICATIONS - len(fitted), spanned(np.array(coverage)), share])
    header = ["Design", "Rows", "Refused", "Coverage", "Small p-value"]
    publish("validation.md", "dominant", markdown(header, rows))


PARTS = {part.__name__: part for part in (skewed, dominant)}

if __name__ == "__main__":
    if not set(sys.argv[1:]) <= set(PARTS):
        raise SystemExit(f"The parts are {', '.join(PARTS)}.")
    for name in sys.argv[1:] or PARTS:
        PARTS[name]()
