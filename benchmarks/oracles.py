"""Compare with R's packages on the real studies, and write that table of docs/validation.md.

Run `.venv/bin/python benchmarks/oracles.py FOLDER`. It needs R with quantreg, survey, survival and pROC.
"""

import subprocess
import sys

import numpy as np
from cohorts import read
from pages import markdown, publish

import fedstan as fs

SURVEY = """design <- survey::svydesign(~psu, strata = ~stratum, weights = ~weight, data = d, nest = TRUE)
fit <- function(w, data) coef(quantreg::rq({formula}, {tau}, data, weights = w, method = "fn"))
found <- survey::withReplicates(survey::as.svrepdesign(design, "subbootstrap", replicates = 400), fit)
c(coef(found), survey::SE(found))"""
CLUSTERED = (
    """coef(summary(quantreg::rq({formula}, {tau}, d), se = "boot", R = 400, cluster = d$grpl))[, 1:2]"""
)
DELONG = """curve <- pROC::roc(d$day30, d$score, direction = "<", quiet = TRUE); c(curve$auc, sqrt(pROC::var(curve)))"""
CONCORDANCE = "library(survival); found <- concordance({}, data = d); c(found$concordance, sqrt(found$var))"


def in_r(code, rows):
    script = f'set.seed(1); d <- read.csv(file("stdin")); cat(format(as.vector({{{code}}}), digits = 15))'
    done = subprocess.run(
        ["Rscript", "-e", script], input=rows.to_csv(), stdout=subprocess.PIPE, text=True, check=True
    )
    return np.array(done.stdout.split(), float).reshape(2, -1)


def compared(name, oracle, ours, theirs):
    ratios = np.atleast_1d(ours["std_error"]) / theirs[1]
    apart = np.max(np.abs(np.atleast_1d(ours["estimate"]) - theirs[0]) / theirs[1])
    return [
        name,
        oracle,
        f"{apart:.3f}",
        " to ".join(dict.fromkeys(f"{one:.2f}" for one in (ratios.min(), ratios.max()))),
    ]


def coefficients(name, oracle, code, rows, formula, tau, **design):
    ours = fs.fit_target(fs.Quantile(formula, tau=tau), fs.Table(rows, **design), seed=1).summary()
    return compared(name, oracle, ours, in_r(code.format(formula=formula, tau=tau), rows))


def on_new_rows(name, oracle, code, rows, model, **design):
    """The score is fitted to every other row, and measured on the rest."""
    fit, new = fs.fit_target(model, fs.Table(rows[::2], **design), seed=1), rows[1::2]
    ours = fit.performance(fs.Table(new, **design)).loc["target"]
    return compared(name, oracle, ours, in_r(code, new.assign(score=fit.predict(new))))


def main(folder):
    gusto, ist, nhanes = (read(folder, name) for name in ("gusto", "ist", "nhanes"))
    nhanes = nhanes[nhanes["cycle"].isin(sorted(set(nhanes["cycle"]))[4:8])]
    nhanes = (
        nhanes[["egfr", "age", "sex", "sbp", "diabetes", "weight", "psu", "stratum"]]
        .dropna()
        .query("weight > 0")
    )
    ist = ist[["TD", "DIED", "AGE", "RSBP", "impaired", "HOSPNUM"]].dropna()
    gusto = gusto[["age", "sex", "pulse", "sysbp", "failure", "day30", "grpl"]][::4]
    survey = {"weights": "weight", "cluster_by": "psu", "stratify_by": "stratum"}
    timed, scored = "Surv(TD, DIED) ~ AGE + RSBP + impaired", "Surv(TD, DIED) ~ score{}, reverse = TRUE"
    rows = [
        coefficients(
            "NHANES, median eGFR, survey design",
            "survey and quantreg",
            SURVEY,
            nhanes,
            "egfr ~ age + sex + sbp",
            0.5,
            **survey,
        ),
        coefficients(
            "GUSTO, upper quartile of age, clusters of hospitals",
            "quantreg's bootstrap",
            CLUSTERED,
            gusto,
            "age ~ sex + pulse + failure",
            0.75,
            cluster_by="grpl",
        ),
        on_new_rows("GUSTO, AUC", "pROC", DELONG, gusto, fs.Rank("day30 ~ age + sysbp + pulse + failure")),
        on_new_rows(
            "NHANES, weighted AUC",
            "survival",
            CONCORDANCE.format("diabetes ~ score, weights = weight"),
            nhanes,
            fs.Rank("diabetes ~ age + sbp + egfr"),
            weights="weight",
        ),
        on_new_rows(
            "IST, Harrell's C", "survival", CONCORDANCE.format(scored.format("")), ist, fs.Rank(timed)
        ),
        on_new_rows(
            "IST, Uno's C to day 180",
            "survival",
            CONCORDANCE.format(scored.format("") + ", timewt = 'n/G2', ymax = 180"),
            ist,
            fs.Rank(timed, horizon=180),
        ),
        on_new_rows(
            "IST, C with hospitals as clusters",
            "survival",
            CONCORDANCE.format(scored.format("") + ", cluster = HOSPNUM"),
            ist,
            fs.Rank(timed),
            cluster_by="HOSPNUM",
        ),
        on_new_rows(
            "IST, C within hospitals",
            "survival",
            CONCORDANCE.format(scored.format(" + strata(HOSPNUM)")),
            ist,
            fs.Rank(f"{timed} + strata(HOSPNUM)"),
        ),
    ]
    header = ["Study", "Against", "Estimates apart, in SE", "Ratio of standard errors"]
    publish("validation.md", "oracles", markdown(header, rows))


if __name__ == "__main__":
    main(sys.argv[1])
