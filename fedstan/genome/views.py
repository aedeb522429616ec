"""A fit's variants as data frames, under one of its results."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from fedstan.common.arrays import Array
from fedstan.common.special import normal_quantile
from fedstan.common.validation import choice, names, number
from fedstan.display.naming import PARTIAL, TARGET_ONLY, WALD
from fedstan.errors import FedstanError
from fedstan.exchange.genome_messages import GenomeFitHeader
from fedstan.genome.alignment import ABSENT
from fedstan.genome.combining import GENOME_WIDE, leads
from fedstan.genome.scoring.contrasts import two_sided
from fedstan.genome.store import DESCRIBING, MATCHES, NAMING, Store, matrix

RESULTS = {"partial": ("partial_", PARTIAL), "wald": ("wald_", WALD), "target": ("", TARGET_ONLY)}


@dataclass(frozen=True)
class View:
    store: Store[GenomeFitHeader]
    prefix: str  # of the result's columns
    method: str
    level: float

    @classmethod
    def of(cls, store: Store[GenomeFitHeader], interval: str | None = None, level: float = 0.95) -> "View":
        own = "partial" if store.header.borrow == "partial" else "wald"
        chosen = own if interval is None else choice("interval", interval, RESULTS)
        return cls(
            store,
            *RESULTS[chosen if store.header.sources else "target"],
            number("level", level, above=0, below=1),
        )

    @property
    def _matches(self) -> list[str]:
        return [name for name in self.store.columns if name.startswith("match_")]

    @cached_property
    def evidence(self) -> pd.DataFrame:
        """Each variant's place, and its p-values across taus: over any sources too, of this result, of the target."""
        tests = ["p_any_site"] * bool(self._matches) + [f"{self.prefix}p_across_taus", "p_across_taus"]
        return self.store.read(["chromosome", "position", *dict.fromkeys(tests)]).to_pandas()

    def rows_named(self, variants: object) -> Array:
        wanted, every = names("variants", variants), self.store.read(["variant"])["variant"].to_pandas()
        found = every[every.isin(wanted)]
        if absent := [name for name in wanted if name not in set(found)]:
            raise FedstanError(
                f"The scan has no result for {absent[0]!r}. Check its name in the target's genotypes, and whether "
                "enough people carry it."
            )
        return found.index.to_numpy()

    def lead_rows(self, below: float = GENOME_WIDE) -> Array:
        """Of the loci that are significant at the target or over all sites, strongest first."""
        found = self.evidence
        p_value = np.minimum(found["p_across_taus"].to_numpy(), found.get("p_any_site", 1.0))
        at = np.flatnonzero(p_value < below)
        return at[leads(*(np.asarray(one)[at] for one in (found["chromosome"], found["position"], p_value)))]

    def strongest(self, table: pd.DataFrame) -> pd.DataFrame:
        """From a summary, each variant's row with the largest estimate for its error."""
        size = (
            (table["estimate"] / table["std_error"]).abs().to_numpy().reshape(-1, len(self.store.header.taus))
        )
        return table.iloc[np.arange(len(size)) * size.shape[1] + size.argmax(axis=1)].reset_index(drop=True)

    def summary(self, rows: Array | None = None) -> pd.DataFrame:
        taus, prefix, matches = self.store.header.taus, self.prefix, self._matches
        others = tuple(other for other, _ in RESULTS.values() if other not in ("", prefix))
        table = self.store.read([name for name in self.store.columns if not name.startswith(others)], rows)
        each = np.repeat(np.arange(table.num_rows), len(taus))

        def by_variant(name: str) -> Any:
            return table[name].take(each).to_pandas() if name in table.column_names else np.nan

        def by_cell(name: str) -> Array:
            return matrix(table, name, taus).ravel()

        estimate, error = by_cell(f"{prefix}estimate"), by_cell(f"{prefix}std_error")
        arm = normal_quantile((1 + self.level) / 2) * error
        columns = {name: by_variant(name) for name in (*NAMING, *DESCRIBING)} | {
            "tau": np.tile(taus, table.num_rows),
            "estimate": estimate,
            "std_error": error,
            "conf_low": estimate - arm,
            "conf_high": estimate + arm,
            "p_value": two_sided(estimate / error) if prefix else by_cell("p_value"),
            "p_across_taus": by_variant(f"{prefix}p_across_taus"),
        }
        if matches:
            columns["sources"] = np.sum([table[name].to_numpy() < ABSENT for name in matches], axis=0)[each]
            columns["p_any_site"] = by_variant("p_any_site")
            columns |= {f"target_{name}": by_cell(name) for name in ("estimate", "std_error", "p_value")}
            columns["target_p_across_taus"] = by_variant("p_across_taus")
        return pd.DataFrame(columns, copy=False).rename_axis(columns=self.method)

    def sites(self) -> pd.DataFrame:
        rows = {}
        for one in self.store.header.sources:
            scan, counts = one.reply.scan, [one.matches.get(name, 0) for name in MATCHES]
            rows[scan.site] = [scan.rows.used, scan.variants, sum(counts[:ABSENT]), *counts[1:]]
        columns = ["n", "variants", "matched", *MATCHES[1:]]
        table = pd.DataFrame.from_dict(rows, "index", int, columns).rename_axis("site")
        return table.assign(inflation=np.array([one.inflation for one in self.store.header.sources]))

    def unmatched(self) -> pd.DataFrame:
        table = self.store.read([*NAMING, *self._matches])
        codes = np.reshape([table[name].to_numpy() for name in self._matches], (-1, table.num_rows))
        source, row = np.nonzero(codes >= ABSENT)
        sites: Sequence[str] = [one.reply.scan.site for one in self.store.header.sources]
        found = table.select(list(NAMING)).take(row).to_pandas()
        return found.assign(
            site=np.array(sites, object)[source],
            reason=np.array(MATCHES, object)[codes[source, row].astype(int)],
        )
