"""Check borrowing between real sites against the target's held-out rows, for docs/validation.md.

Run `.venv/bin/python benchmarks/held_out.py FOLDER`. It needs R with quantreg and metafor. Fits are kept under
build/validation, so a run resumes; delete that folder after changing the method.
"""

import io
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from cohorts import coded, with_open_ends
from joblib import Memory
from pages import RECORDS, markdown, publish
from real import in_parallel
from splits import STUDIES

import fedstan as fs

kept = Memory(RECORDS, verbose=0).cache


@kept
def exchanged(study, folder, replication, shuffled):
    """The broadcast, the replies, and the held-out rows' own result on the target's scale."""
    table = study.table(folder)
    target, rest, *sources = (table.iloc[rows] for rows in study.split(table, replication, shuffled))
    options = {"seed": replication, "sampler": "metropolis"}
    sent, check = (fs.fit_target(study.model(), rows, **options).broadcast for rows in (target, rest))
    if study.tau is None:
        scale = check.model.model_copy(update={"spread": sent.model.spread})
        check = check.model_copy(update={"model": scale})
    replies = [fs.respond(sent, rows, site=f"source {k}", decline=True) for k, rows in enumerate(sources)]
    return sent, replies, fs.TargetFit(check).summary()


def compared(results, check):
    """Each method's agreement with `check`, and its width and squared error in units of the target's own width."""
    results, check = {name: with_open_ends(one) for name, one in results.items()}, with_open_ends(check)
    unit = results["target"].eval("conf_high - conf_low")
    found = []
    for method, result in results.items():
        gap = result["estimate"] - check["estimate"]
        own = (result["estimate"] - result["conf_low"]).where(gap > 0, result.eval("conf_high - estimate"))
        other = check.eval("conf_high - estimate").where(gap > 0, check["estimate"] - check["conf_low"])
        measures = {
            "agrees": gap.abs() <= np.hypot(own, other),
            "width": (result.eval("conf_high - conf_low") / unit).replace(np.inf, np.nan),
            "error": (gap / unit) ** 2,
        }
        # An open interval agrees with anything, so only terms that the target bounds are counted.
        found.append(pd.DataFrame(measures)[np.isfinite(unit)].assign(method=method))
    return pd.concat(found).drop(index="Intercept", errors="ignore")


def replicate(study, folder, replication, shuffled):
    with warnings.catch_warnings(record=True, action="always", category=fs.FedstanWarning) as caught:
        sent, replies, check = exchanged(study, folder, replication, shuffled)
        fit, partial = (fs.combine(sent, replies, borrow=borrow) for borrow in ("adaptive", "partial"))
        results = {"target": fit.target.summary(), "partial": partial.summary(), "wald": fit.summary()}
        results["robust"] = fit.summary(interval="robust")
    warned = any("too narrow" in str(warning.message) for warning in caught)
    return compared(results, check).assign(warned=warned)


@kept
def usual(study, folder):
    """The same splits in R: quantreg or logistic regression at each site, then metafor."""
    table = study.table(folder)
    outcome, *columns = table.columns[1:]
    splits = [
        f"{replication} {' '.join(map(str, rows + 1))}"
        for replication in study.replications
        for rows in study.split(table, replication, False)
    ]
    rows = coded(table, columns).assign(y=table[outcome]).to_csv(index=False)
    command = ["Rscript", Path(__file__).with_name("usual.R"), str(study.tau or "NA"), str(len(splits))]
    done = subprocess.run(
        command, input="\n".join([*splits, rows]), stdout=subprocess.PIPE, text=True, check=True
    )
    found = []
    for _, part in pd.read_csv(io.StringIO(done.stdout), index_col="term").groupby("replication"):
        results = dict(iter(part.groupby("method")))
        found.append(compared(results, results.pop("check")))
    return pd.concat(found)


def measured(found):
    by = found.groupby("method")[["agrees", "width", "error"]].mean()
    return by.assign(error=np.sqrt(by["error"] / by.loc["target", "error"]))


def main(folder):
    tables = {}
    for study, in_r in zip(STUDIES, in_parallel(usual, [(study, folder) for study in STUDIES]), strict=True):
        real, shuffled = (
            pd.concat(in_parallel(replicate, [(study, folder, r, control) for r in study.replications]))
            for control in (False, True)
        )
        parts = [
            measured(real),
            measured(shuffled).add_prefix("shuffled ", axis=0),
            measured(in_r).drop("target"),
        ]
        tables[study.name] = pd.concat(parts).assign(
            warned=[real["warned"].mean()] * 4 + [shuffled["warned"].mean()] * 6
        )
        print(study.name, tables[study.name].round(3), sep="\n", file=sys.stderr)
    tables["**Mean**"] = sum(tables.values()) / len(tables)

    def both(table, method):
        return "{agrees:.3f}, {width:.2f}".format(**table.loc[method])

    methods = ["partial", "wald", "robust", "metafor target", "metafor mean"]
    rows = [
        [name, f"{t.loc['target', 'agrees']:.3f}", *(both(t, m) for m in methods)]
        for name, t in tables.items()
    ]
    header = ["Study", "Target only", "Partial", "Wald", "Robust", "metafor, target", "metafor, mean"]
    publish("validation.md", "held-out", markdown(header, rows))
    rows = [
        [
            name, *(f"{t.loc[m, 'error']:.2f}" for m in methods if m != "robust"),
            both(t, "shuffled partial"), both(t, "shuffled wald"),
            f"{t.loc['wald', 'warned']:.2f} / {t.loc['shuffled wald', 'warned']:.2f}",
        ]
        for name, t in tables.items()
    ]  # fmt: skip
    header = [
        "Study",
        "Error: partial",
        "Wald",
        "metafor, target",
        "metafor, mean",
        "Shuffled: partial",
        "Wald",
    ]
    publish("validation.md", "controls", markdown([*header, "Warned: real / shuffled"], rows))


if __name__ == "__main__":
    if len(sys.argv) != 2:
        raise SystemExit("Give the data's folder.")
    main(sys.argv[1])
