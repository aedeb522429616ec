"""The commands of a study."""

import shlex
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from fedstan.cli.options import (
    BorrowingOptions,
    DisclosureOptions,
    ModelOptions,
    SamplingOptions,
    TableOptions,
    option,
)
from fedstan.cli.outputs import OutputOptions, show
from fedstan.cli.wording import for_shell
from fedstan.cli.writing import check_outputs
from fedstan.errors import FedstanError, warn
from fedstan.progress import announce
from fedstan.validation import number

if TYPE_CHECKING:
    from fedstan.data import RowCount

DataFile = Annotated[
    Path, Argument(metavar="DATA", help="A table: CSV, Parquet, xlsx, Stata, SAS, SPSS, RDS or PLINK text.")
]
Site = Annotated[str, option("NAME", "This site's name.")]


def _rows(rows: "RowCount") -> str:
    dropped = "; ".join(f"{reason}: {count:,}" for reason, count in rows.dropped.items())
    return f"{rows.used:,} of {rows.read:,} rows used" + (f" (dropped for {dropped})" if dropped else "")


def review_advice(path: Path) -> str:
    return f"Before you send it, see all that it holds: fedstan inspect {shlex.quote(str(path))}"


def target(
    *,
    data: DataFile,
    model_options: ModelOptions,
    site: Site,
    out: Annotated[Path, option("FILE", "Where to write the broadcast.")],
    fit: Annotated[Path | None, option("FILE", "Also save the target's own fit, with its draws.")] = None,
    level: Annotated[float, option("LEVEL", "The intervals' confidence level. Default 0.95.")] = 0.95,
    diagnostics: Annotated[bool, Option("--diagnostics", help="Print the chains' diagnostics.")] = False,
    sampling: SamplingOptions,
    reading: TableOptions,
    rules: DisclosureOptions,
) -> None:
    """Fit the model at the target, and write the broadcast.

    \b
    Examples:
      fedstan target boston.csv --model quantile --tau 0.9 --formula "sbp ~ age + bmi + sex" \\
          --site-specific Intercept --site Boston --seed 1 --out broadcast.json --fit boston-fit.json
      fedstan target pheno.csv --join geno.raw --id IID --model rank \\
          --formula "diabetes ~ age + waist + rs1801282_G" --site Boston --out broadcast.json
    """
    from fedstan import workflow

    number("--level", level, above=0, below=1)
    check_outputs([out, fit], reading.files(data))
    result = workflow.fit_target(
        model_options.build(), reading.read(data), site=site, disclosure=rules.build(), **sampling.keywords()
    )
    result.broadcast.save(out)
    if fit is not None:
        workflow.combine(result, []).save(fit)
        announce(f"Wrote {fit}, which stays at this site.")
    print(result._relabelled({}, for_shell)._text(level))
    if diagnostics:
        show("The target's chains", result.diagnostics)
    print(f"\nWrote the broadcast to {out}.\n{review_advice(out)}")


def respond(
    *,
    broadcast: Annotated[Path, Argument(metavar="BROADCAST", help="The file that the target sent.")],
    data: DataFile,
    site: Site,
    out: Annotated[Path, option("FILE", "Where to write the reply.")],
    decline: Annotated[
        bool, Option("--decline", help="If the data cannot support the model, write a reply that says so.")
    ] = False,
    reading: TableOptions,
    rules: DisclosureOptions,
) -> None:
    """Answer a broadcast at a source. Needs no CmdStan.

    \b
    Examples:
      fedstan respond broadcast.json leeds.csv --site Leeds --out leeds.json
      fedstan respond broadcast.json export.xlsx --site Leeds --out leeds.json --rename gender=sex \\
          --levels sex:M=Male --levels sex:F=Female --missing age=-9 --min-cell 10
    """
    from fedstan import workflow
    from fedstan.exchange.loading import load_message
    from fedstan.exchange.messages import Broadcast

    check_outputs([out], [broadcast, *reading.files(data)])
    message = load_message(broadcast, Broadcast)
    reply = workflow.respond(
        message, reading.read(data), site=site, disclosure=rules.build(), decline=decline
    )
    reply.save(out)
    print(f"{message.site} asks for: {message.model._title()}, {message.coding.formula!r}.")
    if reply.summary is None:
        print(f"{reply.site} declines: {reply.declined}")
    else:
        print(f"{reply.site} answers with {_rows(reply.summary.rows)}.")
    print(f"Wrote the reply to {out}.\n{review_advice(out)}")


def combine(
    *,
    broadcast: Annotated[Path, Argument(metavar="BROADCAST", help="The broadcast, or a saved fit.")],
    replies: Annotated[list[Path] | None, Argument(metavar="REPLY...", help="One from each source.")] = None,
    borrowing: BorrowingOptions,
    outputs: OutputOptions,
    reading: TableOptions,
) -> None:
    """Combine the replies, or show a saved fit.

    A saved fit with replies stands for its broadcast and adds the draws. Alone, it keeps its own replies.
    The options for reading a table apply to --predict.

    \b
    Examples:
      fedstan combine broadcast.json leeds.json oslo.json --out fit.json --table table.csv
      fedstan combine boston-fit.json leeds.json oslo.json --report report.html --plot trace=trace.png
      fedstan combine fit.json --interval robust --leave-one-out --sensitivity 1
      fedstan combine fit.json --predict new.csv --table predict=fitted.csv
    """
    from fedstan import workflow
    from fedstan.exchange.loading import load_message
    from fedstan.exchange.messages import Broadcast, FitRecord, Message, Reply
    from fedstan.results.fit import Fit

    outputs.check([broadcast, *(replies or ()), *reading.files(None)])
    if outputs.predict is None and reading != TableOptions():
        raise FedstanError("The options for reading a table apply only to --predict here. Remove them.")
    options = borrowing.keywords()
    first: Message = load_message(broadcast, Broadcast, FitRecord)
    answers = [load_message(path, Reply) for path in replies or ()]
    if isinstance(first, Broadcast):
        fit = workflow.combine(first, answers, **options)
    elif isinstance(first, FitRecord) and (answers or options):
        if not answers:
            answers = list(first.replies)
            saved = {"borrow": first.borrow, "penalty": first.penalty, "penalty_level": first.penalty_level}
            options = {**saved, **options}
        if absent := sorted({r.site for r in first.replies} - {r.site for r in answers}):
            warn(f"The saved fit's replies from {absent} are not used. List their files too, to keep them.")
        fit = workflow.combine(Fit(first).target, answers, **options)
    else:
        assert isinstance(first, FitRecord)
        fit = Fit(first)
    outputs.deliver(fit, reading)


def run(
    *,
    data: DataFile,
    model_options: ModelOptions,
    site_column: Annotated[str, option("COLUMN", "The column that names each row's site.")],
    target: Annotated[str, option("NAME", "The site whose coefficients are wanted.")],
    sampling: SamplingOptions,
    borrowing: BorrowingOptions,
    outputs: OutputOptions,
    meta_analyse: Annotated[
        float | None, option("ALPHA", "Also print a meta-analysis of the sites that pass a test at ALPHA.")
    ] = None,
    reading: TableOptions,
    rules: DisclosureOptions,
) -> None:
    """Run a whole study on one table that holds every site.

    \b
    Example:
      fedstan run pooled.csv --model rank --formula "diabetes ~ age + waist + sex" \\
          --site-column hospital --target Boston --seed 1 --table table.csv --report report.html
    """
    from fedstan import meta_analysis, workflow
    from fedstan.data import split_sites
    from fedstan.data.columns import listing, match_labels

    outputs.check(reading.files(data))
    if meta_analyse is not None:
        number("--meta-analyse", meta_analyse, above=0, below=1)
    model, options = model_options.build(), {**sampling.keywords(), **borrowing.keywords()}
    if "penalty_level" in options:
        options["settings"] = replace(options["settings"], penalty_level=options.pop("penalty_level"))
    sites = split_sites(reading.read(data), site_column, model.formula)
    (position,) = match_labels([target], list(sites))
    if position < 0:
        raise FedstanError(
            f"--target is {target!r}, which column {site_column!r} does not hold. Choose from "
            f"{listing(sites, 20)}."
        )
    name = list(sites)[position]
    fit = workflow.federate(model, sites.pop(name), sites, site=name, disclosure=rules.build(), **options)
    outputs.deliver(fit, reading)
    if meta_analyse is not None:
        pooled = meta_analysis.meta_analyse(fit.target, sites, alpha=meta_analyse)
        show("Meta-analysis, for comparison", pooled.summary(outputs.level))
        show("Sites in the meta-analysis", pooled.sites)


def inspect(
    file: Annotated[Path, Argument(metavar="FILE", help="Any JSON file that fedstan wrote.")],
) -> None:
    """Check a file, and say in words all that it holds.

    \b
    Example:
      fedstan inspect leeds.json
    """
    from fedstan.exchange.loading import load_message

    print(load_message(file).describe())
