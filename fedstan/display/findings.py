"""What a result hands over to be shown: its tables at one level, and the files that they came from."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import pandas as pd

from fedstan.display.formatting import plain
from fedstan.exchange import Broadcast, FitRecord, Reply
from fedstan.exchange.scan_messages import Failure


@dataclass(frozen=True, kw_only=True)
class Wording:
    """The caller's names for terms and columns, and its way of writing the options that a notice suggests."""

    labels: Mapping[str, str] = field(default_factory=dict)
    columns: Mapping[str, str] = field(default_factory=dict)
    reword: Callable[[str], str] = str
    formula: str | None = None

    def column(self, name: str) -> str:
        return plain(self.columns.get(name, name))

    def say(self, message: str) -> str:
        return plain(self.reword(message))


@dataclass(frozen=True, kw_only=True)
class Findings:
    """`table` is the result, and `method` names its intervals."""

    broadcast: Broadcast
    level: float
    wording: Wording
    table: pd.DataFrame
    record: FitRecord | None = None

    @property
    def method(self) -> str:
        return str(self.table.columns.name)

    @property
    def replies(self) -> tuple[Reply, ...]:
        return () if self.record is None else self.record.replies

    @property
    def series(self) -> dict[str, pd.DataFrame]:
        """Each table of intervals under its method's name, with the result first."""
        return {self.method: self.table}

    def label(self, term: str) -> str:
        return plain(self.wording.labels.get(term, term))


@dataclass(frozen=True, kw_only=True)
class TargetFindings(Findings):
    diagnostics: pd.DataFrame
    draws: Callable[[], pd.DataFrame]
    performance: pd.DataFrame | None  # a file of version 1 has none


@dataclass(frozen=True, kw_only=True)
class Borrowed(Findings):
    """What a scan shows of each of its combined fits."""

    record: FitRecord
    estimator: (
        str  # the method behind the estimate and the weights, which a robust interval leaves as they are
    )
    sites: pd.DataFrame
    alone: pd.DataFrame  # the target-only table

    @property
    def borrows(self) -> bool:
        return bool((self.sites["status"] == "borrowed").any())


@dataclass(frozen=True, kw_only=True)
class Pooling:
    table: pd.DataFrame
    heterogeneity: pd.DataFrame
    prior_scale: float
    under: Callable[[float], pd.DataFrame]  # the table with the prior's scale multiplied by a factor


@dataclass(frozen=True, kw_only=True)
class FitFindings(Borrowed):
    """All but `others`, `target` and `pooling` follow the way of borrowing that gave `table`."""

    others: Mapping[str, pd.DataFrame]  # for comparison, by method
    target: TargetFindings
    pooling: Pooling | None
    performance: pd.DataFrame | None
    validation: pd.DataFrame
    # Each source's, and their standard errors, by site and term.
    own_estimates: tuple[pd.DataFrame, pd.DataFrame]
    sensitivity: Callable[[float], pd.DataFrame]
    leave_one_out: Callable[[], pd.DataFrame]

    @property
    def series(self) -> dict[str, pd.DataFrame]:
        return {self.method: self.table, **self.others}


@dataclass(frozen=True, kw_only=True)
class ScanFindings:
    models: Mapping[str, Findings]
    table: pd.DataFrame  # as `ScanFit.summary` gives it
    failures: tuple[Failure, ...]

    @property
    def method(self) -> str:
        return str(self.table.columns.name)

    @property
    def first(self) -> Findings:
        """It stands for all in what they share: the sites, the level and the way of borrowing."""
        return next(iter(self.models.values()))
