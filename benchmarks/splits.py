"""The studies of real sites, and how each is split into a target, its held-out rows and sources."""

import zlib
from dataclasses import dataclass

import numpy as np
from cohorts import read
from real import SEED

import fedstan as fs

REPLICATIONS, SOURCE_ROWS = 60, 2000  # at least so many, so that each site is the target equally often


@dataclass(frozen=True)
class Study:
    data: str
    site: str
    sites: int  # the largest so many
    rows: int
    formula: str
    tau: float | None = None

    @property
    def name(self):
        what = "rank" if self.tau is None else f"quantile {self.tau}"
        sites = {"regl": "regions", "COUNTRY": "countries"}.get(self.site, f"{self.site}s")
        return f"{self.data.upper()} {sites}, {what} of {self.formula.split()[0]}"

    @property
    def replications(self):
        return range(-(-REPLICATIONS // self.sites) * self.sites)

    def model(self):
        if self.tau is None:
            return fs.Rank(self.formula)
        return fs.Quantile(self.formula, tau=self.tau, site_specific=["Intercept"])

    def table(self, folder):
        columns = self.formula.replace("~", "+").split(" + ")
        table = read(folder, self.data)[[self.site, *columns]].dropna()
        table = table[table[self.site].isin(table[self.site].value_counts().index[: self.sites])]
        return table.rename(columns={self.site: "site"}).reset_index(drop=True)

    def split(self, table, replication, shuffled):
        """The row numbers of the target, of its held-out rows, and of each source."""
        rng = np.random.default_rng([SEED, zlib.crc32(self.name.encode()), replication, shuffled])
        labels = rng.permutation(table["site"]) if shuffled else table["site"].to_numpy()
        sites = [rng.permutation(np.flatnonzero(labels == site)) for site in np.unique(labels)]
        own = sites.pop(replication % len(sites))
        return [own[: self.rows], own[self.rows :], *(rows[:SOURCE_ROWS] for rows in sites)]


PRESSURE, DIABETES = "sbp ~ age + sex + egfr + diabetes", "diabetes ~ age + sbp + dbp + egfr + sex"
STUDIES = [
    Study("nhanes", "cycle", 10, 500, PRESSURE, 0.5),
    Study("nhanes", "race", 5, 500, PRESSURE, 0.5),
    Study("nhanes", "race", 5, 500, "egfr ~ age + sex + sbp + diabetes", 0.25),
    Study("gusto", "regl", 8, 500, "sysbp ~ age + sex + pulse + failure", 0.75),
    Study("ist", "COUNTRY", 5, 400, "RSBP ~ AGE + SEX + RDELAY + impaired", 0.5),
    Study("nhanes", "cycle", 10, 800, DIABETES),
    Study("nhanes", "race", 5, 800, DIABETES),
    Study("gusto", "regl", 8, 1000, "day30 ~ age + sysbp + pulse + failure"),
    Study("ist", "COUNTRY", 5, 400, "DIED ~ AGE + RSBP + SEX + impaired"),
]
