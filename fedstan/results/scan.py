"""The results of a scan: one fit for each model, and a table across them."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from difflib import get_close_matches
from typing import TYPE_CHECKING, Any, Generic, TypeVar

import numpy as np
import pandas as pd

from fedstan.common.arrays import Array
from fedstan.common.pickling import ByName
from fedstan.display.formatting import counted
from fedstan.display.text import as_scan_text
from fedstan.errors import FedstanError
from fedstan.exchange.scan_messages import Failure, ScanBroadcast, ScanFitRecord
from fedstan.formulas import outcome_of
from fedstan.formulas.preload import preload
from fedstan.results.across_taus import tests_across_taus
from fedstan.results.assessed import Assessed
from fedstan.results.estimate import broadcast_of, findings
from fedstan.results.fit import Fit
from fedstan.results.hypotheses import Hypothesis
from fedstan.results.target_fit import TargetFit
from fedstan.runtime.files import PathLike
from fedstan.tables.table import Data

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Result = TypeVar("Result", bound=Assessed)


def q_values(p_values: Array) -> Array:
    """Benjamini and Hochberg's adjustment. A missing p-value stays missing, and does not count as a test."""
    from scipy.stats import false_discovery_control

    adjusted, tested = np.full(len(p_values), np.nan), ~np.isnan(p_values)
    if tested.any():
        adjusted[tested] = false_discovery_control(p_values[tested])
    return adjusted


class _Scan(Generic[Result]):
    """Fits by name. Iterating gives the names of the models that were fitted."""

    def __init__(self, site: str, fits: Mapping[str, Result], failures: Iterable[Failure]) -> None:
        self._site, self._fits, self._failures = site, fits, tuple(map(_local, failures))

    def __iter__(self) -> Iterator[str]:
        return iter(self._fits)

    def __repr__(self) -> str:
        return scan_text(self, scan_title(self), self._table())

    def __len__(self) -> int:
        return len(self._fits)

    def __getitem__(self, name: str) -> Result:
        if isinstance(name, str) and name in self._fits:
            return self._fits[name]
        for failure in self._failures:
            if failure.model == name:
                raise FedstanError(f"The model {name!r} failed. {failure.reason}")
        near = get_close_matches(str(name), self._fits, n=1, cutoff=0)[0]
        raise FedstanError(f"No model is named {name!r}. Did you mean {near!r}? list(...) gives the names.")

    @property
    def failures(self) -> pd.DataFrame:
        """The `model`, `site` and `reason` of each failure. At the target it loses the model; elsewhere, a source.

        Reasons are in full where the step ran in this process, and otherwise as the file words them.
        """
        rows = [(failure.model, failure.site, failure.reason) for failure in self._failures]
        return pd.DataFrame(rows, columns=["model", "site", "reason"], dtype=str)

    def test(self, hypothesis: Hypothesis) -> pd.DataFrame:
        """For each formula that was fitted at several taus, two tests of a term across them.

        The `hypothesis` ``"zero"`` is that the term is zero at every tau, and ``"constant"`` that it is the same at
        every tau. The argument and the other columns are those of `Fit.test`.

        Examples
        --------
        >>> models = fs.scan.over_taus(fs.Quantile("sbp ~ age + bmi"), [0.25, 0.5, 0.75])
        >>> scan = fs.scan.fit_target(models, groups["Mexican American"], seed=1)
        >>> scan.test("bmi")[["hypothesis", "df"]].values.tolist()
        [['zero', 3], ['constant', 2]]
        """
        return tests_across_taus(self._fits, message_of(self).links, hypothesis)

    def performance(self, data: Data | None = None, *, level: float = 0.95) -> pd.DataFrame:
        """Each `model`'s rows of `Fit.performance`, in one table."""
        if data is not None:
            data = preload(data, [broadcast_of(fit).coding for fit in self._fits.values()])
        tables = {name: fit.performance(data, level=level) for name, fit in self._fits.items()}
        return pd.concat(tables, names=["model"]).reset_index()

    def _table(self, *options: object) -> pd.DataFrame:
        tables = {name: fit.summary(*options) for name, fit in self._fits.items()}  # type: ignore[arg-type]
        table = pd.concat(tables, names=["model"]).reset_index()
        broadcasts = [broadcast_of(self._fits[name]) for name in table["model"]]
        table.insert(1, "outcome", [outcome_of(broadcast.coding.formula) for broadcast in broadcasts])
        table.insert(2, "tau", [getattr(broadcast.model, "tau", np.nan) for broadcast in broadcasts])
        adjusted = table.groupby("term")["p_value"].transform(lambda p: q_values(p.to_numpy()))
        return table.assign(q_value=adjusted)


def failures_of(scan: _Scan) -> tuple[Failure, ...]:
    return scan._failures


def scan_text(scan: _Scan, title: str, table: pd.DataFrame) -> str:
    sites = [failure.site == scan._site for failure in scan._failures]
    heading = f"Scan of {counted(len(scan), 'model')} for {scan._site}: {title}"
    return as_scan_text(heading, table, sites.count(True), sites.count(False))


def scan_title(scan: _Scan) -> str:
    return (
        f"combined, 95% {interval_name(scan, 'wald')} intervals"
        if isinstance(scan, ScanFit)
        else "target only, 95% intervals"
    )


def interval_name(scan: "ScanFit", interval: str) -> str:
    return (
        "partial pooling"
        if interval == "wald" and scan._record.models[0].fit.borrow == "partial"
        else interval
    )


def message_of(scan: Any) -> Any:
    """The file that stands for a scan's result, or for itself."""
    return scan.broadcast if isinstance(scan, ScanTarget) else getattr(scan, "_record", scan)


def _local(failure: Any) -> Failure:
    """From a failure or its fields. Unchecked: the limits on a file's text must not cut a reason that stays here."""
    return Failure.model_construct(**dict(failure))


class ScanTarget(_Scan[TargetFit]):
    """The target's own fits, `[name]` by name, and the broadcast. Made by `fedstan.scan.fit_target`."""

    def __init__(self, broadcast: ScanBroadcast, fits: Mapping[str, TargetFit], failures: Iterable[Any]):
        super().__init__(broadcast.site, fits, failures)
        self._broadcast = broadcast

    def __reduce__(self) -> tuple[Any, ...]:
        failures = list(map(dict, self._failures))
        return ByName("fedstan.scan:ScanTarget"), (self._broadcast, self._fits, failures)

    @property
    def broadcast(self) -> ScanBroadcast:
        """The one message to save and send to each source."""
        return self._broadcast

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """The table of `ScanFit.summary`, from the target's rows alone."""
        return self._table(level)


class ScanFit(_Scan[Fit]):
    """The combined fits, `[name]` by name. Made by `fedstan.scan.combine` or `federate`; read by `load`."""

    def __init__(self, record: ScanFitRecord, in_full: Sequence[Any] = ()) -> None:
        declined = [
            Failure(model=entry.name, site=reply.site, reason=reply.declined)
            for entry in record.models
            for reply in entry.fit.replies
            if reply.declined is not None
        ]
        # The full wording, where this process has it, takes the place of the file's.
        every = (*record.failures, *declined, *map(_local, in_full))
        failures = {(one.model, one.site): one for one in every}
        super().__init__(record.site, {e.name: Fit(e.fit) for e in record.models}, failures.values())
        self._record = record

    def __reduce__(self) -> tuple[Any, ...]:
        return ByName("fedstan.scan:ScanFit"), (self._record, list(map(dict, self._failures)))

    def summary(self, level: float = 0.95, interval: str = "wald") -> pd.DataFrame:
        """A row for each `model` and `term`, with its `outcome`, `tau` and the columns of `Fit.summary`.

        `q_value` is Benjamini and Hochberg's adjustment of `p_value` across the fitted models, within each term.
        """
        return self._table(level, interval)

    def plot(
        self,
        path: PathLike | None = None,
        *,
        outcomes: Sequence[str] | None = None,
        terms: Sequence[str] | None = None,
        level: float = 0.95,
        interval: str = "wald",
    ) -> "Figure":
        """Coefficients against tau, with pointwise target-only and combined bands.

        There is a panel for each formula and term; `outcomes` and `terms` choose among them. With a `path`, the
        figure is also saved, in the format that the path's ending names.
        """
        from fedstan.display.scan_plot import against_tau

        tables = {
            name: (findings(fit.target, level), fit.summary(level, interval))
            for name, fit in self._fits.items()
        }
        return against_tau(tables, path, outcomes, terms, level, interval_name(self, interval))

    def save(self, path: PathLike) -> None:
        """Write every fit as one JSON file, for `fedstan.load`. Failures keep only their shareable wording."""
        self._record.save(path)
