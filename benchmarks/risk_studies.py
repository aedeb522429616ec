"""Risk models on held-out rows of real studies, beside logistic, Cox, or Fine and Gray's regression."""

import io
import subprocess
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd
from pages import markdown

import fedstan as fs
from fedstan.formulas import code_source
from fedstan.risk import measures
from fedstan.risk.comparison import regression_risks
from fedstan.risk.rows import outcomes

TARGET, SOURCE, SOURCES, HELD_OUT = 400, 2000, 6, 5000
MODELS = ("Borrowed", "Rank, target only", "Regression, target only", "Regression, pooled")


@dataclass
class Study:
    rows: pd.DataFrame  # with a `site` column
    targets: list
    formula: str
    options: dict = field(default_factory=dict)
    times: tuple = ()
    start: float | None = None

    @property
    def model(self):
        return fs.Rank(self.formula, **self.options)

    def calibrated(self, fit, rows, **rules):
        return fit.calibrate(rows, self.times or None, start=self.start, disclosure=fs.Disclosure(**rules))


def _breast():
    code = """kept <- c('site', 'days', 'event', 'age', 'nodes', 'pgr', 'hormon', 'grade')
    a <- transform(survival::gbsg, site = 'Germany', days = rfstime, event = status)
    b <- transform(survival::rotterdam, site = 'Rotterdam', days = ifelse(recur == 1, rtime, dtime),
                   event = pmax(recur, death))
    write.csv(rbind(a[kept], b[b$nodes > 0, kept]), stdout(), row.names = FALSE)"""
    return pd.read_csv(
        io.BytesIO(subprocess.run(["Rscript", "-e", code], capture_output=True, check=True).stdout)
    )


def studies(folder):
    def read(name, site, *needed):
        rows = pd.read_csv(Path(folder, f"{name}.csv.gz"))
        return rows.assign(site=rows[site].astype(str)).dropna(subset=list(needed))

    def largest(rows, count):
        sizes = rows["site"].value_counts()
        return sorted(sizes.index, key=lambda site: (-sizes[site], site))[:count]

    gusto, ist = read("gusto", "regl"), read("ist", "COUNTRY", "DIED")
    ist["total"] = ist["STYPE"] == "TACS"
    nhanes = read("nhanes", "race", "diabetes", "age", "sbp", "dbp", "egfr")
    deaths = read(
        "nhanes-deaths", "Race", "RIDAGEEX", "BMI", "permth_exm", "SmokeCigs", "MobilityProblem", "Diabetes"
    )
    deaths = deaths.assign(
        entry=deaths["RIDAGEEX"] / 12, exit=(deaths["RIDAGEEX"] + deaths["permth_exm"] + 0.5) / 12
    )
    metabric = read("metabric", "cohort", "age", "size", "grade", "nodes", "er", "her2", "vital").query(
        "months > 0"
    )
    metabric["status"] = metabric["vital"].map({"Living": 0, "Died of Disease": 1, "Died of Other Causes": 2})
    return {
        "GUSTO-I, death by day 30": Study(
            gusto,
            largest(gusto, 5),
            "day30 ~ age + pmin(sysbp, 120) + pulse + I(Killip != 'I') + I(miloc == 'Anterior') + pmi",
        ),
        "IST, death": Study(
            ist, largest(ist, 3), "DIED ~ AGE + RSBP + RDELAY + I(RCONSC != 'F') + SEX + total"
        ),
        "NHANES, diabetes": Study(nhanes, largest(nhanes, 4), "diabetes ~ age + sbp + dbp + egfr + sex"),
        "NHANES, death from 60 to 80 (late entry)": Study(
            deaths.query("entry >= 50 and exit > 60"),
            largest(deaths, 3),
            "Surv(entry, exit, mortstat) ~ BMI + Gender + I(Diabetes == 'Yes') + "
            "I(SmokeCigs == 'Current') + MobilityProblem",
            times=(80,),
            start=60,
        ),
        "METABRIC, cancer death by 10 years (competing)": Study(
            metabric,
            largest(metabric, 1),
            "Surv(months, status) ~ age + log1p(size) + grade + log1p(nodes) + er + her2",
            {"cause": 1, "horizon": 120},
            (120,),
        ),
        "GBSG and Rotterdam, relapse or death by 5 years": Study(
            _breast(),
            ["Germany", "Rotterdam"],
            "Surv(days, event) ~ log(nodes) + log1p(pgr) + age + hormon + grade",
            {"horizon": 1826},
            (1826,),
        ),
    }


def split(study, seed):
    """The target's rows, the rest of its site, and the sources."""
    sites = dict(list(study.rows.sample(frac=1, random_state=seed).groupby("site")))
    own = sites.pop(study.targets[seed % len(study.targets)])
    chosen = sorted(sites, key=lambda name: (-len(sites[name]), name))[:SOURCES]
    return own[:TARGET], own[TARGET : TARGET + HELD_OUT], {name: sites[name][:SOURCE] for name in chosen}


def replicate(study, seed):
    target, held, sources = split(study, seed)
    fit = fs.federate(study.model, target, sources, seed=seed, sampler="metropolis", borrow="partial")
    made = [study.calibrated(one, target, small_cells="drop") for one in (fit, fit.target)]
    risks = [np.ravel(one.predict(held)) for one in made]

    def coded(rows):
        design = code_source(fit.target.broadcast.coding, rows)
        return design.x, outcomes(design, study.times, study.start or 0.0)[0]

    (x, outcome), (new, truth), timed = coded(target), coded(held), bool(study.times)
    risks.append(regression_risks(outcome, x, new, timed=timed))
    x, outcome = coded(pd.concat([target, *sources.values()]))
    ours = np.arange(len(x)) < len(target)  # the pooled model gives the target an intercept of its own
    risks.append(regression_risks(outcome, np.c_[x, ours], np.c_[new, np.ones(len(new))], timed=timed))
    found = []
    for risk in np.clip(risks, 1e-12, 1 - 1e-12):
        linear = np.log(-np.log1p(-risk)) if timed else np.log(risk / (1 - risk))
        found.append(
            [measures.brier(truth, risk)[0], measures.slope(truth, linear)[0], measures.auc(truth, risk)[0]]
        )
    promised = made[0]._record.curves[0].comparison
    return found, promised["brier"].difference[0] if promised else np.nan


def table(folder, splits):
    rows, changes = [], []
    for name, study in studies(folder).items():
        found = []
        for seed in range(splits):
            try:
                found.append(replicate(study, seed))
            except fs.FedstanError as error:
                print(f"{name}, {seed}: {error}")
        figures, promised = map(np.array, zip(*found, strict=True))
        for at, model in enumerate(MODELS):
            brier, _, auc = figures[:, at].mean(axis=0)
            rows.append(
                [name * (at == 0), model, f"{brier:.4f}", f"{np.median(figures[:, at, 1]):.2f}", f"{auc:.3f}"]
            )
        gain = figures[:, 0] - figures[:, 2]
        mean, error = gain.mean(axis=0), gain.std(axis=0, ddof=1) / np.sqrt(len(gain))
        changes.append(
            [
                name,
                f"{len(gain)} of {splits}",
                f"{mean[0]:+.4f} ({error[0]:.4f})",
                f"{np.mean(gain[:, 0] < 0):.0%}",
                f"{np.nanmean(promised):+.4f}",
                f"{mean[2]:+.3f} ({error[2]:.3f})",
            ]
        )
    header = [
        "Study",
        "Splits fitted",
        "Change in Brier (error)",
        "Splits improved",
        "The report's estimate",
        "Change in AUC (error)",
    ]
    return (
        markdown(["Study", "Model", "Brier", "Median slope", "AUC"], rows)
        + "\n\nThe borrowed model less the target's own regression, with Monte Carlo errors over the splits:\n\n"
        + markdown(header, changes)
    )
