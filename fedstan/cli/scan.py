"""The commands of a study with many models."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Typer

import fedstan as fs
from fedstan.cli.options import BorrowingOptions, Level, ModelOptions, Texts, numbers, option
from fedstan.cli.outputs import (
    Interval,
    Labels,
    labels_in,
    paths_by_kind,
    scan_shown,
    show,
    tested,
    with_interval,
)
from fedstan.cli.running import Command, command
from fedstan.cli.simulate import ExecutorOptions, parts, write_tidy
from fedstan.cli.steps import Pooled, Replies, Source, Target, loaded
from fedstan.cli.writing import check_outputs
from fedstan.common.signatures import Options
from fedstan.common.validation import choice, number
from fedstan.display.naming import INTERVALS
from fedstan.errors import FedstanError, warn
from fedstan.runtime.progress import announce

app = Typer(
    help="Fit many models at once: a grid of taus, or a list of outcomes.",
    no_args_is_help=True,
    rich_markup_mode=None,
)
_TABLES = ("summary", "failures", "performance", "test")


@dataclass(frozen=True, kw_only=True)
class GridOptions(Options):
    taus: Annotated[Texts, option("T,T", "Fit the quantile model at each of these.")] = None
    outcome: Annotated[Texts, option("COLUMN", "Put this on the formula's left side. Repeatable.")] = None
    outcomes_file: Annotated[Path | None, option("FILE", "More outcomes, one name on each line.")] = None

    def build(self, base: ModelOptions) -> list[Any]:
        models: list[Any] = [base.stated()]
        outcomes = [*(self.outcome or ()), *self._listed()]
        if not self.taus and not outcomes:
            raise FedstanError("A scan needs several models. Add --taus, --outcome or --outcomes-file.")
        if self.taus:
            if base.model != "quantile" or base.tau is not None:
                raise FedstanError("--taus applies to the quantile model, in place of --tau. Remove one.")
            models = fs.scan.over_taus(models, [numbers("--taus", text) for text in parts(self.taus)])
        return fs.scan.over_outcomes(models, outcomes) if outcomes else models

    def _listed(self) -> list[str]:
        if self.outcomes_file is None:
            return []
        try:
            lines = self.outcomes_file.read_text(encoding="utf-8-sig").splitlines()
        except (OSError, UnicodeError) as error:
            raise FedstanError(
                f"Cannot read {self.outcomes_file}: {error}. Give a UTF-8 text file."
            ) from error
        if not (names := [line.strip() for line in lines if line.strip()]):
            raise FedstanError(f"{self.outcomes_file} is empty. Put one outcome's name on each line.")
        return names


@dataclass(frozen=True, kw_only=True)
class ScanOutputs(Options):
    out: Annotated[Path | None, option("FILE", "Save the fits as JSON.")] = None
    table: Annotated[Texts, option("[KIND=]FILE", f"Write CSV: {', '.join(_TABLES)}. Repeatable.")] = None
    plot: Annotated[Path | None, option("FILE", "Draw coefficients against tau: PNG, SVG or PDF.")] = None
    plot_outcome: Annotated[Texts, option("COLUMN", "Draw only this outcome. Repeatable.")] = None
    plot_term: Annotated[Texts, option("TERM", "Draw only this term. Repeatable.")] = None
    test: Annotated[
        Texts, option("TERM[+TERM]", "Test across the taus: is it zero; is it constant. Repeatable.")
    ] = None
    level: Level = 0.95
    interval: Interval = None
    report: Annotated[Path | None, option("FILE", "Write the report, one HTML file.")] = None
    labels: Labels = None

    def check(self, inputs: Iterable[Path | None]) -> None:
        from fedstan.display.figures import file_format

        number("--level", self.level, above=0, below=1)
        if self.interval is not None:
            choice("--interval", self.interval, INTERVALS)
        labels_in(self.labels)
        if self.plot is not None:
            file_format(self.plot)
        elif self.plot_outcome or self.plot_term:
            raise FedstanError("--plot-outcome and --plot-term choose what --plot draws. Add --plot FILE.")
        tables = paths_by_kind("--table", self.table, _TABLES)
        if "test" in dict(tables) and not self.test:
            raise FedstanError("The test table needs --test. Add it.")
        check_outputs([self.out, self.plot, self.report, *(path for _, path in tables)], inputs)

    def deliver(self, fit: Any) -> None:
        from fedstan.display.text import as_text
        from fedstan.results.scan import report_of, scan_by

        if self.out is not None:
            fit.save(self.out)
            announce(f"Wrote {self.out}")
        fit = scan_by(fit, self.interval)
        found, labels = scan_shown(fit, self.level, self.interval), labels_in(self.labels)
        print(as_text(found))
        tables = {"summary": with_interval(found.table), "failures": fit.failures}
        if self.test:
            tests = tested(fit, self.test).droplevel(1)
            show("Tests across the taus", tests.drop(columns="formula"))
            tables["test"] = with_interval(tests).reset_index()
        for kind, path in paths_by_kind("--table", self.table, _TABLES):
            write_tidy(path, fit.performance(level=self.level) if kind == "performance" else tables[kind])
        if self.plot is not None:
            chosen = {"outcomes": self.plot_outcome, "terms": self.plot_term}
            fit.plot(self.plot, level=self.level, interval=self.interval, labels=labels, **chosen)
            announce(f"Wrote {self.plot}")
        if self.report is not None:
            report_of(fit, found, self.report, labels)
            announce(f"Wrote {self.report}")


def target(
    *,
    step: Target,
    grid: GridOptions,
    executor: ExecutorOptions,
    fit: Annotated[
        Path | None, option("FILE", "Also save the target's own fits, for a table or a report.")
    ] = None,
) -> None:
    """Fit every model at the target, and write one broadcast.

    \b
    Examples:
      fedstan scan target boston.csv --model quantile --formula "sbp ~ age + bmi" \\
          --taus 0.1,0.25,0.5,0.75,0.9 --site Boston --seed 1 --out broadcast.json
      fedstan scan target boston.csv --model rank --formula "y ~ age + bmi + score" \\
          --outcomes-file phenotypes.txt --site Boston --out broadcast.json
    """
    from fedstan.display.text import as_text

    check_outputs([step.out, fit], [*step.files(step.data), grid.outcomes_file])
    result = step.fit(fs.scan.fit_target, grid.build(step), **vars(executor))
    if fit is not None:
        fs.scan.combine(result, [], borrow="adaptive", workers=1).save(fit)
        announce(f"Wrote {fit}, which stays at this site.")
    print(f"{as_text(scan_shown(result, 0.95))}\n")
    step.send(result.broadcast, "broadcast")


def respond(*, step: Source, executor: ExecutorOptions) -> None:
    """Answer every model at a source, declining those that fail there.

    \b
    Example:
      fedstan scan respond broadcast.json leeds.csv --site Leeds --out leeds.json
    """
    message, reply = step.answer(fs.scan.respond, fs.scan.ScanBroadcast, **vars(executor))
    answered = sum(one.reply.summary is not None for one in reply.models)
    print(f"{reply.site} answers {answered} of the {len(reply.models)} models that {message.site} sent.")
    step.send(reply, "reply")


def combine(
    *,
    broadcast: Annotated[Path, Argument(metavar="BROADCAST", help="The broadcast, or a saved scan.")],
    replies: Replies = None,
    borrowing: BorrowingOptions,
    outputs: ScanOutputs,
    executor: ExecutorOptions,
) -> None:
    """Combine the replies for every model, or show a saved scan.

    A saved scan with replies stands for its broadcast. Alone, it keeps its own replies.

    \b
    Examples:
      fedstan scan combine broadcast.json leeds.json oslo.json --borrow partial --out scan.json
      fedstan scan combine scan.json --table table.csv --report report.html
      fedstan scan combine scan.json --interval robust --plot taus.png --plot-term age
    """
    from fedstan.exchange.scan_messages import ScanFitRecord
    from fedstan.results.scan import messages_in

    outputs.check([broadcast, *(replies or ())])
    options, first = borrowing.keywords(), loaded(broadcast, fs.scan.ScanBroadcast, ScanFitRecord)
    answers = [loaded(path, fs.scan.ScanReply) for path in replies or ()]
    if isinstance(first, ScanFitRecord):
        if not answers and not options:
            return outputs.deliver(fs.scan.ScanFit(first))
        saved, (first, own) = first.models[0].fit, messages_in(first)
        if not answers:
            answers, options = own, {name: getattr(saved, name) for name in vars(borrowing)} | options
        if absent := sorted({one.site for one in own} - {one.site for one in answers}):
            warn(f"The saved scan's replies from {absent} are not used. List their files too, to keep them.")
    outputs.deliver(fs.scan.combine(first, answers, **options, **vars(executor)))


def run(
    *,
    step: Pooled,
    grid: GridOptions,
    borrowing: BorrowingOptions,
    outputs: ScanOutputs,
    executor: ExecutorOptions,
) -> None:
    """Run a whole scan on one table that holds every site.

    \b
    Example:
      fedstan scan run pooled.csv --model quantile --formula "sbp ~ age + bmi" --taus 0.25,0.5,0.75 \\
          --site-column hospital --target Boston --seed 1 --borrow partial --table table.csv --plot taus.png
    """
    outputs.check([*step.files(step.data), grid.outcomes_file])
    models, options = grid.build(step), {**borrowing.keywords(), **vars(executor)}
    if outputs.plot is not None and len(parts(grid.taus)) < 2:
        raise FedstanError("--plot draws coefficients against tau. Give --taus two values or more.")
    outputs.deliver(fs.scan.federate(models, **step.split([model.formula for model in models]), **options))


for _function in (target, respond, combine, run):
    app.command(cls=Command)(command(_function))
