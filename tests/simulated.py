"""Simulated data with known truth, and a way to ask real R, for the statistical tests."""

import json
import subprocess

import numpy as np
import pandas as pd
from scipy.special import expit

import fedstan as fs

QUANTILE = fs.Quantile("y ~ a + b + c")
RANK = fs.Rank("y ~ a + b + c", scale="unit")
SLOPES = np.array([1.0, -0.5, 0.5])
TRUTH = {QUANTILE: np.array([2.0, *SLOPES]), RANK: SLOPES / np.linalg.norm(SLOPES)}
both_models = {"argnames": "model", "argvalues": [QUANTILE, RANK], "ids": ["quantile", "rank"]}


def absolute(theta, x, y):
    return np.abs(y - x @ theta) / 2


def site(model, rng, n, slopes=SLOPES, intercept=2.0):
    x = rng.normal(size=(n, 3))
    if isinstance(model, fs.Rank):
        y = (rng.random(n) < expit(x @ slopes - 0.5)).astype(int)
    else:
        y = intercept + x @ slopes + rng.normal(size=n)
    return pd.DataFrame(x, columns=["a", "b", "c"]).assign(y=y)


def study(model, seed=0, n=500):
    """A target, two sources like it, and one that is clearly not."""
    rng = np.random.default_rng(seed)
    sources = {"like": site(model, rng, n), "large": site(model, rng, 4 * n)}
    return site(model, rng, n), {**sources, "unlike": site(model, rng, 2 * n, slopes=[0.5, 1.0, 0.5])}


def ask_r(code, **values):
    """The value of R code, which sees `values` under their names. Frames arrive as data frames."""
    given = {
        k: v.to_dict("list") if isinstance(v, pd.DataFrame) else np.asarray(v).tolist()
        for k, v in values.items()
    }
    script = f"""
        given <- lapply(jsonlite::fromJSON(file("stdin")), function(v) if (is.list(v)) as.data.frame(v) else v)
        cat(jsonlite::toJSON(with(given, {{ {code} }}), digits = NA))
    """
    done = subprocess.run(["Rscript", "-e", script], input=json.dumps(given), capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


RATES = SLOPES * 0.7


def incidence(rows, time, share=0.6):
    """The true chance of cause 1 by a time, in Fine and Gray's model."""
    return 1 - (1 - share * -np.expm1(-time)) ** np.exp(rows[["a", "b", "c"]].to_numpy() @ RATES)


def followed(rng, n, *, share=0.6, late=False):
    """Cause 1 has that `share` of the events at a score of zero. If `late`, people must last until their entry."""
    rows = pd.DataFrame(rng.normal(size=(6 * n, 3)), columns=["a", "b", "c"])
    chance, ratio = rng.random(6 * n), np.exp(rows.to_numpy() @ RATES)
    first = chance < incidence(rows, np.inf, share)
    base = np.minimum((1 - (1 - chance) ** (1 / ratio)) / share, 1 - 1e-12)
    time = np.where(first, -np.log1p(-base), rng.exponential(size=6 * n) / np.exp(rows["b"]))
    entry = rng.uniform(0, 1, 6 * n) * (rng.random(6 * n) < 0.7) * late
    leaving = entry + rng.uniform(0.2, 3, 6 * n)
    rows = rows.assign(entry=entry, time=np.minimum(time, leaving), status=(2 - first) * (time <= leaving))
    return rows[time > entry].head(n).reset_index(drop=True)
