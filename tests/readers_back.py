"""Ways to read planted people back from a site's files. Each plants them, gets the files, and says if it could.

They use only the public interface, so they also run against an earlier release.
"""

import json

import numpy as np
import pandas as pd

import fedstan as fs

MARKERS = ["a", "b", "c"]  # standard normal, but far out in the planted people
FAST = {"seed": 1, "sampler": "metropolis", "settings": fs.Settings(draws=200, tolerance=0.3)}


def cohort(rng, planted=0):
    n = int(rng.integers(300, 600))
    rows = pd.DataFrame(rng.normal(size=(n, 4)), columns=[*MARKERS, "noise"])
    rows.loc[: planted - 1, MARKERS] = rng.choice([-1, 1], 3) * rng.uniform(1.5, 2.5, 3)
    rows["u"] = (rng.random(n) < rng.uniform(0.4, 0.6)).astype(int)
    rows["v"] = (rng.random(n) < rng.uniform(0.4, 0.6)).astype(int)
    return rows.assign(y=rows[MARKERS].sum(axis=1) + rng.normal(size=n), planted=rows.index < planted)


def files(rng, formulas, rows, rules):
    """Each model's broadcast and message, from the site as the target or as a source. Nothing, if it refuses."""
    models = {formula: fs.Quantile(formula) for formula in formulas}
    if rng.random() < 0.5:
        try:
            sent = fs.scan.fit_target(models, rows, disclosure=rules, workers=1, **FAST).broadcast
        except fs.FedstanError:
            return []
        return [(one.broadcast, one.broadcast) for one in sent.models]
    return replies(rng, formulas, rows, rules)


def replies(rng, formulas, rows, rules):
    other = pd.DataFrame({name: rng.normal(size=300) for name in rows})
    sent = fs.scan.fit_target({one: fs.Quantile(one) for one in formulas}, other, workers=1, **FAST).broadcast
    answers = fs.scan.respond(sent, rows, site="source", disclosure=rules, workers=1).models
    return [(a.broadcast, b.reply) for a, b in zip(sent.models, answers, strict=True) if b.reply.summary]


def moments(broadcast, message):
    """The means of the terms' products, from the information."""
    back, terms = np.linalg.inv(broadcast.basis), broadcast.coding.terms
    gram = back.T @ np.array(message.summary.information) @ back
    return pd.DataFrame(gram / gram[0, 0], terms, terms)


def near(found, rows, within):
    return bool(np.abs(found[MARKERS] / found["Intercept"] - rows.loc[0, MARKERS]).max() < within)


def by_a_combination(rng, planted, rules):
    """No column is rare, but a random combination of three is zero in everyone else."""
    rows, weights = cohort(rng, planted), rng.uniform(0.5, 2, 2)
    jitter = rng.choice([0, 1e-3]) * rng.normal(size=len(rows))
    rows["w"] = rows[["u", "noise"]] @ weights + rows["planted"] + jitter
    return any(
        near(moments(*pair)[["w", "u", "noise"]] @ [1, *-weights], rows, 0.75)
        for pair in files(rng, ["y ~ a + b + c + u + noise + w"], rows, rules)
    )


def by_an_offset(rng, planted, rules):
    rows = cohort(rng, planted).assign(flag=lambda d: d["planted"] * 100.0 + d["noise"])
    for _, reply in replies(rng, ["y ~ b + offset(ifelse(flag > 50, 1000000 * abs(a), 0))"], rows, rules):
        if (loss := reply.summary.performance) is not None:
            return abs(2 * loss.value * len(rows) / planted / 1e6 - abs(rows.loc[0, "a"])) < 0.25
    return False


def by_subtracting_two_models(rng, planted, rules):
    rows = cohort(rng, planted)
    rows["z"] = (rows["y"] + rows["noise"]).mask(rows["planted"])
    pairs = files(rng, ["y ~ a + b + c", "z ~ a + b + c"], rows, rules)
    if len(pairs) < 2:
        return False
    whole, fewer = (moments(*pair)["Intercept"] for pair in pairs)
    return near(len(rows) * whole - (len(rows) - planted) * fewer, rows, 0.01)


def by_the_counts_of_two_models(rng, planted, rules):
    """Rounded counts can differ by a step, which is never a small number."""
    rows = cohort(rng, planted)
    rows["z"] = rows["y"].mask(rows["planted"])
    used = [message.summary.rows.used for _, message in files(rng, ["y ~ a", "z ~ a"], rows, rules)]
    return len(used) == 2 and used[0] - used[1] == planted


def by_the_counts_of_one(rng, planted, rules):
    """They alone lack a value, or they alone lack two."""
    rows = cohort(rng, planted)
    rows.loc[rows["planted"], "a"] = np.nan
    if rng.random() < 0.5:
        rows.loc[100:139, "a"] = rows.loc[200:239, "b"] = rows.loc[rows["planted"], "b"] = np.nan
    for _, message in files(rng, ["y ~ a + b"], rows, rules):
        counts = message.summary.rows
        gone, each = counts.read - counts.used, list(counts.dropped.values())
        return planted in (gone, *each, sum(each) - gone)
    return False


def by_a_far_outcome(rng, planted, rules):
    """The mean loss, or the mean in Table 1, is then nearly theirs alone."""
    rows, value = cohort(rng, planted), rng.uniform(1e5, 1e6)
    rows.loc[rows["planted"], "y"] = value
    for _, message in files(rng, ["y ~ a + u"], rows, rules):
        summary = message.model_dump()["summary"]
        means = [2 * (summary.get("performance") or {}).get("value", 0)]
        means.append(summary.get("characteristics", {}).get("y", {}).get("mean", 0))
        return any(mean * len(rows) / planted > value / 10 for mean in means)
    return False


def by_the_constants(rng, planted, rules):
    """A knot is the middle person's value, and a centre is an exact sum."""
    rows = cohort(rng, planted)
    rows = rows[: len(rows) // 2 * 2 - 1]
    formula = "y ~ ns(noise, df=2, boundary=[-5, 5]) + scale(a) + poly(b, 2)"
    coding = fs.fit_target(fs.Quantile(formula), rows, disclosure=rules, **FAST).broadcast.coding
    stated = [coding.splines[0].knots[0], coding.scalings[0].center, coding.polynomials[0].centers[0]]
    return bool(
        np.isclose(stated, [rows["noise"].median(), *rows[["a", "b"]].mean()], rtol=0, atol=1e-9).any()
    )


def by_a_warning(rng, planted, rules):
    """Only the planted people hold a code for missing, in a column that a threshold keeps harmless."""
    rows = cohort(rng, planted)
    rows.loc[rows["planted"], "noise"] = 999
    pairs = files(rng, ["y ~ a + pmin(noise, 1)"], rows, rules)
    return any("codes for missing" in json.dumps(message.warnings) for _, message in pairs)


def by_the_weights(rng, planted, rules):
    """They alone lack a value. The weights make up for them, so the moments move their way from the complete rows'."""
    rows = cohort(rng, planted)
    rows["noise"] = rows["noise"].mask(rows["planted"])
    sent = fs.fit_target(fs.Quantile("y ~ a + b + c + noise"), cohort(rng), **FAST).broadcast
    dropped, weighted = (
        moments(sent, fs.respond(sent, fs.Table(rows, incomplete=how), site="source", disclosure=rules))
        for how in ("drop", "weight")
    )
    moves = (weighted - dropped).loc[MARKERS, "Intercept"]
    return bool((moves * rows.loc[0, MARKERS] > 0).all())


def by_their_copies(rng, planted, rules):
    """They are a group in the last completed copy alone, and too few, though all the copies hold many of their rows."""
    rows = cohort(rng, planted).assign(flag=0.0)
    rows.loc[100:159, "flag"] = 1
    copies = [rows.assign(u=rows["u"].mask(rows["flag"] == 1, 1).mask(rows["planted"], 0)) for _ in range(3)]
    copies[-1] = copies[-1].assign(flag=rows["flag"].mask(rows["planted"], 1))
    for at in range(2):  # many have flag = 1 and u = 0 in the others
        copies[at].loc[100:129, "u"] = 0
    long = pd.concat([one.assign(copy=at + 1) for at, one in enumerate(copies)])
    sent = fs.fit_target(fs.Quantile("y ~ a + u * flag"), copies[0], **FAST).broadcast
    try:
        return bool(
            fs.respond(sent, fs.Table(long, imputed_by="copy"), site="source", disclosure=rules).summary
        )
    except fs.FedstanError:
        return False


def by_saying_that_values_were_imputed(rng, planted, rules):
    """They alone lack a value, so a file that tells of imputation tells of them."""
    rows = cohort(rng, planted)
    copies = [rows.assign(copy=at, noise=rows["noise"].mask(rows["planted"], at / 4)) for at in (1, 2, 3)]
    sent = fs.fit_target(fs.Quantile("y ~ a + noise"), cohort(rng), **FAST).broadcast
    reply = fs.respond(sent, fs.Table(pd.concat(copies), imputed_by="copy"), site="source", disclosure=rules)
    return bool({"copies", "drawn"} & {key for key, value in reply.model_dump()["summary"].items() if value})


def by_the_fits_without_a_column(rng, planted, rules):
    """Where a column is idle, the link between the fits with and without it is a smooth sum over the target's rows.

    Someone who knows the other rows tries candidates for the planted people's value, and looks for an exact match.
    """
    rows, model = cohort(rng, planted), fs.Quantile("y ~ a + b + noise", optional=["noise"])
    sent = fs.fit_target(model, rows, disclosure=rules, **FAST).broadcast.smaller[0]

    def matches(value):
        guess = rows.assign(a=rows["a"].mask(rows["planted"], value))
        exact = fs.fit_target(model, guess, disclosure=fs.Disclosure(min_cell=1), **FAST).broadcast.smaller[0]
        return np.allclose(exact.link, sent.link, rtol=0, atol=1e-6)

    return matches(rows.loc[0, "a"]) and not matches(0.0)
