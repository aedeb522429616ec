"""What a result hands over to be shown: its tables at one level, and the files that they came from."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import pandas as pd

from fedstan.display.formatting import plain
from fedstan.exchange import Broadcast, FitRecord


@dataclass(frozen=True, kw_only=True)
class Wording:
    """The caller's names for terms, and its way of writing the options that a warning suggests."""

    labels: Mapping[str, str] = field(default_factory=dict)
    reword: Callable[[str], str] = str
    formula: str | None = None


@dataclass(frozen=True, kw_only=True)
class Findings:
    broadcast: Broadcast
    level: float
    wording: Wording
    table: pd.DataFrame

    def label(self, term: str) -> str:
        return plain(self.wording.labels.get(term, term))


@dataclass(frozen=True, kw_only=True)
class TargetFindings(Findings):
    diagnostics: pd.DataFrame
    draws: Callable[[], pd.DataFrame]
    performance: pd.DataFrame | None  # a file of version 1 has none

    @property
    def series(self) -> dict[str, pd.DataFrame]:
        return {"Target only": self.table}


@dataclass(frozen=True, kw_only=True)
class Pooling:
    table: pd.DataFrame
    heterogeneity: pd.DataFrame
    performance: pd.DataFrame | None
    prior_scale: float
    under: Callable[[float], pd.DataFrame]  # the table with the prior's scale multiplied by a factor


@dataclass(frozen=True, kw_only=True)
class FitFindings(Findings):
    """`table` and `sites` follow the fit's own way of borrowing. The paper's and partial pooling are both shown."""

    record: FitRecord
    target: TargetFindings
    wald: pd.DataFrame
    robust: pd.DataFrame
    borrows: bool  # whether those two use any source
    pooling: Pooling | None
    sites: pd.DataFrame
    performance: pd.DataFrame | None
    validation: pd.DataFrame
    own_estimates: tuple[
        pd.DataFrame, pd.DataFrame
    ]  # each source's, and their standard errors, by site and term
    sensitivity: Callable[[float], pd.DataFrame]
    leave_one_out: Callable[[], pd.DataFrame]

    @property
    def series(self) -> dict[str, pd.DataFrame]:
        """Each table of intervals, under its name in a plot."""
        pooled = {"Partial pooling": self.pooling.table} if self.pooling else {}
        return {**self.target.series, "Combined, Wald": self.wald, "Combined, robust": self.robust, **pooled}
