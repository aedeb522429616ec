"""The commands of a genome scan."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option, Typer

import fedstan as fs
from fedstan.cli.options import Level, SamplingOptions, Texts, given, numbers, option
from fedstan.cli.outputs import paths_by_kind
from fedstan.cli.running import Command, command
from fedstan.cli.simulate import ExecutorOptions, parts, write_tidy
from fedstan.cli.steps import Replies, Sending, Site, Source, Split
from fedstan.cli.writing import check_outputs
from fedstan.common.signatures import Options
from fedstan.common.validation import choice, number
from fedstan.errors import FedstanError
from fedstan.runtime.progress import announce

app = Typer(
    help="Scan the genome for variants that move a trait's quantiles.",
    no_args_is_help=True,
    rich_markup_mode=None,
)
_TABLES, _PLOTS = ("hits", "summary", "sites", "unmatched"), ("manhattan", "qq", "effects")
Build = Annotated[str | None, option("NAME", "The genome build of the positions, such as GRCh38.")]
Borrow = Annotated[str | None, option("partial|adaptive|all", "How to borrow. Default partial.")]
Interval = Annotated[
    str | None, option("partial|wald|target", "The result to give. By default, the fit's own.")
]
Scan = Annotated[Path, Argument(metavar="SCAN", help="The target's own scan, or a combined one.")]


@dataclass(frozen=True, kw_only=True)
class ScanOptions(ExecutorOptions):
    build: Build = None
    predictions: Annotated[Path | None, option("FILE", "regenie's predictions, to allow for relatives.")] = (
        None
    )
    checkpoint: Annotated[
        Path | None,
        option("FOLDER", "Keep finished blocks here, so that a killed run resumes. It stays at this site."),
    ] = None


@dataclass(frozen=True, kw_only=True)
class Question(Options):
    formula: Annotated[str, option("FORMULA", 'The trait and the covariates, such as "ldl ~ age + sex".')]
    taus: Annotated[Texts, option("T,T", "The quantiles. Default 0.1, 0.2 and so on to 0.9.")] = None
    spread_ties: Annotated[
        bool,
        Option("--spread-ties/--no-spread-ties", help="Spread a rounded trait's ties, or take it as it is."),
    ] = True

    def keywords(self) -> dict[str, Any]:
        taus = [numbers("--taus", text) for text in parts(self.taus)]
        return {"model": fs.Quantile(self.formula, spread_ties=self.spread_ties), "taus": taus or None}


@dataclass(frozen=True, kw_only=True)
class GenomeOutputs(Options):
    out: Annotated[Path | None, option("FILE", "Save the fit as Parquet.")] = None
    table: Annotated[
        Texts, option("[KIND=]FILE", f"Write CSV: {', '.join(_TABLES)}. Default hits. Repeatable.")
    ] = None
    plot: Annotated[
        Texts,
        option("[KIND=]FILE", f"Draw PNG, SVG or PDF: {', '.join(_PLOTS)}. Default manhattan. Repeatable."),
    ] = None
    report: Annotated[Path | None, option("FILE", "Write the report, one HTML file.")] = None
    variant: Annotated[Texts, option("NAME", "Only this one in the summary and the effects. Repeatable.")] = (
        None
    )
    below: Annotated[float | None, option("P", "Only such p-values in the summary and the hits.")] = None
    level: Level = 0.95
    interval: Interval = None

    def check(self, inputs: Iterable[Path | None]) -> None:
        from fedstan.display.figures import file_format

        number("--level", self.level, above=0, below=1)
        if self.interval is not None:
            choice("--interval", self.interval, ("partial", "wald", "target"))
        plots = [path for _, path in paths_by_kind("--plot", self.plot, _PLOTS)]
        for path in plots:
            file_format(path)
        tables = [path for _, path in paths_by_kind("--table", self.table, _TABLES)]
        check_outputs([self.out, self.report, *plots, *tables], inputs, parquet=self.out)

    def deliver(self, fit: Any) -> None:
        from fedstan.genome.results import as_text

        if self.out is not None:
            fit.save(self.out)
            announce(f"Wrote {self.out}")
        print(as_text(fit, self.interval, self.level))
        shown = {"level": self.level, "interval": self.interval}
        tables = {
            "hits": lambda: fit.hits(**given(below=self.below), **shown),
            "summary": lambda: fit.summary(variants=self.variant or None, below=self.below, **shown),
            "sites": lambda: fit.sites.reset_index(),
            "unmatched": fit.unmatched,
        }
        for kind, path in paths_by_kind("--table", self.table, _TABLES):
            table = tables[kind]()
            write_tidy(path, table.assign(**given(interval=table.columns.name)))
        for kind, path in paths_by_kind("--plot", self.plot, _PLOTS):
            fit.plot(kind, path, variants=self.variant or None, **shown)
            announce(f"Wrote {path}")
        if self.report is not None:
            fit.report(self.report, **shown)
            announce(f"Wrote {self.report}")


def target(
    *,
    step: Sending,
    question: Question,
    fit: Annotated[
        Path, option("FILE", "Where to save the target's own scan, as Parquet. It stays at this site.")
    ],
    options: ScanOptions,
) -> None:
    """Scan the target's variants, and write the broadcast.

    \b
    Example:
      fedstan genome target boston.tsv --genotypes boston.bed --formula "ldl ~ age + sex" --build GRCh38 \\
          --site Boston --out broadcast.json --fit boston.parquet
    """
    from fedstan.genome.results import as_text

    check_outputs([step.out, fit], [*step.files(step.data), options.predictions], parquet=fit)
    own = fs.genome.fit_target(
        data=step.read(step.data), site=step.site, **question.keywords(), **step.keywords(), **vars(options)
    )
    own.save(fit)
    announce(f"Wrote {fit}, which stays at this site.")
    print(f"{as_text(own)}\n")
    step.send(own.broadcast, "broadcast")


def respond(*, step: Source, options: ScanOptions) -> None:
    """Scan a source's variants, and write the reply.

    \b
    Example:
      fedstan genome respond broadcast.json oslo.tsv --genotypes oslo.pgen --adjust-for PC1 --adjust-for PC2 \\
          --build GRCh38 --checkpoint blocks --site Oslo --out oslo.parquet
    """
    step.send(
        step.answer(fs.genome.respond, fs.genome.GenomeBroadcast, parquet=True, **vars(options))[1], "reply"
    )


def _opened(path: Path, *kinds: type) -> Any:
    if not isinstance(found := fs.load(path), kinds):
        raise FedstanError(
            f"{path} is not the file that is needed here. Give first the scan that `fedstan genome target` saved with "
            "--fit, which holds the target's variants, and then any replies."
        )
    return found


def combine(*, scan: Scan, replies: Replies = None, borrow: Borrow = None, outputs: GenomeOutputs) -> None:
    """Combine the replies with the target's own scan, or show a saved scan.

    \b
    Examples:
      fedstan genome combine boston.parquet oslo.parquet leeds.parquet --out fit.parquet --report report.html
      fedstan genome combine fit.parquet --table hits.csv --plot manhattan.png --table unmatched=lost.csv
    """
    outputs.check([scan, *(replies or ())])
    if borrow is not None and not replies:
        raise FedstanError("--borrow needs the replies. List them, or choose a saved result with --interval.")
    fit = _opened(scan, fs.genome.GenomeFit)
    if replies:
        fit = fs.genome.combine(
            fit, [_opened(path, fs.genome.GenomeReply) for path in replies], **given(borrow=borrow)
        )
    outputs.deliver(fit)


def run(
    *,
    step: Split,
    question: Question,
    borrow: Borrow = None,
    build: Build = None,
    outputs: GenomeOutputs,
    executor: ExecutorOptions,
) -> None:
    """Run a whole scan on one table, and one set of genotypes, that hold every site.

    \b
    Example:
      fedstan genome run all.tsv --genotypes all.bed --formula "ldl ~ age + sex" --site-column ancestry \\
          --target AFR --out fit.parquet --report report.html
    """
    outputs.check(step.files(step.data))
    options = {**question.keywords(), **given(borrow=borrow, build=build), **vars(executor)}
    outputs.deliver(fs.genome.federate(**step.split([question.formula]), **options))


def refit(
    *,
    scan: Scan,
    step: Site,
    variant: Annotated[str, option("NAME", "The variant.")],
    tau: Annotated[float | None, option("T", "The quantile. By default, the variant's strongest.")] = None,
    out: Annotated[
        Path | None, option("FILE", "Write a broadcast, for `fedstan respond` at the sources.")
    ] = None,
    sampling: SamplingOptions,
) -> None:
    """Fit one variant exactly at the target, as the first step of an ordinary study.

    \b
    Example:
      fedstan genome refit fit.parquet boston.tsv --genotypes boston.bed --variant rs7903146 --out exact.json
    """
    from fedstan.cli.outputs import shown
    from fedstan.display.text import as_text

    check_outputs([out], [scan, *step.files(step.data)])
    options = {
        "seed": sampling.seed,
        "sampler": sampling.sampler,
        "settings": sampling.settings(),
        **step.keywords(),
    }
    own = _opened(scan, fs.genome.GenomeFit).refit(variant, step.read(step.data), tau=tau, **options)
    if out is not None:
        own.broadcast.save(out)
        announce(f"Wrote the broadcast to {out}.")
    print(as_text(shown(own, 0.95)))


def export(
    file: Annotated[Path, Argument(metavar="FILE", help="A reply, or the target's own or combined scan.")],
    text: Annotated[
        Path, Argument(metavar="TEXT", help="Where to write. A name that ends in .gz is compressed.")
    ],
    tau: Annotated[
        float | None, option("T", "Write this quantile in the GWAS Catalog's format, GWAS-SSF.")
    ] = None,
    interval: Interval = None,
) -> None:
    """Write tab-separated text: one tau for other tools, or without --tau every value that the file holds.

    \b
    Examples:
      fedstan genome export fit.parquet upper.tsv.gz --tau 0.9
      fedstan genome export oslo.parquet all.tsv
    """
    found = _opened(file, fs.genome.GenomeFit, fs.genome.GenomeReply)
    if interval is not None and isinstance(found, fs.genome.GenomeReply):
        raise FedstanError("A reply holds only the source's own result. Remove --interval.")
    found.export(text, tau, **given(interval=interval))
    announce(f"Wrote {text}")


for _function in (target, respond, combine, run, refit, export):
    app.command(cls=Command)(command(_function))
