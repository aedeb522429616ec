"""A source's whole command beside plink2's, on simulated files."""

import compileall
import os
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
from pages import hardware, markdown
from simulated_genotypes import draw, packed, write_lists

import fedstan as fs

COVARIATES = ["age", "sex", *(f"pc{at}" for at in range(1, 11))]
FEDSTAN = [sys.executable, "-m", "fedstan", "genome"]
DISTINCT = 256  # variants that are drawn; the others are those with the people rotated


def write_traits(path, n):
    rng = np.random.default_rng(n)
    frame = pd.DataFrame(rng.normal(size=(n, len(COVARIATES))), columns=COVARIATES)
    frame["sex"] = rng.integers(0, 2, n)
    frame["y"] = 0.3 * frame.age + frame.sex + np.exp(0.5 * rng.normal(size=n))
    ids = [f"p{at}" for at in range(n)]
    frame = pd.concat([pd.DataFrame({"FID": ids, "IID": ids}), frame.round(5)], axis=1)
    frame.assign(family=np.arange(n) // 2).to_csv(path, sep="\t", index=False)
    return path


def write_genotypes(prefix, n, variants, missing):
    """Frequencies run from 0.01 to 0.5, evenly on the log scale."""
    rng = np.random.default_rng(variants)
    counts = draw(rng, np.geomspace(0.01, 0.5, DISTINCT), n)
    for row in counts:
        row[rng.integers(0, n, round(missing * n))] = -1
    rows = packed(counts)
    write_lists(prefix, variants, n)
    with prefix.with_suffix(".bed").open("wb") as file:
        file.write(b"\x6c\x1b\x01")
        for start in range(0, variants, DISTINCT):
            file.write(np.roll(rows[: variants - start], start // DISTINCT * 7, axis=1).data)
        os.fsync(file.fileno())
    return prefix.with_suffix(".bed")


def run(*command, watched=False):
    """The seconds that it takes; and if `watched`, the peak of all its processes' resident memory, in GB."""
    started, peak = time.perf_counter(), 0
    environment = os.environ | {"FEDSTAN_QUIET": "1"}
    process = psutil.Popen(list(map(str, command)), stdout=subprocess.DEVNULL, env=environment)
    while watched and process.poll() is None:
        with suppress(psutil.Error):
            peak = max(peak, sum(one.memory_info().rss for one in [process, *process.children(True)]))
        time.sleep(0.05)
    if process.wait():
        raise SystemExit(f"This failed: {command}")
    return time.perf_counter() - started, peak / 1e9


def broadcast(work):
    """From a small target. This also compiles the kernels, as the first run on a machine does."""
    formula, sent = f"y ~ {' + '.join(COVARIATES)}", work / "broadcast.json"
    data = [write_traits(work / "target.tsv", 4000), "--genotypes", write_genotypes(work / "t", 4000, 100, 0)]
    run(
        *FEDSTAN,
        "target",
        *data,
        "--formula",
        formula,
        "--site",
        "T",
        "--out",
        sent,
        "--fit",
        work / "t.parquet",
    )
    return sent


def respond(sent, traits, genotypes, *options, watched=False):
    reply = sent.with_name("reply.parquet")
    reply.unlink(missing_ok=True)
    data = [traits, "--genotypes", genotypes, *options]
    return run(*FEDSTAN, "respond", sent, *data, "--site", "S", "--out", reply, watched=watched)


def plink2(traits, genotypes):
    data = ["--bfile", genotypes.with_suffix(""), "--pheno", traits, "--pheno-name", "y", "--covar", traits]
    options = ["--glm", "hide-covar", "--threads", len(os.sched_getaffinity(0))]
    return run("plink2", *data, "--covar-name", *COVARIATES, *options, "--out", traits.with_name("linear"))[0]


def tables():
    compileall.compile_dir(Path(fs.__file__).parent, quiet=1)  # as pip does on installing
    beside, scaling = [], []
    with tempfile.TemporaryDirectory() as folder:
        work = Path(folder)
        sent, traits = broadcast(work), write_traits(work / "traits.tsv", 100_000)
        for label, variants, missing in (
            ("1% of calls missing", 2000, 0.01),  # which slows plink2 so much that more would take too long
            ("No missing call", 10_000, 0),
            ("No missing call", 100_000, 0),
        ):
            genotypes = write_genotypes(work / "s", 100_000, variants, missing)
            ours, theirs = respond(sent, traits, genotypes)[0], plink2(traits, genotypes)
            beside.append(
                [label, f"{variants:,}", f"{ours:.1f} s", f"{theirs:.1f} s", f"{theirs / ours:.1f}"]
            )
        ours = respond(sent, traits, genotypes, "--cluster-by", "family")[0]
        beside.append(["The same, everyone in a cluster of two", f"{variants:,}", f"{ours:.1f} s", "", ""])
        for n, sizes in (50_000, (20_000, 200_000)), (500_000, (2000, 20_000)):
            traits = write_traits(work / "traits.tsv", n)
            for variants in sizes:
                genotypes = write_genotypes(work / "s", n, variants, 0.01)
                took, memory = respond(sent, traits, genotypes, watched=True)
                scaling.append([f"{n:,}", f"{variants:,}", f"{took:.1f} s", f"{memory:.2f} GB"])
    version = subprocess.run(
        ["plink2", "--version"], capture_output=True, text=True, check=True
    ).stdout.strip()
    header = ["100,000 people", "Variants", "fedstan, nine taus", "plink2, one linear model", "Times as fast"]
    return "\n\n".join(
        [
            markdown(header, beside),
            markdown(["People", "Variants", "Time", "Peak memory, all processes"], scaling),
            f"On {hardware()}, with {version}.",
        ]
    )
