"""The commands of a study with many models."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Typer

from fedstan.cli.options import (
    BorrowingOptions,
    DisclosureOptions,
    ModelOptions,
    SamplingOptions,
    TableOptions,
    Texts,
    numbers,
    option,
)
from fedstan.cli.outputs import paths_by_kind
from fedstan.cli.running import Command, command
from fedstan.cli.simulate import Workers, parts, write_tidy
from fedstan.cli.study import DataFile, Site, review_advice
from fedstan.cli.writing import check_outputs
from fedstan.errors import FedstanError
from fedstan.progress import announce
from fedstan.validation import choice, number

if TYPE_CHECKING:
    from fedstan.models.model import Model
    from fedstan.scan import ScanFit

app = Typer(
    help="Fit many models at once: a grid of taus, or a list of outcomes.",
    no_args_is_help=True,
    rich_markup_mode=None,
)
_TABLES = ("summary", "failures")


@dataclass(frozen=True, kw_only=True)
class GridOptions:
    taus: Annotated[Texts, option("T,T", "Fit the quantile model at each of these.")] = None
    outcome: Annotated[Texts, option("COLUMN", "Put this on the formula's left side. Repeatable.")] = None
    outcomes_file: Annotated[Path | None, option("FILE", "More outcomes, one name on each line.")] = None

    def build(self, base: ModelOptions) -> list["Model"]:
        from fedstan.scan import over_outcomes, over_taus

        models: list[Any] = [base.build()]
        outcomes = [*(self.outcome or ()), *self._listed()]
        if not self.taus and not outcomes:
            raise FedstanError("A scan needs several models. Add --taus, --outcome or --outcomes-file.")
        if self.taus:
            if base.model != "quantile" or base.tau is not None:
                raise FedstanError("--taus applies to the quantile model, in place of --tau. Remove one.")
            models = over_taus(models, [numbers("--taus", text) for text in parts(self.taus)])  # type: ignore[misc]
        return over_outcomes(models, outcomes) if outcomes else models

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
class ExecutorOptions:
    workers: Workers = None
    cluster: Annotated[
        str | None, option("ADDRESS", "Run on this Dask cluster instead. It receives the patient rows.")
    ] = None


@dataclass(frozen=True, kw_only=True)
class ScanOutputs:
    out: Annotated[Path | None, option("FILE", "Save the fits as JSON.")] = None
    table: Annotated[Texts, option("[KIND=]FILE", "Write CSV: summary (default), failures. Repeatable.")] = (
        None
    )
    plot: Annotated[Path | None, option("FILE", "Draw coefficients against tau: PNG, SVG or PDF.")] = None
    plot_outcome: Annotated[Texts, option("COLUMN", "Draw only this outcome. Repeatable.")] = None
    plot_term: Annotated[Texts, option("TERM", "Draw only this term. Repeatable.")] = None
    level: Annotated[float, option("LEVEL", "The intervals' confidence level. Default 0.95.")] = 0.95
    interval: Annotated[str, option("wald|robust", "Default wald. The q-values follow it.")] = "wald"

    def check(self, inputs: Iterable[Path | None]) -> None:
        from fedstan.results.figures import file_format

        number("--level", self.level, above=0, below=1)
        choice("--interval", self.interval, ("wald", "robust"))
        if self.plot is not None:
            file_format(self.plot)
        elif self.plot_outcome or self.plot_term:
            raise FedstanError("--plot-outcome and --plot-term choose what --plot draws. Add --plot FILE.")
        tables = paths_by_kind("--table", self.table, _TABLES)
        check_outputs([self.out, self.plot, *(path for _, path in tables)], inputs)

    def deliver(self, fit: "ScanFit") -> None:
        if self.out is not None:
            fit.save(self.out)
            announce(f"Wrote {self.out}")
        summary = fit.summary(self.level, self.interval)
        print(fit._text(f"combined, {100 * self.level:g}% {self.interval} intervals", summary))
        for kind, path in paths_by_kind("--table", self.table, _TABLES):
            write_tidy(path, summary if kind == "summary" else fit.failures)
        if self.plot is not None:
            chosen = {"outcomes": self.plot_outcome, "terms": self.plot_term}
            fit.plot(self.plot, level=self.level, interval=self.interval, **chosen)
            announce(f"Wrote {self.plot}")


def target(
    *,
    data: DataFile,
    model_options: ModelOptions,
    grid: GridOptions,
    site: Site,
    out: Annotated[Path, option("FILE", "Where to write the broadcast.")],
    sampling: SamplingOptions,
    executor: ExecutorOptions,
    reading: TableOptions,
    rules: DisclosureOptions,
) -> None:
    """Fit every model at the target, and write one broadcast.

    \b
    Examples:
      fedstan scan target boston.csv --model quantile --formula "sbp ~ age + bmi" \\
          --taus 0.1,0.25,0.5,0.75,0.9 --site Boston --seed 1 --out broadcast.json
      fedstan scan target boston.csv --model rank --formula "y ~ age + bmi + score" \\
          --outcomes-file phenotypes.txt --site Boston --out broadcast.json
    """
    from fedstan import scan

    check_outputs([out], [*reading.files(data), grid.outcomes_file])
    options = {"site": site, "disclosure": rules.build(), **sampling.keywords(), **vars(executor)}
    result = scan.fit_target(grid.build(model_options), reading.read(data), **options)
    result.broadcast.save(out)
    print(f"{result}\n\nWrote the broadcast to {out}.\n{review_advice(out)}")


def respond(
    *,
    broadcast: Annotated[Path, Argument(metavar="BROADCAST", help="The file that the target sent.")],
    data: DataFile,
    site: Site,
    out: Annotated[Path, option("FILE", "Where to write the reply.")],
    executor: ExecutorOptions,
    reading: TableOptions,
    rules: DisclosureOptions,
) -> None:
    """Answer every model at a source, declining those that fail there.

    \b
    Example:
      fedstan scan respond broadcast.json leeds.csv --site Leeds --out leeds.json
    """
    from fedstan import scan
    from fedstan.exchange.loading import load_message

    check_outputs([out], [broadcast, *reading.files(data)])
    message = load_message(broadcast, scan.ScanBroadcast)
    reply = scan.respond(message, reading.read(data), site=site, disclosure=rules.build(), **vars(executor))
    reply.save(out)
    answered = sum(one.reply.summary is not None for one in reply.models)
    print(f"{reply.site} answers {answered} of the {len(reply.models)} models that {message.site} sent.")
    print(f"Wrote the reply to {out}.\n{review_advice(out)}")


def combine(
    *,
    broadcast: Annotated[Path, Argument(metavar="BROADCAST", help="The broadcast, or a saved scan alone.")],
    replies: Annotated[list[Path] | None, Argument(metavar="REPLY...", help="One from each source.")] = None,
    borrowing: BorrowingOptions,
    outputs: ScanOutputs,
    executor: ExecutorOptions,
) -> None:
    """Combine the replies for every model, or show a saved scan.

    \b
    Examples:
      fedstan scan combine broadcast.json leeds.json oslo.json --out scan.json --table table.csv
      fedstan scan combine scan.json --interval robust --plot taus.png --plot-term age
    """
    from fedstan import scan
    from fedstan.exchange.loading import load_message
    from fedstan.exchange.scan_messages import ScanFitRecord

    outputs.check([broadcast, *(replies or ())])
    first: Any = load_message(broadcast, scan.ScanBroadcast, ScanFitRecord)
    if isinstance(first, scan.ScanBroadcast):
        answers = [load_message(path, scan.ScanReply) for path in replies or ()]
        outputs.deliver(scan.combine(first, answers, **borrowing.keywords(), **vars(executor)))
    elif replies or borrowing.keywords():
        raise FedstanError(f"{broadcast} is combined already. To combine afresh, give the scan's broadcast.")
    else:
        outputs.deliver(scan.ScanFit(first))


def run(
    *,
    data: DataFile,
    model_options: ModelOptions,
    grid: GridOptions,
    site_column: Annotated[str, option("COLUMN", "The column that names each row's site.")],
    target: Annotated[str, option("NAME", "The site whose coefficients are wanted.")],
    sampling: SamplingOptions,
    borrowing: BorrowingOptions,
    outputs: ScanOutputs,
    executor: ExecutorOptions,
    reading: TableOptions,
    rules: DisclosureOptions,
) -> None:
    """Run a whole scan on one table that holds every site.

    \b
    Example:
      fedstan scan run pooled.csv --model quantile --formula "sbp ~ age + bmi" --taus 0.25,0.5,0.75 \\
          --site-column hospital --target Boston --seed 1 --table table.csv --plot taus.png
    """
    from fedstan import scan
    from fedstan.data import preload, split_sites
    from fedstan.data.columns import listing, match_labels

    outputs.check([*reading.files(data), grid.outcomes_file])
    models, options = grid.build(model_options), {**sampling.keywords(), **borrowing.keywords()}
    if outputs.plot is not None and len(parts(grid.taus)) < 2:
        raise FedstanError("--plot draws coefficients against tau. Give --taus two values or more.")
    if "penalty_level" in options:
        options["settings"] = replace(options["settings"], penalty_level=options.pop("penalty_level"))
    pooled = preload(reading.read(data), [model.formula for model in models], [site_column])
    sites = split_sites(pooled, site_column, models[0].formula)
    (position,) = match_labels([target], list(sites))
    if position < 0:
        raise FedstanError(
            f"--target is {target!r}, which column {site_column!r} does not hold. Choose from "
            f"{listing(sites, 20)}."
        )
    name = list(sites)[position]
    options |= {"site": name, "disclosure": rules.build(), **vars(executor)}
    outputs.deliver(scan.federate(models, sites.pop(name), sites, **options))


for _function in (target, respond, combine, run):
    app.command(cls=Command)(command(_function))
