"""Measure the combining of genome scans, and write the tables of docs/genome-combining.md and docs/privacy.md.

Usage: genome_combining.py time | coverage | null | membership | mice FOLDER

FOLDER holds the mice of the R package BGLR, as mice.bed with its .bim and .fam, and traits.csv.
"""

import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from pages import hardware, markdown, publish
from scipy import stats

import fedstan as fs
from fedstan.genome.scoring import across_taus, correlation_of
from fedstan.genome.store import Store, by_tau, layout

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from simulated_genotypes import draw, write_bed

PAGE, MODEL = "genome-combining.md", fs.Quantile("y ~ age")
DECILES, RESULTS = tuple(k / 10 for k in range(1, 10)), ("target", "partial", "wald")


def table(rng, path, y):
    frame = pd.DataFrame({"IID": [f"p{at}" for at in range(len(y))], "age": rng.normal(size=len(y))})
    return fs.Table(frame.assign(y=y + 0.3 * frame["age"]), genotypes=path)


def write_sites(folder, variants, sites):
    """Simulated results, since scanning would take hours. A source lacks a tenth, and swaps or flips others."""
    rng = np.random.default_rng(1)
    tiny = table(rng, write_bed(folder / "tiny", draw(rng, [0.3], 500)), rng.normal(size=500))
    own = fs.genome.fit_target(MODEL, tiny, workers=1)
    headers = own._store.header, fs.genome.respond(own.broadcast, tiny, site="one", workers=1)._store.header
    letters, first = np.array(list("ACGT"), object), rng.integers(4, size=variants)
    alleles = np.array([first, (first + rng.integers(1, 4, variants)) % 4])
    frequency, order = rng.uniform(0.02, 0.98, variants), np.arange(variants)
    effect = rng.normal(0, 3, variants) * (rng.random(variants) < 0.002)
    names, root = np.array([f"rs{at}" for at in order], object), np.linalg.cholesky(correlation_of(DECILES)).T
    for k in range(sites):
        at = np.flatnonzero(rng.random(variants) >= 0.1 * bool(k))
        swapped, flipped = rng.random((2, len(at))) < [[0.3 * bool(k)], [0.2 * (k % 2)]]
        pair = np.where(swapped, alleles[::-1, at], alleles[:, at])
        pair, error = letters[np.where(flipped, 3 - pair, pair)], 0.4 if k else 1.0
        z = rng.normal(size=(len(at), 9)) @ root + (effect[at] * rng.normal(1, 0.2, len(at)) / error)[:, None]
        z[swapped] *= -1
        block = {
            "chromosome": (1 + at * 22 // variants).astype(str),
            "position": 1 + 3000 * (at - at * 22 // variants * variants // 22),
            "variant": names[at],
            "effect_allele": pair[0],
            "other_allele": pair[1],
            "effect_allele_frequency": np.where(swapped, 1 - frequency[at], frequency[at]),
            "n": np.full(len(at), 500),
            "p_across_taus": across_taus(z, DECILES),
            **by_tau("estimate", DECILES, z * error),
            **by_tau("std_error", DECILES, np.full(z.shape, error)),
            **by_tau("p_value", DECILES, 2 * stats.norm.sf(np.abs(z))),
        }
        header = headers[bool(k)]
        scan = header.scan.model_copy(update={"variants": len(at)} | ({"site": f"source {k}"} if k else {}))
        header = header.model_copy(update={"scan": scan})
        Store.written(layout(DECILES, True), [block], lambda _, made=header: made).save(
            folder / f"{k}.parquet"
        )


def timing(folder):
    variants, sites = 1_000_000, 10
    # In a process of its own, since a child would count this one's memory among its own.
    subprocess.run([sys.executable, __file__, "write", folder, str(variants), str(sites)], check=True)
    files, fit = [folder / f"{k}.parquet" for k in range(sites)], folder / "fit.parquet"
    outputs = ["--out", fit, "--report", folder / "report.html", "--table", folder / "hits.csv"]
    start = time.perf_counter()
    command = [sys.executable, "-m", "fedstan", "genome", "combine", *files, *outputs]
    _, status, used = os.wait4(subprocess.Popen(command, stdout=subprocess.DEVNULL).pid, 0)
    wall = time.perf_counter() - start
    if status:
        raise SystemExit("The command failed.")
    row = [
        f"{sites} of {variants:,}, at nine taus",
        f"{wall:.0f} s",
        f"{used.ru_utime + used.ru_stime:.0f} s",
        f"{used.ru_maxrss * 1024 / 1e9:.1f} GB",
        *(f"{path.stat().st_size / 1e6:.0f} MB" for path in (files[1], fit)),
    ]
    header = ["Sites and variants", "Time", "Processor time", "Peak memory", "A reply", "The fit"]
    publish(PAGE, "time", markdown(header, [row]) + f"\n\nThe machine had {hardware()}.")


def correlated(r):
    return lambda rng, x: (r * x + np.sqrt(1 - r * r) * rng.permutation(x) * rng.choice([-1, 1], len(x)), x)


def one_sided(rng, x):
    kind = rng.random(len(x))
    return x * (kind > 0.15), x * (kind < 0.85)


# The loci, the sources of the target's ancestry, and the two ancestries' effects.
SCENARIOS = {
    "The same everywhere": (100, 0, correlated(1)),
    "Correlation 0.95": (100, 0, correlated(0.95)),
    "Correlation 0.8": (100, 0, correlated(0.8)),
    "Correlation 0.5": (100, 0, correlated(0.5)),
    "Half as large at the target": (100, 0, lambda rng, x: (x / 2, x)),
    "15% only at the target, 15% only at the sources": (100, 0, one_sided),
    "Correlation 0.5, and one source of the target's ancestry": (100, 1, correlated(0.5)),
    "Correlation 0.8, and only 10 causal variants": (10, 0, correlated(0.8)),
}


def coverage(folder):
    rng, sizes, variants, taus = (
        np.random.default_rng(1),
        (2000, 10_000, 10_000, 10_000),
        300,
        (0.1, 0.5, 0.9),
    )
    common, fst = rng.uniform(0.1, 0.9, variants), 0.06
    frequencies = rng.beta(common * (1 - fst) / fst, (1 - common) * (1 - fst) / fst, (2, variants)).clip(
        0.03, 0.97
    )
    rows = []
    for name, (loci, alike, effects) in SCENARIOS.items():
        kinds, found = [0] * (1 + alike) + [1] * (len(sizes) - 1 - alike), []
        for _ in range(20 if loci > 10 else 100):
            truth = np.zeros((2, variants))
            truth[:, rng.choice(variants, loci, replace=False)] = effects(rng, rng.normal(0, 0.09, loci))
            tables = {}
            for k, (n, kind) in enumerate(zip(sizes, kinds, strict=True)):
                counts = draw(rng, frequencies[kind], n)
                path = write_bed(folder / f"site{k}", counts, position=2_000_000 * np.arange(1, variants + 1))
                tables[f"site {k}"] = table(rng, path, truth[kind] @ counts + rng.gamma(4, 0.5, n))
            fit = fs.genome.federate(MODEL, tables.pop("site 0"), tables, taus=taus, workers=1)
            for result in RESULTS:
                one = fit.summary(interval=result)
                at = one["variant"].str[2:].astype(int) - 1
                found.append(
                    one.assign(
                        result=result,
                        causal=truth.any(axis=0)[at],
                        covers=(one["conf_low"] <= truth[0, at]) & (truth[0, at] <= one["conf_high"]),
                        width=one["std_error"] / one["target_std_error"],
                    ).query("causal")
                )
        every = pd.concat(found)
        means, hits = (
            one.groupby("result")[["covers", "width"]].mean()
            for one in (every, every.query("p_any_site < 5e-8"))
        )
        cells = [f"{means.covers[one]:.3f}, {means.width[one]:.2f}" for one in RESULTS[1:]]
        rows.append(
            [name, f"{means.covers['target']:.3f}", cells[0], f"{hits.covers['partial']:.3f}", cells[1]]
        )
        print(rows[-1], flush=True)
    header = [
        "The two ancestries' effects",
        "Target only",
        "Partial pooling",
        "at significant variants",
        "Lasso",
    ]
    publish(PAGE, "coverage", markdown(header, rows))


def null(folder):
    rng, n, variants, rows = np.random.default_rng(1), 2000, 100_000, []
    for name, low, high in (("30 to 80", 0.008, 0.02), ("200 to 1,500", 0.05, 0.5)):
        frequencies, tables = rng.uniform(low, high, variants), {}
        for k in range(4):
            counts = np.vstack([draw(rng, part, n) for part in np.split(frequencies, 20)])
            tables[f"site {k}"] = table(rng, write_bed(folder / f"site{k}", counts), rng.lognormal(0, 0.6, n))
        target = tables.pop("site 0")
        own = fs.genome.fit_target(MODEL, target, workers=1)
        replies = [
            fs.genome.respond(own.broadcast, data, site=site, workers=1) for site, data in tables.items()
        ]
        replies[0].export(folder / "all.tsv")
        sent = pd.read_csv(folder / "all.tsv", sep="\t")
        sent = {"p_value": sent.filter(regex="^p_value").to_numpy(), "p_across_taus": sent["p_across_taus"]}
        fit, fixed = (fs.genome.combine(own, replies, borrow=borrow) for borrow in ("partial", "all"))
        for words, one in (
            ("One source's reply, with its noise", sent),
            ("All sites", fixed.summary()),
            ("Lasso", fit.summary(interval="wald")),
            ("Partial pooling", fit.summary()),
        ):
            tests = ((one["p_value"], (1e-2, 1e-4)), (one["p_across_taus"], (1e-2, 1e-3)))
            rows.append(
                [
                    name,
                    words,
                    *(f"{np.mean(p < level) / level:.2f}" for p, levels in tests for level in levels),
                ]
            )
    header = [
        "Carriers at each site",
        "Result",
        "One tau, at 0.01",
        "at 0.0001",
        "Across taus, at 0.01",
        "at 0.001",
    ]
    publish(PAGE, "null", markdown(header, rows))


def membership(folder):
    """Each person's genotypes, times the reply's z, point towards the rank scores of their tenth of the trait."""
    rng, n, rows, taus = np.random.default_rng(1), 2000, [], np.array(DECILES)
    bands = (taus - (np.arange(10)[:, None] <= np.arange(9))) / np.sqrt(taus * (1 - taus))
    for variants in (200, 2000, 20_000):
        frequencies, y = rng.uniform(0.05, 0.5, variants), rng.normal(size=n)
        counts = draw(rng, frequencies, 2 * n)
        frame = pd.DataFrame({"IID": [f"p{at}" for at in range(n)], "y": y, "age": rng.normal(size=n)})
        data = fs.Table(frame, genotypes=write_bed(folder / "site", counts[:, :n]))
        broadcast = fs.genome.fit_target(MODEL, data, workers=1).broadcast
        fs.genome.respond(broadcast, data, site="source", workers=1).export(folder / "all.tsv")
        sent = pd.read_csv(folder / "all.tsv", sep="\t")
        z = sent.filter(regex="^estimate").to_numpy() / sent.filter(regex="^std_error").to_numpy()
        scaled = (counts.T - 2 * frequencies) / np.sqrt(2 * frequencies * (1 - frequencies))
        means, inverse = bands * np.sqrt(variants / n), np.linalg.inv(correlation_of(taus))
        evidence = (
            scaled @ z / np.sqrt(variants) @ inverse @ means.T - np.sum(means @ inverse * means, axis=1) / 2
        )
        score = np.logaddexp.reduce(evidence, axis=1)
        caught = np.mean(score[:n] > np.quantile(score[n:], 0.99))
        right = np.mean(evidence[:n].argmax(axis=1) == (stats.rankdata(y) - 1) * 10 // n)
        rows.append([f"{variants / n:g}", f"{caught:.0%}", f"{right:.0%}"])
    header = [
        "Unlinked variants for each person at the site",
        "Participants recognised",
        "Their tenth of the trait guessed",
    ]
    publish("privacy.md", "membership", markdown(header, rows))


def mice(_, folder):
    """Half of the target is held out. An interval agrees if it and that half's estimate differ by chance alone."""
    rng, traits = np.random.default_rng(1), pd.read_csv(Path(folder) / "traits.csv")
    third = traits["Obesity.Date.StudyDay"].rank(method="first") * 3 // (len(traits) + 1)
    female = traits["GENDER"] == "F"
    splits = {
        "At random": (pd.Series(rng.integers(3, size=len(traits))), "GENDER"),
        "Early mice borrow from later ones": (third, "GENDER"),
        "Females borrow from males": ((1 + (third > 0)) * ~female, "Obesity.Date.StudyDay"),
    }
    rows = []
    for name, (site, covariate) in splits.items():
        found = []
        for trait in ("Biochem.HDL", "Biochem.ALP", "Biochem.LDL", "Biochem.Urea", "Obesity.EndNormalBW") * 4:
            model, ours = (
                fs.Quantile(f"{trait} ~ {covariate}"),
                traits[site == 0].sample(frac=1, random_state=rng),
            )
            parts = (ours[::2], ours[1::2], traits[site == 1], traits[site == 2])
            target, rest, *others = (fs.Table(part, genotypes=Path(folder) / "mice.bed") for part in parts)
            options = {"taus": (0.25, 0.5, 0.75), "workers": 1}
            fit = fs.genome.federate(model, target, dict(zip("AB", others, strict=True)), **options)
            held = fs.genome.fit_target(model, rest, **options).summary()
            for result in RESULTS:
                one = fit.summary(interval=result).merge(held, on=["variant", "tau"], suffixes=("", "_held"))
                gap = (one["estimate"] - one["estimate_held"]) / np.hypot(
                    one["std_error"], one["std_error_held"]
                )
                width, lead = (
                    one["std_error"] / one["target_std_error"],
                    one["variant"].isin(fit.hits()["variant"]),
                )
                found.append(
                    pd.DataFrame({"result": result, "agrees": gap.abs() < 1.96, "width": width, "lead": lead})
                )
        every = pd.concat(found)
        for words, chosen in (("All", every), ("Leads", every.query("lead"))):
            means = chosen.groupby("result").mean()
            rows.append(
                [name, words, *(f"{means.agrees[one]:.3f}, {means.width[one]:.2f}" for one in RESULTS)]
            )
    publish(PAGE, "mice", markdown(["Sites", "Variants", "Target only", "Partial pooling", "Lasso"], rows))


if __name__ == "__main__":
    os.environ["FEDSTAN_QUIET"] = "1"
    warnings.simplefilter("ignore", fs.FedstanWarning)
    parts = {"time": timing, "coverage": coverage, "null": null, "membership": membership, "mice": mice}
    if sys.argv[1:2] == ["write"]:
        write_sites(Path(sys.argv[2]), *map(int, sys.argv[3:]))
    elif sys.argv[1:2] and sys.argv[1] in parts:
        with tempfile.TemporaryDirectory() as scratch:
            parts[sys.argv[1]](Path(scratch), *sys.argv[2:])
    else:
        raise SystemExit(__doc__)
