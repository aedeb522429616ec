"""Simulated studies whose coefficients and risks are known: a target of 400 and three sources of 1,500."""

from unittest.mock import patch

import numpy as np
import pandas as pd
from pages import markdown
from real import in_parallel
from scipy.special import ndtr

import fedstan as fs

SLOPES = np.array([0.7, -0.35, 0.35])
TIME = 1.0
PEOPLE = pd.DataFrame([[-1, 1, 0], [0, 0, 0], [0.5, 1, 1], [1, -1, 1]], columns=list("abc"))
LATE, EARLY, CAUSE = "Surv(entry, time, status)", "Surv(time, status)", {"cause": 1}
# The outcome as it should be stated, and as it would be if the complication were ignored.
DESIGNS = {
    "Late entry": ((LATE, {}), (EARLY, {})),
    "Competing events": ((EARLY, CAUSE), ("Surv(time, status == 1)", {})),
    "Both": ((LATE, CAUSE), None),
    "Both, weighted, in families": ((LATE, CAUSE), None),
    "Binary, probit": (("y", {}), None),
}


def true_risk(design, x, share, time=TIME):
    score = x[list("abc")].to_numpy() @ SLOPES
    if design.startswith("Binary"):
        return ndtr(score - 0.8)
    return 1 - (1 - share * -np.expm1(-time)) ** np.exp(score)


def share_at(design, site):
    """Of cause 1 among all events, at a score of zero."""
    return 1.0 if design == "Late entry" else (0.5, 0.25, 0.6, 0.8)[site]


def drawn(design, rng, n, site):
    """Fine and Gray's model. Each site has its own entry, censoring, and competing hazard."""
    size, share, families = 8 * n, share_at(design, site), "families" in design
    x = pd.DataFrame(
        {"a": rng.normal(size=size), "b": rng.normal(size=size), "c": rng.binomial(1, 0.4, size)}
    )
    chance = rng.random(size)
    if families:
        x["a"] = (x["a"] + np.repeat(rng.normal(size=size // 2), 2)) / np.sqrt(2)
        chance = ndtr((rng.normal(size=size) + np.repeat(rng.normal(size=size // 2), 2)) / np.sqrt(2))
    if design.startswith("Binary"):
        return x.assign(y=(chance < true_risk(design, x, share)).astype(int)).head(n)
    first = chance < true_risk(design, x, share, np.inf)
    base = np.minimum((1 - (1 - chance) ** np.exp(-x.to_numpy() @ SLOPES)) / share, 1 - 1e-12)
    time = np.where(
        first, -np.log1p(-base), rng.exponential(size=size) / np.exp((1, 0, 0.5, -0.5)[site] * x["b"])
    )
    entry = (
        rng.uniform(0, 0.8 + 0.2 * site, size) * (rng.random(size) < 0.75) * (design != "Competing events")
    )
    entry = entry * (np.exp(0.5 * x["b"]) if design == "Late entry" else 1)
    leaving = entry + rng.uniform(0.2, (3, 2, 4, 1.5)[site], size)
    rows = x.assign(entry=entry, time=np.minimum(time, leaving), status=(2 - first) * (time <= leaving))
    rows = rows.assign(family=np.arange(size) // 2, w=np.where(rows["status"] == 1, 1.0, 2.0))[time > entry]
    if not families:
        return rows.head(n)
    return fs.Table(rows[rng.random(len(rows)) < 1 / rows["w"]].head(n), weights="w", cluster_by="family")


def _held(table, truth):
    return ((table["conf_low"] <= truth) & (truth <= table["conf_high"])).to_numpy()


# The comparison with regression takes half of the time, and changes no risk.
@patch("fedstan.risk.calibration.compare", lambda *_: [None])
def replicate(design, ignored, seed):
    rng = np.random.default_rng([seed, list(DESIGNS).index(design)])
    target, *sources = (drawn(design, rng, 1500 if site else 400, site) for site in range(4))
    outcome, options = DESIGNS[design][ignored]
    model = fs.Rank(f"{outcome} ~ a + b + c", scale="unit", **options)
    own = fs.fit_target(model, target, seed=seed, sampler="metropolis")
    replies = [fs.respond(own.broadcast, rows, site=f"source {at}") for at, rows in enumerate(sources)]
    fits = {"Target only": own, "Partial": fs.combine(own, replies, borrow="partial")}
    if not ignored:
        fits["Wald"] = fs.combine(own, replies, borrow="adaptive")
    truth, slopes, found = true_risk(design, PEOPLE, share_at(design, 0)), SLOPES / np.linalg.norm(SLOPES), []
    for name, fit in fits.items():
        risks = fit.calibrate(target, None if outcome == "y" else TIME).predict(PEOPLE, level=0.95)
        risks = risks if outcome == "y" else risks[TIME]
        found.append(
            {
                "design": design + ", ignored" * ignored,
                "fit": name,
                "coefficients": _held(fit.summary(), slopes),
                "risks": _held(risks, truth),
                "bias": (risks["estimate"] - truth).mean(),
                "width": (risks["conf_high"] - risks["conf_low"]).mean(),
            }
        )
    return found


def attempt(design, ignored, seed):
    try:
        return replicate(design, ignored, seed)
    except fs.FedstanError as error:
        print(f"{design}, {seed}: {error}")
        return []


def table(replications):
    jobs = [
        (design, ignored, seed)
        for design, (_, ignoring) in DESIGNS.items()
        for ignored in range(1 + (ignoring is not None))
        for seed in range(replications // 4 if ignored else replications)
    ]
    studies = in_parallel(attempt, jobs)
    found, refused, rows = [fit for study in studies for fit in study], studies.count([]), []
    for (design, fit), part in pd.DataFrame(found).groupby(["design", "fit"], sort=False):
        shares = (np.mean(part[name].tolist(), axis=0) for name in ("coefficients", "risks"))
        cells = [f"{share.mean():.3f} ({share.min():.2f})" for share in shares]
        rows.append(
            [design, fit, len(part), *cells, f"{part['bias'].mean():+.3f}", f"{part['width'].mean():.3f}"]
        )
    header = [
        "Design",
        "Fit",
        "Studies",
        "Coefficients cover (least)",
        "Risks cover (least)",
        "Bias of risks",
        "Width",
    ]
    error = np.sqrt(0.95 * 0.05 / replications)
    return markdown(header, rows) + (
        "\n\nThe Monte Carlo error of one coefficient's or one person's coverage is "
        f"{error:.3f} near 0.95, and less for "
        f"their mean. Studies refused: {refused}."
    )
