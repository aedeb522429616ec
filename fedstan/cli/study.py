"""The commands of a study."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

import fedstan as fs
from fedstan.cli.options import BorrowingOptions, Diagnostics, Level, TableOptions, option
from fedstan.cli.outputs import OutputOptions, show, shown
from fedstan.cli.running import printable
from fedstan.cli.steps import Pooled, Replies, Site, Source, Target, loaded
from fedstan.cli.writing import check_outputs, write_table
from fedstan.common.validation import number
from fedstan.errors import FedstanError, warn
from fedstan.runtime.progress import announce


def target(
    *,
    step: Target,
    fit: Annotated[Path | None, option("FILE", "Also save the target's own fit, with its draws.")] = None,
    level: Level = 0.95,
    diagnostics: Diagnostics = False,
) -> None:
    """Fit the model at the target, and write the broadcast.

    \b
    Examples:
      fedstan target boston.csv --model quantile --tau 0.9 --formula "sbp ~ age + bmi + sex" \\
          --site-specific Intercept --site Boston --seed 1 --out broadcast.json --fit boston-fit.json
      fedstan target pheno.csv --join geno.raw --id IID --model rank \\
          --formula "diabetes ~ age + waist + rs1801282_G" --site Boston --out broadcast.json
    """
    from fedstan.display.text import as_text

    number("--level", level, above=0, below=1)
    check_outputs([step.out, fit], step.files(step.data))
    result = step.fit(fs.fit_target, step.stated())
    if fit is not None:
        fs.combine(result, [], borrow="adaptive").save(fit)
        announce(f"Wrote {fit}, which stays at this site.")
    print(as_text(shown(result, level)))
    if diagnostics:
        show("The target's chains", result.diagnostics)
    print()
    step.send(result.broadcast, "broadcast")


def respond(
    *,
    step: Source,
    decline: Annotated[
        bool, Option("--decline", help="If the data cannot support the model, write a reply that says so.")
    ] = False,
) -> None:
    """Answer a broadcast at a source. Needs no CmdStan.

    \b
    Examples:
      fedstan respond broadcast.json leeds.csv --site Leeds --out leeds.json
      fedstan respond broadcast.json export.xlsx --site Leeds --out leeds.json --rename gender=sex \\
          --levels sex:M=Male --levels sex:F=Female --missing age=-9 --min-cell 10
    """
    from fedstan.display.sites import causes, rows_of

    message, reply = step.answer(fs.respond, fs.Broadcast, decline=decline)
    print(f"{message.site} asks for: {message.model.title()}, {message.coding.formula!r}.")
    if reply.summary is None:
        print(f"{reply.site} declines: {reply.declined}")
    else:
        why = f" (dropped for {dropped})" if (dropped := causes(reply.summary)) else ""
        print(f"{reply.site} answers with {rows_of(reply.summary)} used{why}.")
    step.send(reply, "reply")


def check(
    *,
    broadcast: Annotated[Path, Argument(metavar="BROADCAST", help="The file that the target sent.")],
    site: Site,
) -> None:
    """List every problem that a source's table has with a broadcast. Nothing is fitted or written.

    Exits 1 if any would stop a reply.

    \b
    Example:
      fedstan check broadcast.json leeds.csv --rename gender=sex
    """
    from fedstan.study.checking import problems_of

    message = loaded(broadcast, fs.Broadcast, fs.scan.ScanBroadcast)
    problems = problems_of(message, site.read(site.data), **site.keywords())
    for severity, _, text in problems:
        print(printable(f"{severity.capitalize()}: " + text))
    errors = sum(severity == "error" for severity, *_ in problems)
    print(
        f"Mend the {'error' if errors == 1 else f'{errors} errors'} before you respond."
        if errors
        else "The table can answer this broadcast."
    )
    raise Exit(1 if errors else 0)


def combine(
    *,
    broadcast: Annotated[Path, Argument(metavar="BROADCAST", help="The broadcast, or a saved fit.")],
    replies: Replies = None,
    borrowing: BorrowingOptions,
    outputs: OutputOptions,
    reading: TableOptions,
) -> None:
    """Combine the replies, or show a saved fit.

    A saved fit with replies stands for its broadcast and adds the draws. Alone, it keeps its own replies.
    The options for reading a table apply to --predict and --performance.

    \b
    Examples:
      fedstan combine broadcast.json leeds.json oslo.json --borrow partial --out fit.json --table table.csv
      fedstan combine boston-fit.json leeds.json oslo.json --borrow partial --plot trace=trace.png
      fedstan combine fit.json --interval partial --report report.html --labels "bmi=Body mass index"
      fedstan combine fit.json --interval robust --leave-one-out --sensitivity 1
      fedstan combine fit.json --predict new.csv --table predict=fitted.csv
      fedstan combine fit.json --test stage --performance new.csv --plot roc=roc.png
    """
    from fedstan.exchange.messages import FitRecord

    outputs.check([broadcast, *(replies or ()), *reading.files(None)])
    if outputs.predict is None and outputs.performance is None and reading != TableOptions():
        raise FedstanError(
            "The options for reading a table apply only to --predict and --performance here. Remove them."
        )
    options, first = borrowing.keywords(), loaded(broadcast, fs.Broadcast, FitRecord)
    answers = [loaded(path, fs.Reply) for path in replies or ()]
    if isinstance(first, fs.Broadcast):
        fit = fs.combine(first, answers, **options)
    elif answers or options:
        if not answers:
            answers, options = (
                list(first.replies),
                {name: getattr(first, name) for name in vars(borrowing)} | options,
            )
        if absent := sorted({r.site for r in first.replies} - {r.site for r in answers}):
            warn(f"The saved fit's replies from {absent} are not used. List their files too, to keep them.")
        fit = fs.combine(fs.Fit(first).target, answers, **options)
    else:
        fit = fs.Fit(first)
    outputs.deliver(fit, reading)


def run(
    *,
    step: Pooled,
    borrowing: BorrowingOptions,
    outputs: OutputOptions,
    meta_analyse: Annotated[
        float | None, option("ALPHA", "Also print a meta-analysis of the sites that pass a test at ALPHA.")
    ] = None,
) -> None:
    """Run a whole study on one table that holds every site.

    \b
    Example:
      fedstan run pooled.csv --model rank --formula "diabetes ~ age + waist + sex" \\
          --site-column hospital --target Boston --seed 1 --borrow partial --table table.csv --report report.html
    """
    outputs.check(step.files(step.data))
    if meta_analyse is not None:
        number("--meta-analyse", meta_analyse, above=0, below=1)
    model, options = step.stated(), borrowing.keywords()
    study = step.split([model.formula])
    fit = fs.federate(model, **study, **options)
    outputs.deliver(fit, step)
    if meta_analyse is not None:
        pooled = fs.meta_analyse(fit.target, study["sources"], alpha=meta_analyse)
        show("Meta-analysis, for comparison", pooled.summary(outputs.level))
        show("Sites in the meta-analysis", pooled.sites)


def inspect(
    file: Annotated[Path, Argument(metavar="FILE", help="Any file that fedstan wrote.")],
    table: Annotated[
        Path | None, option("FILE", "Also write the table for an output checker, as CSV.")
    ] = None,
) -> None:
    """Check a file, and say in words all that it holds.

    \b
    Examples:
      fedstan inspect leeds.json
      fedstan inspect leeds.json --table checklist.csv
    """
    check_outputs([table], [file])
    from fedstan.exchange.loading import is_parquet

    if is_parquet(file):
        from fedstan.genome.store import load_store

        message = (whole := load_store(file)).header
    else:
        message = whole = loaded(file)
    print(whole.describe())
    if table is not None:
        import pandas as pd

        from fedstan.exchange.checklist import items
        from fedstan.exchange.file import parts_of

        write_table(
            table,
            pd.DataFrame([item for part in parts_of(message) for item in items(part)]).set_index("site"),
        )
        announce(f"Wrote {table}")
