"""The results of a scan: one fit for each model, and a table across them."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from difflib import get_close_matches
from typing import TYPE_CHECKING, Any, Generic, TypeVar

import numpy as np
import pandas as pd

from fedstan.common.arrays import Array
from fedstan.common.pickling import ByName
from fedstan.display.findings import ScanFindings, Wording
from fedstan.display.labels import Labels, labelled, names_in, warn_of_unused
from fedstan.display.naming import TARGET_ONLY
from fedstan.display.text import as_text
from fedstan.errors import FedstanError
from fedstan.exchange import sealed
from fedstan.exchange.scan_messages import Answered, Failure, Fitted, ScanBroadcast, ScanFitRecord, ScanReply
from fedstan.formulas import outcome_of
from fedstan.formulas.preload import preload
from fedstan.notice import Notice
from fedstan.results.across_taus import tests_across_taus
from fedstan.results.assessed import Assessed
from fedstan.results.estimate import brief_findings, broadcast_of, by_interval, method_of
from fedstan.results.fit import Fit, record_of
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
        return as_text(scan_findings(self))

    def _repr_html_(self) -> str:
        from fedstan.display.report import as_html

        return as_html(scan_findings(self))

    def __len__(self) -> int:
        return len(self._fits)

    def __getitem__(self, name: str) -> Result:
        if isinstance(name, str) and name in self._fits:
            return self._fits[name]
        for failure in self._failures:
            if failure.model == name:
                raise FedstanError(
                    Notice("The model {name!r} failed. {reason}", name=name, reason=failure.reason)
                )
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
        table = tests_across_taus(self._fits, message_of(self).links, hypothesis)
        return table.rename_axis(columns=_shared_method(map(method_of, self._fits.values())))

    def performance(self, data: Data | None = None, *, level: float = 0.95) -> pd.DataFrame:
        """Each `model`'s rows of `Fit.performance`, in one table."""
        if data is not None:
            data = preload(data, [broadcast_of(fit).coding for fit in self._fits.values()])
        tables = {name: fit.performance(data, level=level) for name, fit in self._fits.items()}
        return pd.concat(tables, names=["model"]).reset_index()

    def _table(self, tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
        table = pd.concat(tables, names=["model"]).reset_index()
        broadcasts = [broadcast_of(self._fits[name]) for name in table["model"]]
        table.insert(1, "outcome", [outcome_of(broadcast.coding.formula) for broadcast in broadcasts])
        table.insert(2, "tau", [getattr(broadcast.model, "tau", np.nan) for broadcast in broadcasts])
        adjusted = table.groupby("term")["p_value"].transform(lambda p: q_values(p.to_numpy()))
        method = _shared_method(str(one.columns.name) for one in tables.values())
        return table.assign(q_value=adjusted).rename_axis(columns=method)


def _shared_method(methods: Iterable[str]) -> str:
    """A scan borrows in one way, though a model that no source answered has nothing to borrow."""
    return next((method for method in methods if method != TARGET_ONLY), TARGET_ONLY)


def failures_of(scan: _Scan) -> tuple[Failure, ...]:
    return scan._failures


def scan_findings(
    scan: _Scan,
    level: float = 0.95,
    wording: Callable[[Any], Wording] = lambda _: Wording(),
    interval: str | None = None,
) -> ScanFindings:
    models = {name: brief_findings(fit, level, wording(fit), interval) for name, fit in scan._fits.items()}
    table = scan._table({name: one.table for name, one in models.items()})
    return ScanFindings(models=models, table=table, failures=scan._failures)


def scan_by(scan: "ScanFit", interval: str | None) -> "ScanFit":
    """The scan whose estimates go with an interval."""
    models = tuple(
        entry.model_copy(update={"fit": record_of(by_interval(scan[entry.name], interval))})
        for entry in scan._record.models
    )
    return ScanFit(scan._record.model_copy(update={"models": models}), scan._failures)


def scan_with_labels(scan: ScanFindings, labels: Labels) -> ScanFindings:
    """The findings for a reader: with the labels given, and those that the target's file had."""
    warn_of_unused(labels, names_in(scan.models.values()))
    models = {
        name: replace(one, wording=labelled(one.wording, one.broadcast, labels))
        for name, one in scan.models.items()
    }
    return replace(scan, models=models)


def report_of(scan: "ScanFit", found: ScanFindings, path: PathLike, labels: Labels) -> None:
    """A report is passed on, and a failure's reason in full may quote the data. So it gets the file's wording."""
    from fedstan.display.report import write_scan_report

    write_scan_report(
        scan_with_labels(replace(found, failures=ScanFit(scan._record)._failures), labels), path
    )


def messages_in(record: ScanFitRecord) -> tuple[ScanBroadcast, list[ScanReply]]:
    """The broadcast and the replies that a saved scan was combined from."""
    first = record.models[0].fit

    def links(site: str) -> tuple[Any, ...]:
        return tuple(link for link in record.links if link.site == site)

    broadcast = sealed(
        ScanBroadcast,
        software=first.broadcast.software,
        site=record.site,
        models=tuple(Fitted(name=entry.name, broadcast=entry.fit.broadcast) for entry in record.models),
        failures=record.failures,
        links=links(record.site),
    )
    return broadcast, [
        ScanReply(
            broadcast=broadcast.id,
            software=reply.software,
            site=reply.site,
            models=tuple(Answered(name=entry.name, reply=entry.fit.replies[at]) for entry in record.models),
            links=links(reply.site),
        )
        for at, reply in enumerate(first.replies)
    ]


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
        return self._table({name: fit.summary(level) for name, fit in self._fits.items()})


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

    def summary(self, level: float = 0.95, interval: str | None = None) -> pd.DataFrame:
        """A row for each `model` and `term`, with its `outcome`, `tau` and the columns of `Fit.summary`.

        `q_value` is Benjamini and Hochberg's adjustment of `p_value` across the fitted models, within each term.
        """
        return self._table({name: fit.summary(level, interval) for name, fit in self._fits.items()})

    def plot(
        self,
        path: PathLike | None = None,
        *,
        outcomes: Sequence[str] | None = None,
        terms: Sequence[str] | None = None,
        level: float = 0.95,
        interval: str | None = None,
        labels: Labels = None,
    ) -> "Figure":
        """Coefficients against tau, with pointwise bands: the result's, and the target's own for comparison.

        There is a panel for each formula and term; `outcomes` and `terms` choose among them. With a `path`, the
        figure is also saved, in the format that the path's ending names. `interval` and `labels` are as in `Fit.plot`.
        """
        from fedstan.display.scan_plot import against_tau

        shown = scan_with_labels(scan_findings(self, level, interval=interval), labels)
        return against_tau(shown, path, outcomes, terms)

    def report(
        self, path: PathLike, *, level: float = 0.95, interval: str | None = None, labels: Labels = None
    ) -> None:
        """Write one self-contained HTML file: the warnings, the table, the plot, each site's rows, and the methods.

        The arguments are those of `Fit.report`.
        """
        report_of(self, scan_findings(self, level, interval=interval), path, labels)

    def save(self, path: PathLike) -> None:
        """Write every fit as one JSON file, for `fedstan.load`. Failures keep only their shareable wording."""
        self._record.save(path)
