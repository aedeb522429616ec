"""Check the method on real cohorts, and write those tables of docs/validation.md.

Run `.venv/bin/python benchmarks/real.py FOLDER`, or name parts after it: `seeds twins resampled countries`.
"""

import sys
import warnings
import zlib
from pathlib import Path

import numpy as np
import pandas as pd
from cohorts import (
    OUTCOMES,
    PREDICTORS,
    RESAMPLED,
    TWINS,
    coded,
    least_squares,
    logistic,
    read,
    with_open_ends,
)
from joblib import Parallel, delayed
from pages import markdown, publish
from scipy.stats import mannwhitneyu

import fedstan as fs
from fedstan.results.fit import record_of
from fedstan.runtime.threads import thread_count

SEED, REPLICATIONS, SOURCES = 2505, 300, 6


def in_parallel(function, jobs):
    return Parallel(thread_count())(delayed(function)(*job) for job in jobs)


def concordance(score, y):
    classes = [(score[y == value], score[y < value]) for value in np.unique(y)[1:]]
    return sum(mannwhitneyu(*two).statistic for two in classes) / sum(len(a) * len(b) for a, b in classes)


def over_seeds(table, outcome, columns):
    """Two seeds with each sampler: the worst concordance against a simple fit's, and how far the fits differ."""
    y, x = table[outcome].to_numpy(float), coded(table, columns).to_numpy()
    simple = [least_squares(x, y)] + ([logistic(x, y)] if len(set(y)) == 2 else [])
    best = max(concordance(x @ fit[1:], y) for fit in simple)
    model, rules = fs.Rank(f"{outcome} ~ {' + '.join(columns)}"), fs.Disclosure(min_cell=1)
    with warnings.catch_warnings(action="ignore", category=fs.FedstanWarning):
        fits = [
            fs.fit_target(model, table, seed=seed, sampler=sampler, disclosure=rules)
            for sampler in ("stan", "metropolis")
            for seed in (1, 2)
        ]
    _, _, low, high = np.array([with_open_ends(fit.summary()).to_numpy().T[:4] for fit in fits]).transpose(
        1, 0, 2
    )
    bounded = np.isfinite(high - low).all(axis=0)
    widths = (high - low)[:, bounded]
    return {
        "gain": min(concordance(fit.predict(table).to_numpy(), y) for fit in fits) - best,
        "widths": np.max(widths.max(axis=0) / widths.min(axis=0)) - 1,
        "open": list(fits[0].params.index[~bounded]),
        "warned": any(fit.broadcast.warnings for fit in fits),
    }


def seeds(folder):
    groups = {}
    for name, study, column in ("GUSTO regions", "gusto", "regl"), ("IST countries", "ist", "COUNTRY"):
        sites = [rows for _, rows in read(folder, study).groupby(column) if len(rows) >= 400]
        groups[name] = [(rows, OUTCOMES[study], PREDICTORS[study]) for rows in sites]
    if (ordinal := Path(folder).parent / "cases" / "ordinal.csv").exists():
        table = pd.read_csv(ordinal)
        groups["Simulated injuries, ordinal"] = [(table, "y", list(table.columns.drop("y")))]
    rows = []
    for name, jobs in groups.items():
        found = pd.DataFrame(in_parallel(over_seeds, jobs))
        print(found.round(4).to_string(), file=sys.stderr)
        left_open = found["open"].explode().dropna().value_counts()
        rows.append([
            name, len(found), f"{found['gain'].min():+.4f}",
            f"{found['widths'].max():.0%}", ", ".join(f"{t} ({n})" for t, n in left_open.items()) or "none",
            found["warned"].sum(),
        ])  # fmt: skip
    header = ["Sites", "Number", "Least gain in concordance", "Widths apart"]
    publish("validation.md", "seeds", markdown([*header, "Open terms (sites)", "Sites warned"], rows))


def rescaled(fit, term):
    """The fit that `scale=term` gives. A scale changes only how the same draws and replies are reported."""
    broadcast, terms = fit.target.broadcast, list(fit.params.index)
    family = broadcast.model.model_copy(
        update={"scale": term, "anchor": terms.index(term), "spread": (1.0,) * len(terms)}
    )
    return fs.Fit(
        record_of(fit).model_copy(update={"broadcast": broadcast.model_copy(update={"model": family})})
    )


def replicate_twin(twin, folder, replication):
    """For each scale and interval, each term's coverage and width."""
    rng = np.random.default_rng([SEED, zlib.crc32(twin.name.encode()), replication])
    target, *sources = (twin.draw(folder, rng) for _ in range(1 + SOURCES))
    truth, rows = twin.truth(folder), []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", fs.FedstanWarning)
        named = {f"source {k}": rows for k, rows in enumerate(sources)}
        fits = {
            "standardized": fs.federate(
                twin.model(), target, named, seed=replication, sampler="metropolis", borrow="adaptive"
            )
        }
    if twin.kind in ("binary", "ordinal"):
        fits[twin.predictors[0]] = rescaled(fits["standardized"], twin.predictors[0])
    for scale, fit in fits.items():
        true = truth
        if twin.kind != "quantile":
            per_sd = truth * coded(target, twin.predictors).std()
            true = per_sd / np.linalg.norm(per_sd) if scale == "standardized" else truth / abs(truth[scale])
        for interval, table in ("target", fit.target.summary()), ("combined", fit.summary()):
            for term, (_, error, low, high, _) in with_open_ends(table.query("std_error > 0")).iterrows():
                z = (table.loc[term, "estimate"] - true[term]) / error
                rows.append((scale, interval, term, low <= true[term] <= high, high - low, z, bool(caught)))
    return pd.DataFrame(rows, columns=["scale", "interval", "term", "covers", "width", "z", "warned"])


def twin_rows(twin, folder, replications):
    found = pd.concat(in_parallel(replicate_twin, [(twin, folder, r) for r in replications]))
    found["open"] = np.isinf(found["width"])
    measures = {"covers": "mean", "width": "median", "open": "mean", "z": ["mean", "std"]}
    for scale, part in found.groupby("scale", sort=False):
        table = part.groupby(["term", "interval"], sort=False).agg(measures).unstack()
        print(twin.name, scale, table.round(3).to_string(), sep="\n", file=sys.stderr)
        covers, left_open = table["covers", "mean"], table["open", "mean"]
        widths = table["width", "median"].loc[[term for term in table.index if term in twin.predictors]]
        often = left_open.loc[left_open.max(axis=1) >= 0.01, ["target", "combined"]]
        yield [
            twin.name, f"{twin.rows:,}", "" if twin.kind == "quantile" else scale,
            *(f"{covers[one].min():.3f} to {covers[one].max():.3f}" for one in ("target", "combined")),
            f"{(widths['combined'] / widths['target']).max():.2f}",
            ", ".join(f"{term} {alone:.0%} / {both:.0%}" for term, alone, both in often.itertuples()) or "none",
            f"{part['warned'].mean():.2f}",
        ]  # fmt: skip


def twins(folder, name="twins", studies=TWINS):
    rows = [row for twin in studies for row in twin_rows(twin, folder, range(REPLICATIONS))]
    header = [
        "Study",
        "Rows",
        "Scale",
        "Target only",
        "Combined",
        "Width",
        "Open: target / combined",
        "Warned",
    ]
    publish("validation.md", name, markdown(header, rows))


def resampled(folder):
    twins(folder, "resampled", RESAMPLED)


def countries(folder):
    """Which of the stroke trial's countries can answer Switzerland."""
    sites = dict(iter(read(folder, "ist").groupby("COUNTRY")))
    model = fs.Rank("DIED ~ AGE + RSBP + SEX + RCONSC + STYPE")
    with warnings.catch_warnings(action="ignore", category=fs.FedstanWarning):
        found = fs.federate(
            model, sites.pop("SWIT"), sites, seed=SEED, sampler="metropolis", borrow="adaptive"
        ).sites
    reasons = found["reason"].str.extract("(Too few rows|Too few events|could not inform)")[0]
    kinds = reasons.replace("could not inform", "Answers for some terms").fillna(found["reason"])
    kinds[(found["status"] != "declined") & reasons.isna()] = "Answers for every term"
    sizes = pd.Series({site: len(rows) for site, rows in sites.items()}).groupby(kinds)
    rows = [[kind, len(part), f"{part.min():,} to {part.max():,}"] for kind, part in sizes]
    publish("validation.md", "countries", markdown(["Outcome", "Countries", "Patients in each"], rows))


PARTS = {part.__name__: part for part in (seeds, twins, resampled, countries)}

if __name__ == "__main__":
    if len(sys.argv) < 2 or not set(sys.argv[2:]) <= set(PARTS):
        raise SystemExit(f"Give the data's folder, and then any of {', '.join(PARTS)}.")
    for name in sys.argv[2:] or PARTS:
        PARTS[name](sys.argv[1])
