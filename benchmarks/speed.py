"""Time each step beside its peers, on simulated data, and write the tables of docs/speed.md.

Run `.venv/bin/python benchmarks/speed.py` on an idle machine. It needs R with quantreg and conquer.
"""

import multiprocessing
import subprocess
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
from scipy.optimize import minimize
from scipy.special import expit

import fedstan as fs
from fedstan.exchange.messages import chart_of
from fedstan.models.rank.objective import Discordance
from fedstan.runtime.threads import thread_count
from fedstan.toolchain.locate import find_cmdstan

BIOBANK, TARGET = 255_060, 442
SPAWN = multiprocessing.get_context("spawn")


def simulate(kind, n, p=8, seed=0):
    """Normal predictors; a normal outcome, a binary one with 14% cases, or counts."""
    rng = np.random.default_rng([seed, n])
    x = rng.standard_normal((n, p))
    index = x @ np.resize([0.6, -0.6, 0.3, 0], p)
    y = {
        "quantile": lambda: index + rng.standard_normal(n),
        "rank": lambda: (rng.random(n) < expit(index - 2.2)).astype(float),
        "counts": lambda: rng.poisson(np.exp(index - 1)).astype(float),
    }[kind]()
    return pd.DataFrame({"y": y, **{f"x{j}": x[:, j] for j in range(p)}})


def model(kind, p=8):
    return (fs.Quantile if kind == "quantile" else fs.Rank)("y ~ " + " + ".join(f"x{j}" for j in range(p)))


def seconds(function, *arguments, **options):
    start = time.perf_counter()
    function(*arguments, **options)
    return time.perf_counter() - start


def median_time(run, repeats=5, warm_up=True):
    """`run` gets the repeat's number, to use as a seed."""
    if warm_up:
        run(0)
    return float(np.median([seconds(run, repeat) for repeat in range(1, repeats + 1)]))


def r_peer(peer, n, repeats=3):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table")
        simulate("quantile", n).to_numpy().tofile(path)
        command = ["Rscript", Path(__file__).with_name("peers.R"), peer, path, str(n), str(repeats)]
        return float(subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout)


def target_time(kind, n, p=8):
    data = simulate(kind, n, p)
    return median_time(lambda seed: fs.fit_target(model(kind, p), data, seed=seed))


def broadcasts(kind, count):
    """From different targets, since a source's work depends on how far off the target is."""
    return [
        fs.fit_target(model(kind), simulate(kind, TARGET, seed=s), seed=s).broadcast for s in range(count)
    ]


def source_times(kind, *sizes, repeats=5):
    """The sizes take turns on the same broadcasts, so that a slow spell of the machine falls on each."""
    frames, sent = [simulate(kind, n) for n in sizes], broadcasts(kind, repeats + 1)
    times = [[seconds(fs.respond, one, data, site="source") for data in frames] for one in sent]
    return np.median(times[1:], axis=0)


def source_memory(kind, n):
    """The peak growth of resident memory over the loaded frame, in design matrices. Run it in a new process."""
    (sent,), process = broadcasts(kind, 1), psutil.Process()
    fs.respond(sent, simulate(kind, 5000), site="source")
    data, done = simulate(kind, n), threading.Event()
    seen = [process.memory_info().rss]

    def watch():
        while not done.wait(0.001):
            seen.append(process.memory_info().rss)

    watcher = threading.Thread(target=watch)
    watcher.start()
    fs.respond(sent, data, site="source")
    done.set()
    watcher.join()
    return (max(seen) - seen[0]) / (8 * n * len(sent.coding.terms))


def refit(seed, x, y, chart):
    """One bootstrap refit, helped as far as is fair: from the estimate, in whitened coordinates."""
    rows = np.random.default_rng(seed).integers(len(y), size=len(y))
    objective, d = Discordance(x[rows], y[rows]), chart.dimension
    options = {"initial_simplex": np.vstack([np.zeros(d), np.eye(d)]), "xatol": 1e-3, "fatol": np.inf}
    return minimize(
        lambda z: objective.value(chart.coefficients(z)), np.zeros(d), method="Nelder-Mead", options=options
    ).x


def refits(seeds, *arguments):
    return [refit(seed, *arguments) for seed in seeds]


def bootstrap_time(kind, n):
    data, workers = simulate(kind, n), thread_count()
    arguments = (data.drop(columns="y").to_numpy(), data["y"].to_numpy())
    chart = chart_of(fs.fit_target(model(kind), data, seed=0, sampler="metropolis").broadcast)
    with ProcessPoolExecutor(workers, SPAWN) as pool:

        def run(count):
            parts = np.array_split(np.arange(count), workers)
            return [job.result() for job in [pool.submit(refits, part, *arguments, chart) for part in parts]]

        run(4 * workers)
        return median_time(lambda _: run(200), 3, warm_up=False)


def combination_times():
    sent = fs.fit_target(model("quantile", 19), simulate("quantile", 2000, 19), seed=0).broadcast
    replies = [
        fs.respond(sent, simulate("quantile", 2000, 19, seed=k + 1), site=f"site{k}") for k in range(50)
    ]

    def pool(repeat):
        """The last posterior is remembered, so each repeat has a prior of its own."""
        return fs.combine(sent, replies, borrow="partial", prior_scale=0.07 + repeat / 1000).summary()

    return median_time(lambda _: fs.combine(sent, replies)), median_time(pool)


def main():
    warnings.filterwarnings("ignore", category=fs.FedstanWarning)  # the small targets have few events
    column = np.random.default_rng(0).standard_normal(BIOBANK)
    sorts = "200 `numpy.argsort` calls", 200 * median_time(lambda _: np.argsort(column), 51)
    small = {kind: source_times(kind, BIOBANK)[0] for kind in ("quantile", "rank", "counts")}
    little = "Quantile target, 2,000 rows", target_time("quantile", 2000)
    medium = "Quantile target, 20,000 rows", target_time("quantile", 20_000)
    large = "Quantile target, 255,060 rows", target_time("quantile", BIOBANK)
    ranked = "Rank target, 20,000 rows, binary", target_time("rank", 20_000)
    counted = "Rank target, 20,000 rows, counts", target_time("counts", 20_000)
    lasso, pooling = combination_times()
    ker, nid, conquer = 'quantreg `fn`, `se="ker"`', 'quantreg `fn`, `se="nid"`', "conquer, bootstrap"
    table = [
        ("Quantile source, 255,060 rows", small["quantile"], ker, r_peer("ker", BIOBANK), "4 / 20"),
        ("Rank source, 255,060 rows, binary", small["rank"], *sorts, "1 / 4"),
        ("Rank source, 255,060 rows, counts", small["counts"], *sorts, "1 / 4"),
        (*little, nid, r_peer("nid", 2000), "none"),
        (*medium, conquer, r_peer("conquer", 20_000), "1 / 5"),
        (*medium, nid, r_peer("nid", 20_000), "none"),
        (*large, conquer, r_peer("conquer", BIOBANK), "4 / none"),
        (*large, nid, r_peer("nid", BIOBANK), "none / 1"),
        (*ranked, "200 Nelder-Mead refits", bootstrap_time("rank", 20_000), "10 / 50"),
        (*counted, "200 Nelder-Mead refits", bootstrap_time("counts", 20_000), "10 / 50"),
        ("Lasso, 50 sources, 20 terms", lasso, *little, "1 / 10"),
        ("Partial pooling, 50 sources, 20 terms", pooling, *little, "none"),
    ]
    rows = [
        [work, f"{ours:.3g} s", peer, f"{theirs:.3g} s", f"{theirs / ours:.1f}", goal]
        for work, ours, peer, theirs, goal in table
    ]
    header = ["Work", "fedstan", "Peer", "Peer's time", "Times as fast", "Floor / aim"]
    version = ".".join(map(str, find_cmdstan().version))
    publish("speed.md", "peers", f"{markdown(header, rows)}\n\nMeasured on {hardware()}, CmdStan {version}.")

    rows = []
    for label, kind in ("Quantile", "quantile"), ("Rank, binary", "rank"), ("Rank, counts", "counts"):
        biobank, large = source_times(kind, BIOBANK, 2_500_000, repeats=11)
        with ProcessPoolExecutor(1, SPAWN) as pool:
            memory = pool.submit(source_memory, kind, 2_500_000).result()
        rows.append(
            [
                label,
                f"{target_time(kind, 2000, 5):.2g} s",
                f"{large:.3g} s",
                f"{large / biobank:.1f}",
                f"{memory:.1f}",
            ]
        )
    header = [
        "Model",
        "Target, 2,000 rows, 5 predictors",
        "Source, 2.5 million rows",
        "Times that at 255,060",
        "Peak memory, in design matrices",
    ]
    publish("speed.md", "scaling", markdown(header, rows))


if __name__ == "__main__":
    main()
