"""The commands that turn a fit into risks, apply them, and check them."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from typer import Argument

import fedstan as fs
from fedstan.cli.options import Level, TableOptions, Texts, numbers, option
from fedstan.cli.outputs import Interval, Labels, labels_in, paths_by_kind, show, shown
from fedstan.cli.steps import Site, loaded
from fedstan.cli.writing import check_outputs, write_table
from fedstan.common.signatures import Options
from fedstan.runtime.progress import announce

CURVES = ("calibration", "net-benefit", "roc")
FitFile = Annotated[
    Path, Argument(metavar="FIT", help="From `fedstan combine --out` or `fedstan target --fit`.")
]
RiskFile = Annotated[Path, Argument(metavar="RISK", help="From `fedstan calibrate`.")]


@dataclass(frozen=True, kw_only=True)
class _Fitted(Options):
    fit: FitFile


@dataclass(frozen=True, kw_only=True)
class _Calibrating(Site, _Fitted):
    pass


@dataclass(frozen=True, kw_only=True)
class _Calibrated(Options):
    risk: RiskFile


@dataclass(frozen=True, kw_only=True)
class _Validating(Site, _Calibrated):
    pass


def _opened(path: Path, kind: str) -> Any:
    from fedstan.exchange.loading import FORMATS
    from fedstan.study.saved import opened_as_result

    return opened_as_result(loaded(path, FORMATS[f"fedstan.{kind}"]))


def calibrate(
    *,
    step: _Calibrating,
    out: Annotated[Path, option("FILE", "Where to write the risk model.")],
    times: Annotated[str | None, option("T[,T]", "For a censored outcome: the times of the risks.")] = None,
    start: Annotated[
        float | None, option("T", "With late entry: the time from which risks run. Default 0.")
    ] = None,
) -> None:
    """Turn a rank model's score into absolute risks, on the target's rows.

    \b
    Example:
      fedstan calibrate fit.json boston.csv --times 1,5 --out score.json
    """
    check_outputs([out], [step.fit, *step.files(step.data)])
    stated = None if times is None else numbers("--times", times)
    risk = _opened(step.fit, "fit").calibrate(
        step.read(step.data), times=stated, start=start, **step.keywords()
    )
    risk.save(out)
    print(f"{risk}\n\nWrote the risk model to {out}.")


def predict(
    risk: RiskFile,
    data: Annotated[Path, Argument(metavar="DATA", help="A table of the predictors.")],
    *,
    reading: TableOptions,
    out: Annotated[Path | None, option("FILE", "Write CSV, in place of printing.")] = None,
    level: Level = 0.95,
) -> None:
    """Give each row's risk, with its interval.

    \b
    Example:
      fedstan predict score.json patients.csv --out risks.csv
    """
    from fedstan.results.risk import by_row_and_time

    check_outputs([out], [risk, *reading.files(data)])
    table = by_row_and_time(_opened(risk, "risk").predict(reading.read(data), level=level)).set_index("row")
    if out is None:
        show("Risks", table)
    else:
        write_table(out, table)
        announce(f"Wrote {out}")


def validate(
    *,
    step: _Validating,
    site: Annotated[str, option("NAME", "This site's name.")],
    by: Annotated[str | None, option("COLUMN", "Also measure each of its subgroups.")] = None,
    out: Annotated[Path | None, option("FILE", "Where to write the file that this site sends.")] = None,
    table: Annotated[
        Texts, option("[KIND=]FILE", f"Write CSV: summary (default), {', '.join(CURVES)}. Repeatable.")
    ] = None,
    plot: Annotated[
        Texts, option("[KIND=]FILE", f"Draw {', '.join(CURVES)}. Default calibration. Repeatable.")
    ] = None,
    level: Level = 0.95,
) -> None:
    """Check a risk model on a site's rows. Needs no CmdStan.

    \b
    Example:
      fedstan validate score.json oslo.csv --site Oslo --by sex --out oslo.json --plot calibration.png
    """
    from fedstan.display.risk_content import as_text, validation_section
    from fedstan.results.risk import saved_form

    tables, plots = (
        paths_by_kind("--table", table, ("summary", *CURVES)),
        paths_by_kind("--plot", plot, CURVES),
    )
    check_outputs([out, *(path for _, path in tables + plots)], [step.risk, *step.files(step.data)])
    check = fs.validate(_opened(step.risk, "risk"), step.read(step.data), site=site, by=by, **step.keywords())
    print(as_text([validation_section([saved_form(check)], level)]))
    if out is not None:
        check.save(out)
        print(
            f"Wrote the validation to {out}. Before you send it, see all that it holds with fedstan inspect."
        )
    for kind, path in tables:
        summary = check.summary(level).assign(apparent=saved_form(check).apparent)
        write_table(path, summary if kind == "summary" else check.curve(kind, level).set_index("group"))
        announce(f"Wrote {path}")
    for kind, path in plots:
        check.plot(kind, path, level=level)
        announce(f"Wrote {path}")


def report(
    fit: FitFile,
    validations: Annotated[
        list[Path] | None, Argument(metavar="VALIDATION...", help="From `fedstan validate`.")
    ] = None,
    *,
    out: Annotated[Path, option("FILE", "Where to write the HTML file.")],
    risk: Annotated[Path | None, option("FILE", "The risk model, from `fedstan calibrate`.")] = None,
    level: Level = 0.95,
    interval: Interval = None,
    labels: Labels = None,
) -> None:
    """Write a saved fit's report, with its risk model and each site's validation.

    \b
    Example:
      fedstan report fit.json oslo.json leeds.json --risk score.json --out report.html
    """
    from fedstan.display.report import write_report
    from fedstan.results.estimate import with_labels
    from fedstan.results.risk import for_report

    check_outputs([out], [fit, risk, *(validations or ())])
    found = with_labels(shown(_opened(fit, "fit"), level, interval), labels_in(labels))
    checks = [_opened(path, "validation") for path in validations or ()]
    write_report(found, out, *for_report(found.broadcast, _opened(risk, "risk") if risk else None, checks))
    announce(f"Wrote {out}")
