"""What the disclosure rules cost on real sites, for docs/privacy.md.

Run `.venv/bin/python benchmarks/disclosure.py FOLDER` in a clone, or name parts after it: `refusals moves times`.
It compares with fedstan 0.2.0, which it takes from the clone's history.
"""

import json
import os
import subprocess
import sys
import tempfile
import warnings
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
from cohorts import read
from held_out import compared
from pages import markdown, publish
from real import in_parallel
from speed import BIOBANK, answering, seconds, simulate
from splits import STUDIES

import fedstan as fs

EARLIER, FEWEST_ROWS, REPLICATIONS, PAIRS = "043d9ef", 200, 20, 11
EXACT = fs.Disclosure(min_cell=1)
SURVEY = {"weights": "weight", "cluster_by": "psu", "stratify_by": "stratum"}
SITES = [
    ("gusto", "regl", fs.Rank("day30 ~ age + sysbp + pulse + Killip"), {}),
    ("gusto", "regl", fs.Quantile("sysbp ~ ns(age, df=3) + sex * dia + pulse + smk"), {}),
    ("ist", "COUNTRY", fs.Rank("DIED ~ AGE + RSBP + SEX + RCONSC + STYPE"), {}),
    ("ist", "HOSPNUM", fs.Quantile("RSBP ~ poly(AGE, 2) + SEX + RDELAY + impaired"), {}),
    ("nhanes", "cycle", fs.Quantile("sbp ~ poly(age, 3) + sex * diabetes + race + egfr"), SURVEY),
    ("nhanes", "race", fs.Rank("diabetes ~ age + sbp + dbp + egfr + sex"), {}),
    ("nhanes-deaths", "Race", fs.Rank("Surv(permth_exm, mortstat) ~ RIDAGEEX + BMI + Gender"), {}),
    ("metabric", "cohort", fs.Rank("Surv(months, died) ~ age + size + nodes + grade"), {}),
    ("oldmort", "region", fs.Rank("event ~ enter + sex + imr_birth"), {"cluster_by": "id"}),
    ("heart", "dataset_location", fs.Rank("disease ~ age + sex + chest_pain_type"), {}),
]


@contextmanager
def running_earlier(function, *arguments):
    """A process that imports the earlier release, and prints what a function of this script returns."""
    root = Path(__file__).parents[1]
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.run(
            ["git", "archive", EARLIER], cwd=root, check=True, capture_output=True
        ).stdout
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        code = f"import json, disclosure; print(json.dumps(disclosure.{function.__name__}(*{arguments!r})))"
        path = {"PYTHONPATH": f"{folder}{os.pathsep}{root / 'benchmarks'}"}
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
        with subprocess.Popen(
            [sys.executable, "-c", code], cwd=folder, env=os.environ | path, **pipes
        ) as process:
            yield process
            process.communicate()


def earlier(function, *arguments):
    with running_earlier(function, *arguments) as process:
        return json.loads(process.stdout.readline())


def study_table(folder, name):
    table = (
        read(folder, name)
        if name in ("gusto", "ist", "nhanes")
        else pd.read_csv(Path(folder, f"{name}.csv.gz"))
    )
    table = table.rename(columns=lambda column: column.replace(".", "_"))
    if name == "metabric":
        return table.assign(died=(table["vital"] != "Living").where(table["vital"].notna()).astype(float))
    return table.assign(disease=table["heart_disease_status"] > 0) if name == "heart" else table


def refused(folder, rules):
    """By study: the sites that could answer with no rules, and how many of them each set of rules refuses."""
    found = []
    for name, column, model, drawn in SITES:
        table = study_table(folder, name)
        sample = table.sample(min(len(table), 4000), random_state=0)
        with warnings.catch_warnings(action="ignore"):
            sent = fs.fit_target(model, sample, seed=1, sampler="metropolis", disclosure=EXACT).broadcast

            def answers(rows, sent=sent, drawn=drawn, **options):
                data = fs.Table(rows, unseen="drop", **drawn)
                return fs.respond(
                    sent, data, site="s", decline=True, disclosure=fs.Disclosure(**options)
                ).summary

            sites = [rows for _, rows in table.groupby(column) if len(rows) >= FEWEST_ROWS]
            sound = [rows for rows in sites if answers(rows, min_cell=1, max_ratio=1)]
            found.append([len(sound), *(sum(not answers(rows, **one) for rows in sound) for one in rules)])
    return found


def refusals(folder):
    both = [{}, {"min_cell": 20}, {"min_cell": 20, "small_cells": "drop"}]
    before = np.array(earlier(refused, folder, both))
    now = np.array(refused(folder, [*both, {"policy": "all-of-us", "small_cells": "drop"}]))
    names = [f"{name.upper()}, `{model.formula}`" for name, _, model, _ in SITES]
    rows = [
        [name, new[0], *(f"{a} / {b}" for a, b in zip(old[1:], new[1:], strict=False)), new[-1]]
        for name, old, new in zip(
            [*names, "All"], [*before, before.sum(axis=0)], [*now, now.sum(axis=0)], strict=True
        )
    ]
    header = ["Study and model", "Sites", "Default", "`min_cell=20`", "and dropping", "All of Us, dropping"]
    publish("privacy.md", "refusals", markdown(header, rows))


def moved(study, folder, replication):
    """For each set of rules, interval and term: the move and the change in width from exact files, and agreement."""
    table = study.table(folder)
    target, rest, *sources = (table.iloc[rows] for rows in study.split(table, replication, False))
    options, found = {"seed": replication, "sampler": "metropolis"}, {}
    rules = {"None": EXACT, "Default": fs.Disclosure(), "All of Us": fs.Disclosure(policy="all-of-us")}
    with warnings.catch_warnings(action="ignore"):
        check = fs.fit_target(study.model(), rest, disclosure=EXACT, **options).broadcast
        for name, one in rules.items():
            try:
                own = fs.fit_target(study.model(), target, disclosure=one, **options)
                replies = [
                    fs.respond(own.broadcast, rows, site=f"source {k}", disclosure=one)
                    for k, rows in enumerate(sources)
                ]
            except fs.FedstanError:  # counted among the refusals
                continue
            results = {"target": own.summary()} | {
                borrow: fs.combine(own, replies, borrow=borrow).summary()
                for borrow in ("partial", "adaptive")
            }
            scale = {} if study.tau else {"spread": own.broadcast.model.spread}
            held_out = fs.TargetFit(
                check.model_copy(update={"model": check.model.model_copy(update=scale)})
            ).summary()
            found[name] = results, compared(results, held_out).groupby("method")["agrees"].mean()
    rows = []
    for name, (results, agrees) in found.items():
        for method, table in results.items():
            exact = found["None"][0][method]
            move = (table["estimate"] - exact["estimate"]).abs() / exact["std_error"]
            width = table.eval("conf_high - conf_low") / exact.eval("conf_high - conf_low")
            figures = {
                "move": move,
                "width": width,
                "agrees": agrees[method],
                "exact": found["None"][1][method],
            }
            rows.append(pd.DataFrame(figures).assign(rules=name, method=method))
    return pd.concat(rows)


def moves(folder):
    jobs = [(study, folder, replication) for study in STUDIES for replication in range(REPLICATIONS)]
    found = pd.concat(in_parallel(moved, jobs)).query("rules != 'None'")
    names, rows = {"target": "Target only", "partial": "Partial pooling", "adaptive": "Wald"}, []
    for (rules, method), part in found.groupby(["rules", "method"], sort=False):
        move, width = part["move"], part["width"][np.isfinite(part["width"])] - 1
        rows.append([
            rules, names[method], f"{len(part):,}", f"{move.mean():.3f}", f"{move.quantile(0.99):.3f}",
            f"{move.max():.2f}", f"{width.mean():+.1%}", f"{width.quantile(0.99):+.1%}",
            f"{part['exact'].mean():.3f} / {part['agrees'].mean():.3f}",
        ])  # fmt: skip
    header = ["Rules", "Interval", "Terms", "Mean move", "99% under", "Largest", "Mean width", "99% under"]
    publish("privacy.md", "moves", markdown([*header, "Agreement, exact / with rules"], rows))


def sources():
    found = {}
    for kind, p in ("quantile", 8), ("quantile", 25), ("rank", 8), ("rank", 25), ("censored", 8):
        data = simulate(kind, BIOBANK, p)
        found[f"{kind.capitalize()}, {p} terms"] = answering(kind, data, p)
        if p == 8 and kind == "quantile":
            drawn = data.assign(
                w=np.random.default_rng(0).uniform(1, 3, BIOBANK), family=np.arange(BIOBANK) // 3
            )
            table = fs.Table(drawn, weights="w", cluster_by="family")
            found["Quantile, 8 terms, weights and clusters"] = answering(kind, table, p)
    return found


def time_on_request():
    runs = sources()
    for name in sys.stdin:
        print(seconds(runs[name.strip()], 0), flush=True)


def times(folder):
    """The two releases take turns, so that a change in the machine's speed falls on both."""
    rows = []
    with running_earlier(time_on_request) as process:
        for name, run in sources().items():
            pairs = []
            for _ in range(PAIRS + 1):
                print(name, file=process.stdin)
                pairs.append((float(process.stdout.readline()), seconds(run, 0)))
            before, now = np.array(pairs[1:]).T
            rows.append(
                [
                    name,
                    f"{np.median(before):.3f} s",
                    f"{np.median(now):.3f} s",
                    f"{np.median(now / before):.2f}",
                ]
            )
    publish("privacy.md", "times", markdown(["Source", "fedstan 0.2.0", "Now", "Ratio"], rows))


PARTS = {part.__name__: part for part in (refusals, moves, times)}

if __name__ == "__main__":
    if len(sys.argv) < 2 or not set(sys.argv[2:]) <= set(PARTS):
        raise SystemExit(f"Give the data's folder, and then any of {', '.join(PARTS)}.")
    for part in sys.argv[2:] or PARTS:
        PARTS[part](str(Path(sys.argv[1]).resolve()))
