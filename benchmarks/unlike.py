"""Simulate sources that are unlike the target, and write those tables of docs/validation.md.

Run `.venv/bin/python benchmarks/unlike.py`, or name parts: `spread kinds times lending`. Run
`times` on an idle machine.
"""

import sys
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
from designs import SHIFT_SIZE, SLOPE_ERROR, Q
from pages import hardware, markdown, publish
from real import SEED, in_parallel
from scipy.special import expit
from speed import seconds

import fedstan as fs

SOURCES, SPREADS, REPLICATIONS = (1, 3, 8, 30), (0, 0.5, 1, 2, 4), 150


def judged(table, own, truth):
    widths = table.eval("conf_high - conf_low") / own.eval("conf_high - conf_low")
    table = table.loc[truth.index]
    return pd.DataFrame(
        {"covers": truth.between(table["conf_low"], table["conf_high"]), "width": widths[truth.index]}
    )


def replicate_spread(spread, replication):
    """Every site, the target too, has its own normal draw of each coefficient."""
    rng = np.random.default_rng([SEED, round(10 * spread), replication])
    centre = np.array([Q.intercept, *Q.slopes])
    truths = centre + spread * SLOPE_ERROR * rng.standard_normal((1 + max(SOURCES), len(centre)))
    target, *sources = (
        replace(Q, intercept=own[0], slopes=tuple(own[1:])).draw(rng, SHIFT_SIZE) for own in truths
    )
    with warnings.catch_warnings(action="ignore", category=fs.FedstanWarning):
        alone = fs.fit_target(fs.Quantile("y ~ ."), target, seed=replication, sampler="metropolis")
        replies = [fs.respond(alone.broadcast, rows, site=f"source {k}") for k, rows in enumerate(sources)]
        own, truth = alone.summary(), pd.Series(truths[0], alone.params.index)
        return pd.concat(
            judged(fs.combine(alone, replies[:count], borrow=borrow).summary(), own, truth).assign(
                sources=count, borrow=borrow
            )
            for count in SOURCES
            for borrow in ("partial", "adaptive")
        )


def spread():
    rows = []
    for size in SPREADS:
        found = pd.concat(in_parallel(replicate_spread, [(size, r) for r in range(REPLICATIONS)]))
        by = found.groupby(["borrow", "sources"]).mean()
        wald = by.loc["adaptive", "covers"]
        cells = ("{covers:.3f}, {width:.2f}".format(**by.loc["partial", count]) for count in SOURCES)
        rows.append([size, *cells, f"{wald.min():.2f} to {wald.max():.2f}"])
        print(*rows[-1], file=sys.stderr)
    header = ["Spread, in SE", "1 source", *map(str, SOURCES[1:]), "Wald coverage"]
    publish("validation.md", "spread", markdown(header, rows))


# The other kinds' distance in each slope, in target standard errors, and how many other kinds there are.
KINDS = ((0, 1), (1.5, 1), (3, 1), (6, 1), (3, 2), (6, 2))
KIND_ROWS, OWN_ROWS, OTHER_ROWS, WITHIN = 450, (600, 1500, 3000), (3000, 3000, 6000, 6000), 0.4


def replicate_kinds(replication):
    """The target, three sources of its kind, and four larger ones of one or two other kinds."""
    rng, error = np.random.default_rng([SEED, replication]), np.sqrt(np.pi / 2 / KIND_ROWS)
    centre = np.array([*Q.slopes, 0.0])
    signs = rng.choice([-1, 1], len(centre))

    def drawn(size, shift=0.0):
        slopes = centre + error * (shift + WITHIN * rng.standard_normal(len(centre)))
        return slopes, replace(Q, slopes=tuple(slopes)).draw(rng, size)

    def judged_with(replies):
        fit = fs.combine(alone, replies, borrow="partial")
        return fit, judged(fit.summary(), alone.summary(), pd.Series(truth, alone.params.index[1:])).mean()

    with warnings.catch_warnings(action="ignore", category=fs.FedstanWarning):
        (truth, rows), model = drawn(KIND_ROWS), fs.Quantile("y ~ .", site_specific=["Intercept"])
        alone = fs.fit_target(model, rows, seed=replication, sampler="metropolis")
        own = [fs.respond(alone.broadcast, drawn(n)[1], site=f"own {k}") for k, n in enumerate(OWN_ROWS)]
        told, found = judged_with(own)[1], {}
        for apart, others in KINDS:
            # A third kind lies as far off on the other side.
            rest = [
                fs.respond(
                    alone.broadcast, drawn(n, apart * signs * (-1) ** (k % others))[1], site=f"other {k}"
                )
                for k, n in enumerate(OTHER_ROWS)
            ]
            fit, partial = judged_with(own + rest)
            named = fit.sites["same_kind"].to_numpy() >= 0.5
            right = np.mean(named == [*[True] * len(own), *[apart == 0] * len(rest)])
            found[apart, others] = [*partial, *told, right]
    return pd.DataFrame(found).T


def kinds():
    found = pd.concat(in_parallel(replicate_kinds, [(r,) for r in range(100)])).groupby(level=[0, 1]).mean()
    rows = []
    for apart, others in KINDS:
        *pairs, right = found.loc[apart, others]
        cells = [f"{covers:.3f}, {width:.2f}" for covers, width in np.reshape(pairs, (2, 2))]
        rows.append([1 + others * (apart > 0), apart, *cells, f"{right:.0%}"])
    header = [
        "Kinds",
        "Apart, in SE",
        "Partial",
        "Partial, the target's four sites only",
        "Sources placed rightly",
    ]
    publish("validation.md", "kinds", markdown(header, rows))


def pooling_time(sources, terms, seed):
    """Of combining and of the summary. Every second source is of another kind."""
    rng, designs = (
        np.random.default_rng(seed),
        [replace(Q, slopes=(one,) * (terms - 1)) for one in (0.5, 0.7)],
    )
    alone = fs.fit_target(fs.Quantile("y ~ ."), designs[0].draw(rng, 1000), seed=seed, sampler="metropolis")
    replies = [
        fs.respond(alone.broadcast, designs[k % 2].draw(rng, 2000), site=f"source {k}")
        for k in range(sources)
    ]
    return seconds(lambda: fs.combine(alone, replies, borrow="partial").summary())


def times():
    rows = [
        [sources, *(f"{np.median([pooling_time(sources, p, r) for r in range(5)]):.2f} s" for p in (5, 20))]
        for sources in (3, 10, 50)
    ]
    table = markdown(["Sources", "5 terms", "20 terms"], rows)
    publish("validation.md", "pooling-times", f"{table}\n\nOn {hardware()}.")


TRUTH = pd.Series({"x": 1.0, "w": -0.5, "group[T.b]": 0.5, "group[T.c]": -0.4, "flag": 0.6})


def site(rng, rank, groups="abc", flags=(0, 1), confounding=0.0):
    """600 rows. `own` moves with `x`, and its effect on the outcome is `confounding`."""
    n = 600
    own = rng.standard_normal(n)
    rows = pd.DataFrame(
        {"x": 0.6 * own + 0.8 * rng.standard_normal(n), "w": rng.standard_normal(n), "own": own}
    )
    rows = rows.assign(group=rng.choice(list(groups), n), flag=rng.choice(flags, n))
    columns = [rows["x"], rows["w"], rows["group"] == "b", rows["group"] == "c", rows["flag"]]
    index = np.column_stack(columns) @ TRUTH + confounding * own
    return rows.assign(y=rng.random(n) < expit(index) if rank else index + rng.standard_normal(n))


def absent_levels(rng, rank):
    lacking = [{"groups": "ab"}, {"groups": "bc"}, {"groups": "ac", "flags": [1]}, {"groups": "b"}]
    return [site(rng, rank, **options) for options in [{}, *lacking]]


def own_confounders(rng, rank):
    return [
        fs.Table(site(rng, rank, confounding=size), adjust_for=["own"]) for size in (0.8, -0.8, 0.4, 1.2, 0)
    ]


def replicate_lending(draw, rank, replication):
    target, *sources = draw(np.random.default_rng([SEED, rank, replication]), rank)
    formula = "y ~ x + w + group + flag"
    model, truth = (fs.Rank(formula, scale="x"), TRUTH.drop("x")) if rank else (fs.Quantile(formula), TRUTH)
    with warnings.catch_warnings(action="ignore", category=fs.FedstanWarning):
        alone = fs.fit_target(model, target, seed=replication, sampler="metropolis")
        replies = [fs.respond(alone.broadcast, rows, site=f"source {k}") for k, rows in enumerate(sources)]
        fits = {"target": alone} | {
            way: fs.combine(alone, replies, borrow=way) for way in ("adaptive", "partial")
        }
    return pd.concat({name: judged(fit.summary(), alone.summary(), truth) for name, fit in fits.items()})


def lending():
    rows = []
    for draw in absent_levels, own_confounders:
        for rank in False, True:
            found = pd.concat(in_parallel(replicate_lending, [(draw, rank, r) for r in range(200)]))
            by = found.groupby(level=[0, 1]).agg({"covers": "mean", "width": "median"})
            cells = [
                f"{part['covers'].mean():.3f} ({part['covers'].min():.3f}), {part['width'].mean():.2f}"
                for part in (by.loc[name] for name in ("target", "adaptive", "partial"))
            ]
            rows.append([draw.__name__.replace("_", " ").capitalize(), "rank" if rank else "median", *cells])
            print(*rows[-1], file=sys.stderr)
    publish("validation.md", "lending", markdown(["Design", "Model", "Target only", "Wald", "Partial"], rows))


PARTS = {part.__name__: part for part in (spread, kinds, times, lending)}

if __name__ == "__main__":
    if not set(sys.argv[1:]) <= set(PARTS):
        raise SystemExit(f"The parts are {', '.join(PARTS)}.")
    for name in sys.argv[1:] or PARTS:
        PARTS[name]()
