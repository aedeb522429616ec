"""Missing values: coverage, agreement with mice, real sites, and a source's time. It writes into docs/validation.md.

python benchmarks/missing.py FOLDER [PART ...]    # studies, mice, coverage, optional, sites; by default all five
python benchmarks/missing.py FOLDER times         # alone, on an idle machine
"""

import argparse
import subprocess
import tempfile
import time
import tracemalloc
import warnings
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd
from pages import hardware, markdown, publish
from scipy.special import expit

import fedstan as fs

PAGE = "validation.md"
QUICK = {"sampler": "metropolis", "settings": fs.Settings(draws=400, tolerance=0.2)}
FORMULA, BORROWS, COPIES = "sbp ~ age + sex + dbp", ("all", "adaptive"), 5
TRUTH = pd.Series({"Intercept": 60.0, "age": 0.45, "sex[T.Women]": -2.0, "dbp": 0.6})
MEDIAN, SCORE = fs.Quantile(FORMULA), fs.Rank(FORMULA, scale="age")


@cache
def nhanes(folder):
    rows = pd.read_csv(folder / "nhanes.csv.gz").dropna(subset=["sbp", "dbp", "age", "sex", "hba1c"])
    return rows[rows["dbp"] > 30].reset_index(drop=True)[
        ["cycle", "race", "sbp", "dbp", "age", "sex", "hba1c"]
    ]


def drawn(people, n, rng, simulated):
    rows = people.iloc[rng.integers(len(people), size=n)].reset_index(drop=True)
    if simulated:
        x = np.column_stack([np.ones(n), rows["age"], rows["sex"] == "Women", rows["dbp"]])
        rows["sbp"] = x @ TRUTH + 14 * rng.normal(size=n)
    return rows


# The chance of lacking dbp, which is about 0.3.
def by_outcome(rows):
    return expit(-1.05 - (rows["sbp"] - 123) / 18)


def by_a_step(rows):
    return np.where(rows["sbp"] < 114, 0.65, 0.13)


def by_itself(rows):
    return expit(-1.1 - (rows["sbp"] - 123) / 25 - (rows["dbp"] - 71) / 17)


def imputed(rows, rng, *, outcome=True, bends=True, m=COPIES):
    """What a site's own tool would give: draws from a normal linear model of dbp, in mice's long format."""
    age, women, sbp = (rows["age"] - 48) / 18, rows["sex"] == "Women", (rows["sbp"] - 123) / 18
    columns = [np.ones(len(rows)), age, women, *[sbp] * outcome]
    x = np.column_stack(columns + [age**2, age**3, age * women] * bends)
    gone, y = rows["dbp"].isna().to_numpy(), rows["dbp"].to_numpy()
    fit, (squares,), *_ = np.linalg.lstsq(x[~gone], y[~gone])
    root, copies = np.linalg.cholesky(np.linalg.inv(x[~gone].T @ x[~gone])), []
    for at in range(m):
        spread = np.sqrt(squares / rng.chisquare((~gone).sum() - len(fit)))
        values = x @ (fit + spread * root @ rng.normal(size=len(fit))) + spread * rng.normal(size=len(y))
        copies.append(rows.assign(dbp=np.where(gone, values, y), copy=at + 1))
    return fs.Table(pd.concat(copies, ignore_index=True), imputed_by="copy")


def dropped(rows, _):
    return rows


def weighted(rows, _):
    return fs.Table(rows, incomplete="weight")


def summaries(model, target, sources, seed, borrows=BORROWS):
    """The target's own table, and one for each way of borrowing."""
    rules = fs.Disclosure(small_cells="drop")
    own = fs.fit_target(model, target, seed=seed, disclosure=rules, **QUICK)
    replies = [
        fs.respond(own.broadcast, rows, site=f"source {at}", disclosure=rules, decline=True)
        for at, rows in enumerate(sources)
    ]
    return [own.summary(), *(fs.combine(own.broadcast, replies, borrow=how).summary() for how in borrows)]


def covers(table, truth):
    return (table["conf_low"] <= truth) & (truth <= table["conf_high"])


def width(table):
    return table["conf_high"] - table["conf_low"]


def span(values):
    return f"{np.min(values):.2f} to {np.max(values):.2f}"


def coverage(folder):
    people, lines = nhanes(folder), []
    real = fs.fit_target(MEDIAN, people, seed=1, sampler="metropolis").params
    truths = {"Median": TRUTH, "Rank": TRUTH[2:] / TRUTH["age"], "Median, real outcome": real}
    cases = [
        ("Median", "Complete rows only", dropped, by_outcome, 60),
        ("Median", "Weighting", weighted, by_outcome, 250),
        ("Median", "Weighting, wrong: the chance is a step", weighted, by_a_step, 60),
        ("Median", "Weighting, wrong: it depends on dbp too", weighted, by_itself, 60),
        ("Median", "Imputation", imputed, by_outcome, 150),
        ("Median", "Imputation, wrong: no outcome", partial(imputed, outcome=False), by_outcome, 30),
        ("Rank", "Complete rows only", dropped, by_outcome, 40),
        ("Rank", "Weighting", weighted, by_outcome, 150),
        ("Rank", "Imputation", imputed, by_outcome, 40),
        ("Median, real outcome", "Complete rows only", dropped, by_outcome, 60),
        ("Median, real outcome", "Weighting", weighted, by_outcome, 150),
        ("Median, real outcome", "Imputation, wrong: linear", partial(imputed, bends=False), by_outcome, 30),
    ]
    for at, (name, label, treat, chance, count) in enumerate(cases):
        rng, truth, found = np.random.default_rng(at), truths[name], []
        for seed in range(count):
            sites = [drawn(people, 600, rng, simulated="real" not in name) for _ in range(7)]
            sites = [
                treat(one.assign(dbp=one["dbp"].mask(rng.random(600) < chance(one))), rng) for one in sites
            ]
            tables = summaries(SCORE if name == "Rank" else MEDIAN, sites[0], sites[1:], seed)
            found.append([covers(table.loc[truth.index], truth) for table in tables])
        lines.append([name, label, count, *map(span, np.mean(found, axis=0))])
        print(lines[-1], flush=True)
    header = ["Model", "Each site", "Replications", "Target only", "All, Wald", "Adaptive, Wald"]
    publish(PAGE, "missing-coverage", markdown(header, lines))


def optional(folder):
    people, lines = nhanes(folder), []
    formula, rng = f"{FORMULA} + hba1c", np.random.default_rng(20)
    people = people.assign(high=(people["sbp"] >= 135) * 1)
    cases = [
        ("Median", fs.Quantile(formula, optional=["hba1c"]), 200),
        ("Median, own intercepts", fs.Quantile(formula, optional=["dbp"], site_specific=["Intercept"]), 100),
        ("AUC", fs.Rank(formula.replace("sbp", "high"), optional=["hba1c"], scale="age"), 60),
    ]
    for name, model, count in cases:
        truth, hits, widths = fs.fit_target(model, people, seed=1, sampler="metropolis").params, [], []
        others = truth.index.difference(["Intercept", getattr(model, "scale", ""), *model.optional])
        for seed in range(count):
            sources = [drawn(people, 2000, rng, False).drop(columns=list(model.optional)) for _ in range(5)]
            own, *tables = summaries(model, drawn(people, 500, rng, False), sources, seed)
            hits.append([covers(table, truth) for table in tables])
            widths.append([(width(table) / width(own))[others] for table in tables])
        hit = pd.DataFrame(np.mean(hits, axis=0), BORROWS, truth.index)
        rest = [term for term in ("Intercept", *model.optional) if term in truth]
        for how, ratios in zip(BORROWS, np.median(widths, axis=0), strict=True):
            cells = [span(hit.loc[how, others]), span(ratios), span(hit.loc[how, rest])]
            lines.append([name, model.optional[0], count, how, *cells])
    header = [
        "Model",
        "Absent",
        "Replications",
        "Borrowing",
        "Other slopes cover",
        "Their width",
        "Other terms cover",
    ]
    publish(PAGE, "missing-optional", markdown(header, lines))


def sites(folder):
    people, lines, rng = nhanes(folder), [], np.random.default_rng(30)
    for by, absent, splits in (("race", "hba1c", 10), ("race", "dbp", 6), ("cycle", "hba1c", 2)):
        model = fs.Quantile(f"{FORMULA} + hba1c", optional=[absent], site_specific=["Intercept"])
        groups, agreed, widths = dict(list(people.groupby(by))), [], []
        for name, seed in ((name, seed) for name in groups for seed in range(splits)):
            rows = groups[name].sample(frac=1, random_state=rng)
            sources = [
                one.sample(min(2000, len(one)), random_state=rng).drop(columns=absent)
                for other, one in groups.items()
                if other != name
            ]
            own, *tables = summaries(model, rows[:500], sources, seed, ("adaptive", "partial"))
            held = fs.fit_target(fs.Quantile(model.formula), rows[500:], seed=seed, **QUICK).summary()
            gaps = [(table["estimate"] - held["estimate"]).abs() for table in tables]
            agreed.append(
                [2 * gap <= np.hypot(width(one), width(held)) for gap, one in zip(gaps, tables, strict=True)]
            )
            widths.append((width(tables[-1]) / width(own)).drop(["Intercept", absent]))
        shares = np.mean(agreed, axis=0)
        cells = [f"{one.mean():.2f} ({span(one)})" for one in shares]
        lines.append([by, absent, len(agreed), *cells, span(np.median(widths, axis=0))])
    header = ["Sites", "Absent", "Splits", "Adaptive, Wald", "Partial", "Width of the other slopes, partial"]
    publish(PAGE, "missing-sites", markdown(header, lines))


def studies(folder):
    heart, cancer = (pd.read_csv(folder / f"{name}.csv.gz") for name in ("heart", "metabric"))
    heart = heart.rename(columns={"thalassemia": "heart_rate", "chest_angina_type": "vessels"}).assign(
        disease=heart["heart_disease_status"], cholesterol=heart["cholesterol"].replace(0, np.nan)
    )
    cancer["died"] = (cancer["vital"] != "Living").astype(float).mask(cancer["vital"].isna())
    cancer["cohort"] = "Cohort " + cancer["cohort"].astype(str)
    graded = "disease ~ age + sex + heart_rate + st_depression"
    cases = [
        (heart, "dataset_location", "Cleveland", ["cholesterol", "vessels"], graded),
        (cancer, "cohort", "Cohort 1", ["stage"], "Surv(months, died) ~ age + size + nodes + grade"),
    ]
    lines, rules = [], fs.Disclosure(small_cells="drop")
    for rows, by, first, columns, formula in cases:
        groups, formula = dict(list(rows.groupby(by))), " + ".join([formula, *columns])
        model = fs.Rank(formula, optional=columns)
        fit = fs.federate(
            model, groups[first], {k: v for k, v in groups.items() if k != first}, seed=1, borrow="partial"
        )
        plain = fs.fit_target(fs.Rank(formula), groups[first], seed=1, disclosure=rules).broadcast
        lines.append([first, len(groups[first]), *[plain.summary.rows.used] * 2, "the target", ""])
        for name, one in fit.sites.iterrows():
            try:
                before = fs.respond(plain, groups[name], site=name, disclosure=rules).summary.rows.used
            except fs.FedstanError:
                before = "cannot answer"
            lines.append([name, len(groups[name]), before, one["n"], one["reason"], f"{one['weight']:.2f}"])
    header = ["Site", "Rows", "Used without `optional`", "Used with it", "Its part", "Weight"]
    publish(PAGE, "missing-studies", markdown(header, lines))


MICE = """
rows <- read.csv("rows.csv", stringsAsFactors = TRUE)
imputed <- mice::mice(rows, m = 10, maxit = 1, printFlag = FALSE, seed = 1)
write.csv(mice::complete(imputed, "long", include = TRUE), "long.csv", row.names = FALSE)
fits <- suppressWarnings(with(imputed, quantreg::rq(sbp ~ age + sex + dbp)))
tidy.rq <- function(x, ...) {
  table <- coef(suppressWarnings(summary(x, se = "nid")))
  data.frame(term = rownames(table), estimate = table[, 1], std.error = table[, 2])
}
loadNamespace("broom")
registerS3method("tidy", "rq", tidy.rq, asNamespace("generics"))
write.csv(summary(mice::pool(fits, dfcom = nrow(rows) - 4)), "pooled.csv")
"""


def mice(folder):
    rng, found = np.random.default_rng(40), []
    for seed in range(6):
        rows = drawn(nhanes(folder), 3000, rng, False)[["sbp", "age", "sex", "dbp"]]
        rows["dbp"] = rows["dbp"].mask(rng.random(len(rows)) < by_outcome(rows))
        with tempfile.TemporaryDirectory() as name:
            rows.to_csv(Path(name, "rows.csv"), index=False)
            subprocess.run(["Rscript", "-e", MICE], cwd=name, check=True, stdout=subprocess.DEVNULL)
            long, theirs = (pd.read_csv(Path(name, f"{one}.csv")) for one in ("long", "pooled"))
        ours = fs.fit_target(
            fs.Quantile(FORMULA, spread_ties=False), fs.Table(long, imputed_by=".imp"), seed=seed
        )
        table, error = ours.summary().reset_index(), theirs["std.error"]
        freedom = ours.broadcast.summary.drawn.freedom / theirs["df"].min()
        found.append(
            [
                (table["estimate"] - theirs["estimate"]).abs() / error,
                table["std_error"] / error,
                [freedom] * 4,
            ]
        )
    names = [
        "Distance between estimates, in standard errors",
        "Ratio of standard errors",
        "Ratio of the fewest degrees of freedom",
    ]
    lines = [
        [name, f"{np.median(one):.2f}", span(one)]
        for name, one in zip(names, np.swapaxes(found, 0, 1), strict=True)
    ]
    publish(PAGE, "missing-mice", markdown(["fedstan against mice", "Median", "Range"], lines))


def times(_):
    rng, n, lines = np.random.default_rng(50), 255_060, []
    rows = pd.DataFrame(rng.normal(size=(n, 7)), columns=list("abcdefg"))
    rows["y"] = rows.sum(axis=1) / 2 + rng.normal(size=n)
    rows["ill"], gone = (rows["y"] > 1) * 1, rng.random(n) < expit(-1 - rows["y"] / 2)
    copies = [rows.assign(g=rows["g"].mask(gone, rng.normal(size=n)), copy=at + 1) for at in range(COPIES)]
    tables = [
        rows,
        weighted(rows.assign(g=rows["g"].mask(gone)), rng),
        fs.Table(pd.concat(copies), imputed_by="copy"),
    ]
    folder = tempfile.TemporaryDirectory()
    whole, gaps = Path(folder.name, "whole.csv"), Path(folder.name, "gaps.csv")
    rows.round(4).to_csv(whole, index=False)
    rows.assign(g=rows["g"].mask(gone)).round(4).to_csv(gaps, index=False)
    tables += [whole, fs.Table(gaps, incomplete="weight")]
    for kind, outcome in ((fs.Quantile, "y"), (fs.Rank, "ill")):
        sent = fs.fit_target(
            kind(f"{outcome} ~ {' + '.join('abcdefg')}"), rows[:2000], seed=1, **QUICK
        ).broadcast
        seconds, peaks = np.full(5, np.inf), []
        for at in [*range(5)] * 5:
            start = time.perf_counter()
            fs.respond(sent, tables[at], site="source")
            seconds[at] = min(seconds[at], time.perf_counter() - start)
        for table in tables[0], tables[2]:
            tracemalloc.start()
            fs.respond(sent, table, site="source")
            peaks.append(f"{tracemalloc.get_traced_memory()[1] / 2**20:.0f} MiB")
            tracemalloc.stop()
        ratios = [f"{seconds[at] / seconds[base]:.1f} times" for at, base in ((1, 0), (4, 3), (2, 0))]
        lines.append([kind.__name__, f"{seconds[0]:.3f} s", *ratios, *peaks])
    folder.cleanup()
    header = [
        "Model",
        "No value missing",
        "Weighting",
        "Weighting, both from CSV",
        f"{COPIES} copies",
        "Memory beyond the table",
        "With the copies",
    ]
    publish(PAGE, "missing-times", f"{markdown(header, lines)}\n\nOn {hardware()}.")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (studies, mice, coverage, optional, sites, times)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("parts", nargs="*", default=list(parts)[:-1])
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", fs.FedstanWarning)
    for part in arguments.parts:
        parts[part](arguments.folder)
