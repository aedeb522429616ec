"""Time fedstan beside what a user would run instead, on simulated data, and write the tables of docs/speed.md.

Run `.venv/bin/python benchmarks/speed.py [TABLE ...]` on an idle machine. The tables are shell, peers, designs,
scan and scaling. It needs R with data.table, quantreg and conquer.
"""

import compileall
import multiprocessing
import os
import subprocess
import sys
import tempfile
import threading
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
from pages import hardware, markdown, publish
from scipy.special import expit

import fedstan as fs
from fedstan.toolchain.locate import find_cmdstan

BIOBANK, TARGET = 255_060, 442
SPAWN = multiprocessing.get_context("spawn")
QUANTREG = 'quantreg, `se="ker"`'
IN_R = (
    "d <- data.table::fread(commandArgs(TRUE)); "
    "summary(quantreg::rq(y ~ ., data = d, method = 'fn'), se = 'ker')"
)


def simulate(kind, n, p=8, seed=0):
    """Normal predictors; a normal outcome, a binary one with 14% cases, counts up to 4, or half-censored times."""
    rng = np.random.default_rng([seed, n])
    x = rng.standard_normal((n, p))
    index = x @ np.resize([0.6, -0.6, 0.3, 0], p) * np.sqrt(8 / max(p, 8))
    y = {
        "quantile": lambda: index + rng.standard_normal(n),
        "rank": lambda: (rng.random(n) < expit(index - 2.2)).astype(float),
        "counts": lambda: np.minimum(rng.poisson(np.exp(index - 1)), 4.0),
        "censored": lambda: rng.exponential(np.exp(-index)),
    }[kind]()
    data = pd.DataFrame({"y": y, **{f"x{j}": x[:, j] for j in range(p)}})
    if kind == "censored":
        end = rng.exponential(size=n)
        return data.assign(y=np.ceil(1000 * np.minimum(y, end)), event=y <= end)
    return data


def model(kind, p=8):
    outcome = "Surv(y, event)" if kind == "censored" else "y"
    return (fs.Quantile if kind == "quantile" else fs.Rank)(
        f"{outcome} ~ " + " + ".join(f"x{j}" for j in range(p))
    )


def seconds(function, *arguments, **options):
    start = time.perf_counter()
    function(*arguments, **options)
    return time.perf_counter() - start


def in_turn(*runs, repeats=5):
    """Median times after a first run. They take turns, so that a slow spell of the machine falls on each."""
    return np.median([[seconds(run, repeat) for run in runs] for repeat in range(repeats + 1)][1:], axis=0)


def process(*command, cwd=None, **variables):
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    subprocess.run(command, check=True, cwd=cwd, env={**os.environ, **variables}, **quiet)


def r_peer(peer, data, repeats=3):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table")
        data.to_numpy().tofile(path)
        command = [
            "Rscript",
            Path(__file__).with_name("peers.R"),
            peer,
            path,
            *map(str, (*data.shape, repeats)),
        ]
        return float(subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout)


def target_time(kind, n, p=8):
    data = simulate(kind, n, p)
    return in_turn(lambda seed: fs.fit_target(model(kind, p), data, seed=seed))[0]


def broadcast(kind, p=8):
    return fs.fit_target(model(kind, p), simulate(kind, TARGET if p <= 8 else 4000, p), seed=0).broadcast


def answering(kind, data, p=8):
    sent = broadcast(kind, p)
    return lambda _: fs.respond(sent, data, site="source")


def beside(rows):
    cells = [
        [work, f"{ours:.3g} s", peer, f"{theirs:.3g} s", f"{theirs / ours:.1f}"]
        for work, ours, peer, theirs in rows
    ]
    return markdown(["Work", "fedstan", "Instead", "Its time", "Times as fast"], cells)


def shell():
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for kind in "quantile", "rank":
            simulate(kind, BIOBANK).to_csv(folder / f"{kind}.csv", index=False)
            broadcast(kind).save(folder / f"{kind}.json")

        def respond(kind, cache):
            command = Path(sys.executable).with_name("fedstan"), "respond", f"{kind}.json", f"{kind}.csv"
            return lambda repeat: process(
                *command,
                "--site",
                "source",
                "--out",
                f"{kind}-{cache(repeat)}-{repeat}.json",
                cwd=folder,
                FEDSTAN_CACHE=str(folder / cache(repeat)),
            )

        *ours, theirs = in_turn(
            respond("quantile", lambda _: "kept"),
            respond("rank", lambda repeat: f"empty{repeat}"),
            respond("rank", lambda _: "kept"),
            lambda _: process("Rscript", "-e", IN_R, folder / "quantile.csv"),
        )
    works = "Quantile", "Rank, first time on a machine", "Rank, after that"
    return beside(
        [(work, one, f"`fread` and {QUANTREG}", theirs) for work, one in zip(works, ours, strict=True)]
    )


def peers():
    rows = []
    for kind, peer, label in ("quantile", "ker", QUANTREG), ("rank", "glm", "logistic `glm`"):
        for n, p in (BIOBANK, 8), (100_000, 25), (100_000, 50):
            data = simulate(kind, n, p)
            work = f"{kind.capitalize()} source, {n:,} rows, {p} predictors"
            rows.append((work, in_turn(answering(kind, data, p))[0], label, r_peer(peer, data)))
    for kind, n, peer, label in (
        ("quantile", 2000, "nid", 'quantreg, `se="nid"`'),
        ("quantile", 20_000, "nid", 'quantreg, `se="nid"`'),
        ("quantile", 20_000, "conquer", "conquer, bootstrap"),
        ("rank", 20_000, "glm", "logistic `glm`"),
    ):
        work = f"{kind.capitalize()} target, {n:,} rows, 8 predictors"
        rows.append((work, target_time(kind, n), label, r_peer(peer, simulate(kind, n))))
    version = ".".join(map(str, find_cmdstan().version))
    return f"{beside(rows)}\n\nMeasured on {hardware()}, CmdStan {version}."


def designs():
    rng, rows = np.random.default_rng(0), []
    drawn = {"weight": rng.uniform(0.5, 3, BIOBANK), "family": rng.integers(BIOBANK // 3, size=BIOBANK)}
    for kind in "quantile", "rank":
        data = simulate(kind, BIOBANK).assign(**drawn)
        table = fs.Table(data, weights="weight", cluster_by="family")
        rows.append(
            (
                f"{kind.capitalize()}, weights and clusters",
                "neither",
                answering(kind, table),
                answering(kind, data),
            )
        )
    timed, counted = (answering(kind, simulate(kind, BIOBANK)) for kind in ("censored", "counts"))
    rows.append(("Rank, censored times", "counts", timed, counted))
    cells = []
    for work, other, *runs in rows:
        ours, plain = in_turn(*runs, repeats=11)
        cells.append([work, f"{ours:.3g} s", other, f"{plain:.3g} s", f"{ours / plain:.1f}"])
    return markdown(["Source of 255,060 rows", "Time", "Against", "Its time", "Times as long"], cells)


def scan():
    data, rng = simulate("quantile", 2000), np.random.default_rng(0)
    outcomes = pd.DataFrame({f"y{k}": data["y"] + rng.standard_normal(len(data)) for k in range(100)})
    data = pd.concat([outcomes, data.drop(columns="y")], axis=1)
    models, theirs = fs.scan.over_outcomes(model("quantile"), list(outcomes)), r_peer("scan", data)
    rows = []
    for sampler in "stan", "metropolis":
        (ours,) = in_turn(
            lambda seed, s=sampler: fs.scan.fit_target(models, data, seed=seed, sampler=s), repeats=3
        )
        rows.append((f"100 outcomes, in {sampler.capitalize()}", ours, 'quantreg, `se="nid"`', theirs))
    return beside(rows)


def source_memory(kind, n, p):
    """The time, and the peak growth of resident memory over the loaded frame in design matrices. For a new process."""
    sent, own = broadcast(kind, p), psutil.Process()
    fs.respond(sent, simulate(kind, 5000, p), site="source")
    data, done = simulate(kind, n, p), threading.Event()
    seen = [own.memory_info().rss]

    def watch():
        while not done.wait(0.002):
            seen.append(own.memory_info().rss)

    watcher = threading.Thread(target=watch)
    watcher.start()
    took = seconds(fs.respond, sent, data, site="source")
    done.set()
    watcher.join()
    return took, (max(seen) - seen[0]) / (8 * n * len(sent.coding.terms))


def scaling():
    rows = []
    for kind, label, n, p in (
        ("quantile", "Quantile", BIOBANK, 8),
        ("quantile", "Quantile", 100_000, 50),
        ("rank", "Rank, binary", BIOBANK, 8),
        ("rank", "Rank, binary", 100_000, 50),
        ("censored", "Rank, censored", BIOBANK, 8),
    ):
        cells = []
        for size in n, 10 * n:
            with ProcessPoolExecutor(1, SPAWN) as pool:
                took, memory = pool.submit(source_memory, kind, size, p).result()
            cells += [f"{took:.2g} s", f"{memory:.1f}"]
        rows.append([f"{label}, {n:,} rows, {p} predictors", *cells])
    return markdown(["Source", "Time", "Memory", "Time with ten times the rows", "Memory then"], rows)


TABLES = {table.__name__: table for table in (shell, peers, designs, scan, scaling)}

if __name__ == "__main__":
    warnings.filterwarnings("ignore", category=fs.FedstanWarning)  # the small targets have few events
    compileall.compile_dir(Path(fs.__file__).parent, quiet=1)  # as pip does on installing
    for name in sys.argv[1:] or TABLES:
        publish("speed.md", name, TABLES[name]())
