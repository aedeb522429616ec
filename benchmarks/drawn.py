"""Coverage and the size of tests where rows are related, weighted or censored, and that of the AUC from the files.

Run `.venv/bin/python benchmarks/drawn.py FOLDER [designs] [sets] [auc] [taus]`, where FOLDER holds the real studies.
"""

import sys
import warnings
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
from cohorts import OUTCOMES, TWINS, population, read
from pages import markdown, publish
from real import in_parallel
from scipy.special import expit
from scipy.stats import norm, rankdata

import fedstan as fs

SLOPES = pd.Series({"a": 1.0, "b": -0.6, "c": 0.5, "d": 0.0, "e": 0.0})
RIGHT = "a + b + c + d + e"
SIZES = (1, 1, 2, 4)  # the target and three sources, in multiples of the design's rows
REPLICATIONS = 300


def related(rng, sizes, likeness):
    """Predictors and normal errors, both correlated within clusters. The indicator c belongs to the cluster."""
    cluster = np.repeat(np.arange(len(sizes)), sizes)

    def draw(share):
        return np.sqrt(share) * rng.normal(size=len(sizes))[cluster] + np.sqrt(1 - share) * rng.normal(
            size=len(cluster)
        )

    x = pd.DataFrame({name: draw(0.5) for name in SLOPES.index}).assign(c=cluster % 2)
    return x.assign(cluster=cluster), draw(likeness)


def outcome(x, error, kind):
    index = x[SLOPES.index] @ SLOPES
    return x.assign(
        y=1 + index + error if kind == "quantile" else (expit(index - 1) > norm.cdf(error)).astype(int)
    )


def families(kind, rng, times, site):
    return outcome(*related(rng, rng.integers(1, 6, 200 * times), 0.6), kind), {"cluster_by": "cluster"}


def thirty_clusters(kind, rng, times, site):
    return outcome(*related(rng, rng.integers(10, 40, 30) * times, 0.15), kind), {"cluster_by": "cluster"}


def selected(table, rng, rows):
    """High outcomes are sampled up to seven times as often, above all where a is high."""
    high = table["y"] - table["y"].mean()
    chance = 0.15 + 0.85 * expit(high / high.std() * (1 + 1.5 * table["a"]) - 1)
    chance *= rows / chance.sum()
    return table.assign(w=1 / chance)[rng.random(len(table)) < chance]


def informative(kind, rng, times, site):
    everyone = outcome(*related(rng, np.ones(4000 * times, int), 0), kind)
    return selected(everyone, rng, 700 * times), {"weights": "w"}


def survey(kind, rng, times, site):
    table = selected(outcome(*related(rng, np.full(30, 150 * times), 0.05), kind), rng, 900 * times)
    return table.assign(stratum=table["cluster"] % 15), {
        "weights": "w",
        "cluster_by": "cluster",
        "stratify_by": "stratum",
    }


def censored(shares, rng, times, site):
    """Weibull times under proportional hazards. Censoring differs by site, and comes sooner where b is high."""
    x, _ = related(rng, np.ones(800 * times, int), 0)
    time = (rng.exponential(size=len(x)) / np.exp(x[SLOPES.index] @ SLOPES)) ** 0.7
    leaving = rng.exponential(size=len(x)) / np.exp(0.3 * x["b"])
    leaving *= np.quantile(time / leaving, 1 - shares[site])
    return x.assign(time=np.minimum(time, leaving), y=(time <= leaving).astype(int)), {}


def centres(kind, rng, times, site):
    """Centres with more risk have lower values of a."""
    x, error = related(rng, np.full(8, 100 * times), 0)
    risk = np.linspace(-1.5, 1.5, 8)[x["cluster"]]
    x = x.assign(a=x["a"] - risk / 2, c=rng.integers(2, size=len(x)))
    return x.assign(y=(expit(x[SLOPES.index] @ SLOPES - 1 + risk) > norm.cdf(error)).astype(int)), {}


def matched(kind, rng, times, site):
    x, _ = related(rng, np.full(250 * times, 4), 0)
    x["c"] = rng.integers(2, size=len(x))
    latent = x[SLOPES.index] @ SLOPES + rng.gumbel(size=len(x))
    return x.assign(y=(latent == latent.groupby(x["cluster"]).transform("max")).astype(int)), {}


@dataclass(frozen=True)
class Design:
    name: str
    draw: object
    model: object
    naive: object  # the model of someone who ignores the design

    @property
    def truth(self):
        return SLOPES / np.linalg.norm(SLOPES) if isinstance(self.model, fs.Rank) else SLOPES


QUANTILE, RANK = fs.Quantile(f"y ~ {RIGHT}"), fs.Rank(f"y ~ {RIGHT}", scale="unit")
TIMED, WITHIN = f"Surv(time, y) ~ {RIGHT}", fs.Rank(f"y ~ {RIGHT} + strata(cluster)", scale="unit")
UNCENSORED = fs.Rank(f"I(-time) ~ {RIGHT}", scale="unit")
LIGHT, HEAVY = partial(censored, (0.3, 0.1, 0.5, 0.8)), partial(censored, (0.8, 0.3, 0.7, 0.9))
DESIGNS = [
    *(
        Design(f"{name}, {kind}", partial(draw, kind), model, model)
        for name, draw in (
            ("200 families", families),
            ("Informative weights", informative),
            ("30 clusters", thirty_clusters),
            ("15 strata of 2 clusters, weighted", survey),
        )
        for kind, model in (("quantile", QUANTILE), ("rank", RANK))
    ),
    Design("30% censored", LIGHT, fs.Rank(TIMED, scale="unit"), UNCENSORED),
    Design("80% censored", HEAVY, fs.Rank(TIMED, scale="unit"), UNCENSORED),
    Design("30% censored, Uno's weights", LIGHT, fs.Rank(TIMED, scale="unit", horizon=0.5), UNCENSORED),
    Design("8 centres as strata", partial(centres, "rank"), WITHIN, RANK),
    Design("250 matched sets of 4", partial(matched, "rank"), WITHIN, RANK),
]


def covers(table, truth):
    table = table.loc[truth.index]
    return ((table["conf_low"] <= truth) & (truth <= table["conf_high"])).to_numpy()


def study(model, tables, seed):
    target = fs.fit_target(model, tables[0], seed=seed, sampler="metropolis")
    replies = [fs.respond(target.broadcast, one, site=f"source {k}") for k, one in enumerate(tables[1:])]
    return target, replies, fs.combine(target, replies, borrow="adaptive")


def replicate_design(design, seed):
    warnings.simplefilter("ignore", fs.FedstanWarning)
    rng = np.random.default_rng([seed, *design.name.encode()])
    sites = [design.draw(rng, times, site) for site, times in enumerate(SIZES)]
    target, replies, fit = study(design.model, [fs.Table(rows, **stated) for rows, stated in sites], seed)
    pooled = fs.combine(target, replies, borrow="partial")
    tables = {"target": target.summary(), "wald": fit.summary(), "robust": fit.summary(interval="robust")}
    found = {
        name: covers(table, design.truth) for name, table in (tables | {"partial": pooled.summary()}).items()
    }
    found["size"] = [one.test(["d", "e"])["p_value"].item() < 0.05 for one in (target, fit, pooled)]
    found["width"] = (tables["wald"]["std_error"] / tables["target"]["std_error"]).mean()
    if seed % 3 == 0:
        found["naive"] = covers(
            study(design.naive, [rows for rows, _ in sites], seed)[2].summary(), design.truth
        )
    return found


def averaged(results, name):
    return np.mean([one[name] for one in results if name in one], axis=0)


def designs(folder):
    rows = []
    for design in DESIGNS:
        found = in_parallel(replicate_design, [(design, seed) for seed in range(REPLICATIONS)])
        coverage = (averaged(found, name) for name in ("target", "wald", "partial", "robust", "naive"))
        cells = [f"{by_term.mean():.3f} ({by_term.min():.2f})" for by_term in coverage]
        sizes = ", ".join(f"{size:.3f}" for size in averaged(found, "size"))
        rows.append([design.name, *cells, f"{averaged(found, 'width'):.2f}", sizes])
        print(rows[-1], flush=True)
    header = [
        "Design",
        "Target only",
        "Wald",
        "Partial",
        "Robust",
        "Wald, design ignored",
        "Wald's SE",
        "Size of the test",
    ]
    publish("validation.md", "drawn", markdown(header, rows))


def replicate_sets(table, model, size, truth, seed):
    """Cases and controls are put into sets at random, so the truth is the fit to the whole study."""
    warnings.simplefilter("ignore", fs.FedstanWarning)
    rng, sites = np.random.default_rng([seed, size]), []
    for times in SIZES:
        sets = np.arange(400 * times)
        cases, controls = (
            table[table["y"] == y].sample(len(sets) * each, replace=True, random_state=rng)
            for y, each in ((1, 1), (0, size - 1))
        )
        sites.append(pd.concat([cases, controls], ignore_index=True).assign(cluster=np.tile(sets, size)))
    target, replies, fit = study(model, sites, seed)
    return [
        covers(one.summary(), truth) for one in (target, fit, fs.combine(target, replies, borrow="partial"))
    ]


def sets(folder):
    rows = []
    for name, columns in ("gusto", ["age", "sysbp", "pulse"]), ("nhanes", ["age", "sbp", "dbp", "egfr"]):
        table = read(folder, name)[[OUTCOMES[name], *columns]].dropna()
        table = (table[columns] / table[columns].std()).assign(y=table[OUTCOMES[name]])
        formula = f"y ~ {' + '.join(columns)}"
        whole = fs.fit_target(fs.Rank(formula, scale="unit"), table, seed=0, sampler="metropolis")
        model, truth = fs.Rank(f"{formula} + strata(cluster)", scale="unit"), whole.summary()["estimate"]
        for size in 2, 4:
            jobs = [(table, model, size, truth, seed) for seed in range(REPLICATIONS // 2)]
            coverage = np.mean(in_parallel(replicate_sets, jobs), axis=0)
            cells = [f"{by_term.mean():.3f} ({by_term.min():.2f})" for by_term in coverage]
            rows.append([f"{name.upper()}, {OUTCOMES[name]}", size - 1, *cells])
            print(rows[-1], flush=True)
    header = ["Study", "Controls for each case", "Target only", "Wald", "Partial"]
    publish("validation.md", "sets", markdown(header, rows))


def replicate_auc(twin, rows, folder, seed):
    """The true AUC of a fitted score is that among all the real rows, each a case by its known chance."""
    warnings.simplefilter("ignore", fs.FedstanWarning)
    rng, (table, _, index, *_) = np.random.default_rng([seed, rows]), population(twin, folder)
    sites = [replace(twin, rows=rows * times).draw(folder, rng) for times in SIZES]
    try:
        target, _, fit = study(twin.model(), sites, seed)
    except fs.FedstanError:  # too few events
        return {"refused": 1}
    table, chance, truths = table[::3], expit(index[::3]), []
    for one in (target, fit):
        place = rankdata(one.predict(table), "dense") - 1
        cases, others = np.bincount(place, chance), np.bincount(place, 1 - chance)
        truths.append(cases @ (np.cumsum(others) - others / 2) / cases.sum() / others.sum())
    truth, found = (
        pd.Series([*truths, truths[1] - truths[0]], ["target", "combined", "difference"]),
        fit.performance(),
    )
    apparent = target.broadcast.summary.performance.value
    bias = [apparent - truths[0], *(found["estimate"] - truth)[:2]]
    return {"refused": 0, "covers": covers(found, truth), "bias": bias}


def auc(folder):
    rows = []
    # With all four Killip classes, only unusual samples of 250 would hold three of each.
    for twin in (TWINS[2], TWINS[1], replace(TWINS[0], columns=("age", "sysbp", "pulse", "failure"))):
        for size in (250, 1000):
            found = in_parallel(replicate_auc, [(twin, size, folder, seed) for seed in range(REPLICATIONS)])
            cells = [f"{value:.3f}" for value in averaged(found, "covers")] + [
                f"{v:+.3f}" for v in averaged(found, "bias")
            ]
            rows.append([twin.study.upper(), f"{size:,}", f"{1 - averaged(found, 'refused'):.0%}", *cells])
            print(rows[-1], flush=True)
    header = [
        "Predictors",
        "Rows",
        "Fitted",
        "Covers: target",
        "combined",
        "difference",
        "Bias: in-sample",
        "target",
        "combined",
    ]
    publish("validation.md", "auc", markdown(header, rows))


def replicate_taus(design, seed):
    warnings.simplefilter("ignore", fs.FedstanWarning)
    rng = np.random.default_rng([seed, *design.name.encode()])
    sites = [design.draw(rng, times, site) for site, times in enumerate(SIZES[:3])]
    first, *others = (fs.Table(rows, **stated) for rows, stated in sites)
    target = fs.scan.fit_target(
        fs.scan.over_taus(QUANTILE, [0.25, 0.5, 0.75]), first, seed=seed, sampler="metropolis", workers=1
    )
    replies = [
        fs.scan.respond(target.broadcast, one, site=f"source {k}", workers=1) for k, one in enumerate(others)
    ]
    scans = [
        target,
        *(fs.scan.combine(target, replies, borrow=way, workers=1) for way in ("adaptive", "partial")),
    ]
    return {
        "zero": [np.mean([scan.test(term)["p_value"][0] < 0.05 for term in "de"]) for scan in scans],
        "constant": [np.mean([scan.test(term)["p_value"][1] < 0.05 for term in "abcde"]) for scan in scans],
    }


def independent(rng, times, site):
    return outcome(*related(rng, np.ones(500 * times, int), 0), "quantile"), {}


def taus(folder):
    rows = []
    for design in (
        Design("500 independent rows, quantile", independent, QUANTILE, QUANTILE),
        *DESIGNS[0:6:2],
    ):
        found = in_parallel(replicate_taus, [(design, seed) for seed in range(REPLICATIONS // 2)])
        sizes = (", ".join(f"{size:.3f}" for size in averaged(found, name)) for name in ("zero", "constant"))
        rows.append([design.name.removesuffix(", quantile"), *sizes])
        print(rows[-1], flush=True)
    publish("validation.md", "taus", markdown(["Design", "Zero at every tau", "The same at every tau"], rows))


PARTS = {part.__name__: part for part in (designs, sets, auc, taus)}

if __name__ == "__main__":
    for part in sys.argv[2:] or PARTS:
        PARTS[part](sys.argv[1])
