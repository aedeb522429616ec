"""All that can be printed or written from a fit."""

import re
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Annotated, Any

from typer import Option

import fedstan as fs
from fedstan.cli.options import (
    Diagnostics,
    Level,
    TableOptions,
    Texts,
    dictionary,
    numbers,
    option,
    pair,
    put,
)
from fedstan.cli.transform import arithmetic
from fedstan.cli.wording import for_shell
from fedstan.cli.writing import check_outputs, write_table
from fedstan.common.signatures import Options
from fedstan.common.validation import at_least_zero, choice, number
from fedstan.display.naming import INTERVALS
from fedstan.errors import FedstanError, warn
from fedstan.runtime.progress import announce

PLOTS = ("forest", "sites", "trace", "quadratic", "heterogeneity", "roc")
TABLES = (
    "summary", "target", "sites", "cov", "diagnostics", "draws", "heterogeneity",
    "leave-one-out", "sensitivity", "transform", "predict", "performance", "validation", "test", "characteristics",
)  # fmt: skip
WITH_INTERVALS = ("summary", "target", "leave-one-out", "sensitivity", "transform", "predict", "test")
Interval = Annotated[
    str | None, option("partial|wald|robust", "The result to give. By default, the fit's own.")
]
Labels = Annotated[
    Texts,
    option("NAME=TEXT", "A column's or a term's name in the report, the plots and Table 1. Repeatable."),
]
Tests = Annotated[
    Texts, option("TERM[+TERM]", "Test a factor, a spline or several terms jointly. Repeatable.")
]
_PLUS = re.compile(r"\+(?![^(\[]*[)\]])")
_PICTURES = (".png", ".svg", ".pdf")


def paths_by_kind(flag: str, texts: Texts, kinds: Collection[str]) -> list[tuple[str, Path]]:
    chosen = []
    for text in texts or ():
        kind, found, path = text.partition("=")
        if not found or not kind.replace("-", "").isalpha():
            kind, path = next(iter(kinds)), text
        chosen.append((choice(f"The kind of {flag}", kind, kinds), Path(path).expanduser()))
    return chosen


def labels_in(texts: Texts) -> dict[str, str]:
    from fedstan.display.labels import checked

    if (written := dictionary("--labels", texts)) is not None:
        return checked(written)
    labels: dict[str, str] = {}
    for text in texts or ():
        put("--labels", labels, *pair("--labels", text, "'bmi=Body mass index'"))
    return labels


def with_interval(table: Any) -> Any:
    """For a CSV file, which has no place for the name of its columns."""
    return table.assign(interval=table.columns.name)


@dataclass(frozen=True, kw_only=True)
class OutputOptions(Options):
    out: Annotated[Path | None, option("FILE", "Save the fit as JSON.")] = None
    table: Annotated[
        Texts, option("[KIND=]FILE", f"Write CSV: {', '.join(TABLES)}. Default summary. Repeatable.")
    ] = None
    report: Annotated[Path | None, option("FILE", "Write the report, one HTML file.")] = None
    plot: Annotated[
        Texts, option("[KIND=]FILE", f"Draw PNG, SVG or PDF: {', '.join(PLOTS)}. Default forest. Repeatable.")
    ] = None
    level: Level = 0.95
    interval: Interval = None
    diagnostics: Diagnostics = False
    leave_one_out: Annotated[bool, Option("--leave-one-out", help="Print the fit without each site.")] = False
    sensitivity: Annotated[
        Texts, option("[TERM=]BOUND", "Print intervals that allow the sources this much bias. Repeatable.")
    ] = None
    units: Annotated[str, option("std_error|coefficient", "The bound's units. Default std_error.")] = (
        "std_error"
    )
    transform: Annotated[Texts, option("EXPRESSION", 'Print inference for, say, "10 * age". Repeatable.')] = (
        None
    )
    predict: Annotated[Path | None, option("DATA", "Give the fitted value of each row of a table.")] = None
    performance: Annotated[Path | None, option("DATA", "Measure the AUC or the loss on new rows.")] = None
    test: Tests = None
    labels: Labels = None

    def check(self, inputs: Iterable[Path | None]) -> None:
        """Find every mistake that needs no fit, before the fit is paid for."""
        number("--level", self.level, above=0, below=1)
        if self.interval is not None:
            choice("--interval", self.interval, INTERVALS)
        labels_in(self.labels)
        choice("--units", self.units, ("std_error", "coefficient"))
        self._bound()
        arithmetic(self.transform or ())
        tables, plots = (
            paths_by_kind("--table", self.table, TABLES),
            paths_by_kind("--plot", self.plot, PLOTS),
        )
        for kind, _ in tables:
            if kind in ("transform", "predict", "test") and not getattr(self, kind):
                raise FedstanError(f"The {kind} table needs --{kind}. Add it.")
        for _, path in plots:
            if path.suffix.lower() not in _PICTURES:
                raise FedstanError(f"--plot names {path}. End its name with {', '.join(_PICTURES)}.")
        if self.report is not None and self.report.suffix.lower() in _PICTURES:
            warn(
                f"{self.report} will be HTML, whatever its name says. End it in .html, and print that for a PDF."
            )
        for flag, data in (("--predict", self.predict), ("--performance", self.performance)):
            if data is not None and not data.exists():
                raise FedstanError(f"There is no file {data}. Check the path given to {flag}.")
        if "roc" in dict(plots) and self.performance is None:
            raise FedstanError("An ROC curve needs new rows. Give them with --performance.")
        paths = [self.out, self.report, *(path for _, path in tables + plots)]
        check_outputs(paths, [*inputs, self.predict, self.performance])

    def _bound(self) -> float | dict[str, float]:
        texts = self.sensitivity or ["1"]
        if len(texts) == 1 and "=" not in texts[0]:
            return at_least_zero("--sensitivity", numbers("--sensitivity", texts[0]))
        bounds: dict[str, float] = {}
        for text in texts:
            pair("--sensitivity", text, "age=0.5")
            term, _, bound = text.rpartition("=")  # a term may hold =, and a number cannot
            put(
                "--sensitivity", bounds, term, at_least_zero("--sensitivity", numbers("--sensitivity", bound))
            )
        return bounds

    def _tables(self, fit: "fs.Fit", reading: TableOptions) -> Callable[[str], Any]:
        def predictions() -> Any:
            table = fit.predict(reading.read(self.predict or Path()), level=self.level)
            return table.set_axis(range(1, len(table) + 1)).rename_axis("row")

        makers: dict[str, Callable[[], Any]] = {
            "summary": lambda: fit.summary(self.level, self.interval),
            "target": lambda: fit.target.summary(self.level),
            "sites": lambda: fit.sites,
            "heterogeneity": lambda: fit.heterogeneity,
            "cov": lambda: fit.cov,
            "diagnostics": lambda: fit.target.diagnostics,
            "draws": lambda: fit.target.draws,
            "leave-one-out": lambda: fit.leave_one_out(level=self.level, interval=self.interval),
            "sensitivity": lambda: fit.sensitivity(self._bound(), units=self.units, level=self.level),
            "transform": lambda: fit.transform(arithmetic(self.transform or ()), level=self.level),
            "predict": predictions,
            "performance": lambda: fit.performance(
                self.performance and reading.read(self.performance), level=self.level
            ),
            "characteristics": lambda: fit.describe_sites(labels_in(self.labels)),
            "validation": lambda: fit.validation(self.level),
            "test": lambda: tested(fit, self.test).droplevel(1),
        }
        return cache(lambda kind: makers[kind]())

    def deliver(self, fit: "fs.Fit", reading: TableOptions) -> None:
        """Print and write what was asked for. The fit is saved first, so a later mistake cannot lose it."""
        from fedstan.display.report import write_report
        from fedstan.display.text import as_text
        from fedstan.results.estimate import by_interval, with_labels
        from fedstan.results.fit import record_of

        tables, plots = (
            paths_by_kind("--table", self.table, TABLES),
            paths_by_kind("--plot", self.plot, PLOTS),
        )
        if self.out is not None:
            fit.save(self.out)
            announce(f"Wrote {self.out}")
        if record_of(fit).draws is None and any(kind in ("trace", "draws") for kind, _ in tables + plots):
            raise FedstanError(
                "A broadcast does not carry the draws. Save them with `fedstan target --fit FILE`, and give "
                "that file to `fedstan combine` in place of the broadcast."
            )
        fit = by_interval(fit, self.interval)
        table, found = self._tables(fit, reading), shown(fit, self.level, self.interval)
        print(as_text(found))

        def intervals(kind: str) -> str:
            method = table(kind).columns.name
            return f"{method} p-values" if kind == "test" else f"{100 * self.level:g}% {method} intervals"

        for kind, asked, title in (
            ("diagnostics", self.diagnostics, "The target's chains"),
            ("leave-one-out", self.leave_one_out, "Without each site"),
            ("sensitivity", self.sensitivity, "Allowing for bias in the sources"),
            ("transform", self.transform, "Transformed"),
            ("test", self.test, "Joint tests"),
            ("performance", self.performance, f"Performance on {self.performance} ({found.estimator})"),
            ("predict", self.predict and "predict" not in dict(tables), "Fitted"),
        ):
            if asked:
                show(f"{title} ({intervals(kind)})" if kind in WITH_INTERVALS else title, table(kind))
        for kind, path in tables:
            write_table(path, with_interval(table(kind)) if kind in WITH_INTERVALS else table(kind))
            announce(f"Wrote {path}" + (f", with {intervals(kind)}" if kind in WITH_INTERVALS else ""))
        found = with_labels(found, labels_in(self.labels))
        for kind, path in plots:
            from fedstan.display.plots import plot
            from fedstan.results.assessed import roc_of

            rows = reading.read(self.performance) if kind == "roc" and self.performance else None
            plot(found, kind, path, roc_of(fit, kind, rows, self.level))
            announce(f"Wrote {path}")
        if self.report is not None:
            write_report(found, self.report)
            announce(f"Wrote {self.report}")


def tested(result: Any, texts: Texts) -> Any:
    """Each --test, in one table. A plus joins the names of one test, unless it is inside brackets."""
    import pandas as pd

    tables = {text: result.test([name.strip() for name in _PLUS.split(text)]) for text in texts or ()}
    return pd.concat(tables, names=["test", None])


def shown(result: Any, level: float, interval: str | None = None) -> Any:
    """A result's findings, with flags in place of Python's options."""
    from fedstan.display.findings import Wording
    from fedstan.results.estimate import findings

    return findings(result, level, Wording(reword=for_shell), interval)


def scan_shown(scan: Any, level: float, interval: str | None = None) -> Any:
    from fedstan.display.findings import Wording
    from fedstan.results.scan import scan_findings

    return scan_findings(scan, level, lambda _: Wording(reword=for_shell), interval)


def show(title: str, table: Any) -> None:
    print(f"\n{title}\n{table.to_string(float_format='{:.4g}'.format)}")
