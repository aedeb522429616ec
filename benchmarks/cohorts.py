"""The real studies, and simulated studies that take their predictors from them.

The folder holds gusto.csv.gz, ist.csv.gz and nhanes.csv.gz; docs/validation.md says where they come from.
"""

from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit, logit
from scipy.stats import norm

import fedstan as fs

PREDICTORS = {
    "gusto": ["age", "sysbp", "pulse", "Killip"],
    "ist": ["AGE", "RSBP", "RDELAY", "RCONSC", "SEX"],
    "nhanes": ["age", "sbp", "dbp", "egfr", "sex"],
}
ENDS = {"conf_low": -1, "conf_high": 1}
OUTCOMES = {"gusto": "day30", "ist": "DIED", "nhanes": "diabetes"}


@cache
def read(folder, name):
    table = pd.read_csv(Path(folder, f"{name}.csv.gz"))
    if name == "gusto":
        # The same classes with the rarest as the reference, and the same measurements in bands.
        stage = table["Killip"].map({"IV": "a", "III": "b", "II": "c", "I": "d"})
        table = table.assign(stage=stage, ages=table["age"] // 5, pressures=table["sysbp"] // 20)
        return table.assign(failure=(table["Killip"] != "I").astype(int))
    if name == "ist":
        return table.assign(impaired=(table["RCONSC"] != "F").astype(int))
    return table.assign(diabetes=(table["diabetes"] == "Yes").astype(int))


def coded(table, columns):
    """The design matrix, under fedstan's names for its terms."""
    parts = [
        table[[name]]
        if pd.api.types.is_numeric_dtype(table[name])
        else pd.get_dummies(table[name], drop_first=True).rename(
            columns=lambda level, n=name: f"{n}[T.{level}]"
        )
        for name in columns
    ]
    return pd.concat(parts, axis=1).astype(float)


def with_open_ends(summary):
    """At unit length an open end is reported as 1 or -1. Here it is infinite, so that widths leave it out."""
    ends = {end: summary[end].mask(summary[end] == at, at * np.inf) for end, at in ENDS.items()}
    return summary.assign(**ends)


def with_constant(x):
    return np.column_stack([np.ones(len(x)), x])


def least_squares(x, y):
    return np.linalg.lstsq(with_constant(x), y)[0]


def logistic(x, y):
    """Maximum likelihood, by short Newton steps. The intercept is first."""
    x = with_constant(x)
    fit = np.append(logit(np.mean(y)), np.zeros(x.shape[1] - 1))
    for _ in range(25):
        chance = expit(x @ fit)
        step = np.linalg.lstsq(x.T * (chance * (1 - chance)) @ x, x.T @ (y - chance))[0]
        fit += step / max(1, np.abs(x @ step).max() / 3)
    return fit


@dataclass(frozen=True)
class Twin:
    """Real predictors, with an outcome drawn from a model that was fitted to all the rows."""

    study: str
    kind: str  # binary, ordinal or quantile; or "real", which keeps each row's own outcome
    rows: int
    columns: tuple[str, ...] = ()
    outcome: str | None = None
    tau: float = 0.5
    heaped: float = 0.0  # the share of outcomes rounded to tens; the others are rounded to units
    note: str = ""

    @property
    def name(self):
        what = self.kind if self.kind != "quantile" else f"{self.outcome} at {self.tau}"
        return f"{self.study.upper()}, {what}{self.note}" + f", {self.heaped:.0%} in tens" * (self.heaped > 0)

    @property
    def predictors(self):
        return list(self.columns or PREDICTORS[self.study])

    def model(self):
        formula = "y ~ " + " + ".join(self.predictors)
        return fs.Quantile(formula, tau=self.tau) if self.kind == "quantile" else fs.Rank(formula)

    def draw(self, folder, rng):
        """A site's rows. A level needs three rows to pass the disclosure rules, so sites with fewer are redrawn."""
        table, _, index, noise, _ = population(self, folder)
        factors = table.select_dtypes("category")
        while True:
            rows = rng.integers(len(table), size=self.rows)
            if all(factors[name].iloc[rows].value_counts().min() >= 3 for name in factors):
                break
        if self.kind == "real":
            y = index[rows]
        elif self.kind == "quantile":
            y = index[rows] + noise * rng.standard_normal(self.rows)
            if self.heaped:
                y = np.where(rng.random(self.rows) < self.heaped, y.round(-1), y.round())
        else:
            cuts = [0] if self.kind == "binary" else [-2.5, -1.5, -0.5, 0.5]
            y = np.digitize(index[rows] + rng.logistic(size=self.rows), cuts)
        return table.iloc[rows].assign(y=y)

    def truth(self, folder):
        return population(self, folder)[-1]


@cache
def population(twin, folder):
    outcome = twin.outcome or OUTCOMES[twin.study]
    table = read(folder, twin.study)[[*twin.predictors, outcome]].dropna()
    table = table.astype(dict.fromkeys(table.select_dtypes(exclude="number"), "category"))
    x, y = coded(table, twin.predictors), table.pop(outcome).to_numpy(float)
    if twin.kind == "real":
        best = fs.fit_target(twin.model(), table.assign(y=y), seed=1, sampler="metropolis")
        return table, x, y, 0.0, best.params / x.std()
    fit = least_squares(x, y) if twin.kind == "quantile" else logistic(x, y)
    index = with_constant(x) @ fit
    noise, truth = np.std(y - index), pd.Series(fit[1:], x.columns)
    if twin.kind == "quantile":
        truth = pd.concat([pd.Series({"Intercept": fit[0] + noise * norm.ppf(twin.tau)}), truth])
    return table, x, index, noise, truth


RESAMPLED = [Twin("gusto", "real", 2000), Twin("ist", "real", 800), Twin("nhanes", "real", 800)]
TWINS = [
    Twin("gusto", "binary", 2000),
    Twin("ist", "binary", 800),
    Twin("nhanes", "binary", 800),
    Twin("gusto", "binary", 2000, ("age", "sysbp", "stage"), note=", rare reference"),
    Twin("gusto", "binary", 2000, ("ages", "pressures", "sex", "pmi"), note=", in bands"),
    Twin("gusto", "ordinal", 1000),
    Twin("ist", "ordinal", 800),
    Twin("nhanes", "ordinal", 500),
    Twin("gusto", "quantile", 2000, ("age", "pulse", "sex", "Killip"), "sysbp"),
    Twin("gusto", "quantile", 2000, ("age", "pulse", "sex", "Killip"), "sysbp", tau=0.9, heaped=0.4),
    Twin("ist", "quantile", 800, ("AGE", "RDELAY", "RCONSC", "SEX"), "RSBP", tau=0.25),
    Twin("ist", "quantile", 800, ("AGE", "RDELAY", "RCONSC", "SEX"), "RSBP", heaped=0.85),
    Twin("nhanes", "quantile", 500, ("age", "sex", "egfr", "bmi"), "sbp", tau=0.75),
    Twin("nhanes", "quantile", 500, ("age", "sex", "egfr", "bmi"), "sbp", heaped=1.0),
]
