"""Simulated sites that lack values, and completed copies of them."""

import numpy as np
import pandas as pd
from scipy.special import expit

import fedstan as fs

FAST = {"seed": 1, "sampler": "metropolis", "settings": fs.Settings(draws=200, tolerance=0.3)}
EXACT = fs.Disclosure(min_cell=1)
MEDIAN, SCORE = fs.Quantile("y ~ a + b + u"), fs.Rank("ill ~ a + b + u", scale="a")
TRUTH = pd.Series({"Intercept": 1.0, "a": 1.0, "b": 0.5, "u": -0.5})


def site(rng, n=600):
    rows = pd.DataFrame({"a": rng.normal(size=n), "u": rng.integers(0, 2, n), "c": rng.normal(size=n)})
    rows["b"] = 0.4 * rows["a"] + rng.normal(size=n)
    rows["y"] = 1 + rows[["a", "b", "u"]] @ TRUTH[1:] + rng.normal(size=n)
    return rows.assign(ill=(rows["y"] > 1) * 1, w=rng.uniform(1, 3, n), family=np.arange(n) // 3)


def lacking(rng, rows, column="b", by="y", slope=1.0):
    """About a third lack the column, more often at low values of another."""
    z = (rows[by] - rows[by].mean()) / rows[by].std()
    return rows.assign(**{column: rows[column].mask(rng.random(len(rows)) < expit(-0.9 - slope * z))})


def answer(broadcast, data, **options):
    """A source's own estimate and covariance, on the scale of the coefficients."""
    own = fs.respond(broadcast, data, site="source", **options).summary.quadratic()
    basis = np.array(broadcast.basis)
    return broadcast.centre - basis @ np.linalg.solve(
        own.curvature, own.score
    ), basis @ own.covariance @ basis.T


def like(broadcast, rng, n=600):
    """Rows that can answer a broadcast which an earlier release saved."""
    outcome, *columns = broadcast.coding.columns
    rows = pd.DataFrame(
        {
            one.name: rng.choice(one.levels, n) if one.levels else rng.normal(one.location, one.scale, n)
            for one in columns
        }
    )
    first = rows.select_dtypes(float).iloc[:, 0]
    z = (first - first.mean()) / first.std() + rng.normal(size=n)
    rows.insert(
        0, outcome.name, (z > 0) * 1 if outcome.scale is None else outcome.location + outcome.scale * z
    )
    return rows


def completed(rng, rows, m=5, column="b", using=("y", "a", "u"), original=True):
    """mice's long format, with draws from the posterior of a normal linear model."""
    gone, x = rows[column].isna().to_numpy(), np.column_stack([np.ones(len(rows)), rows[list(using)]])
    fit, (squares,), *_ = np.linalg.lstsq(x[~gone], rows[column][~gone])
    root, copies = np.linalg.cholesky(np.linalg.inv(x[~gone].T @ x[~gone])), [rows]
    for _ in range(m):
        spread = np.sqrt(squares / rng.chisquare((~gone).sum() - len(fit)))
        drawn = x @ (fit + spread * root @ rng.normal(size=len(fit))) + spread * rng.normal(size=len(rows))
        copies.append(rows.assign(**{column: rows[column].mask(gone, drawn)}))
    numbered = [one.assign(**{".imp": at, ".id": np.arange(len(rows))}) for at, one in enumerate(copies)]
    return pd.concat(numbered[not original :], ignore_index=True)
