"""One site's scan, from its table to its file. It imports nothing that only a target needs."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from fedstan.common.signatures import flattened
from fedstan.common.validation import instance, refused
from fedstan.errors import FedstanError, UnsuitableDataError, recorded_warnings
from fedstan.exchange.base import has_control
from fedstan.exchange.disclosure import step_of
from fedstan.exchange.genome_messages import GenomeBroadcast, GenomeReplyHeader, Scanned
from fedstan.exchange.sites import folded_name
from fedstan.exchange.summary import Rules
from fedstan.formulas import code_source
from fedstan.genome.disclosing import Guard, least_carriers, noise_key, require_wide_bands, stated_rows
from fedstan.genome.scoring import scan_site
from fedstan.genome.store import H, Store, layout
from fedstan.models.quantile.model import QuantileFamily
from fedstan.notice import Notice
from fedstan.privacy.release import Release
from fedstan.privacy.screening import Screened, screened
from fedstan.runtime.files import PathLike
from fedstan.runtime.progress import announce
from fedstan.study.options import ExecutorOptions, SourceOptions
from fedstan.tables.table import Data
from fedstan.version import VERSION

_SAME_BUILD = {
    alias: f"grch{number}"
    for number, older in ((37, "hg19"), (38, "hg38"))
    for alias in (older, f"b{number}", f"{number}")
}


@dataclass(frozen=True, kw_only=True)
class ScanOptions(ExecutorOptions):
    """Parameters
    ----------
    workers, cluster
        As in `fedstan.scan.fit_target`. Each worker reads its own part of the genotypes.
    build
        The genome build of this site's positions, such as ``"GRCh38"``. Sites that state different ones are refused.
    predictions
        The path of regenie's leave-one-chromosome-out predictions, which allow for relatives as an offset.
    checkpoint
        A folder that keeps finished blocks, so that a killed run resumes. It holds exact results, and stays here.
    """

    build: str | None = None
    predictions: PathLike | None = None
    checkpoint: PathLike | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        build = self.build
        if build is not None and not (
            isinstance(build, str) and len(build.split()) == 1 and not has_control(build)
        ):
            raise refused("build", build, "Give one word, such as 'GRCh38'.")


def check_builds(stated: Sequence[tuple[str, str | None]]) -> None:
    """Each site with the build that it stated, if it did."""
    found: dict[str, str] = {}
    for site, build in stated:
        if build is not None:
            name = build.casefold().partition(".")[0]  # a patch moves no position
            found.setdefault(_SAME_BUILD.get(name, name), f"{site!r} is on {build}")
    if len(found) > 1:
        raise FedstanError(
            f"The genome builds disagree: {' and '.join(found.values())}. Lift the source's genotypes over to the "
            "target's build, and scan again."
        )


def stated_rules(options: SourceOptions) -> Rules:
    rules = options.rules
    return Rules(min_cell=rules.min_cell, policy=rules.policy, step=step_of(rules) if rules.policy else 1)


def scan_rows(
    read: Callable[[], tuple[GenomeBroadcast, Screened]],
    header: Callable[[GenomeBroadcast, Scanned], H],
    site: SourceOptions,
    options: ScanOptions,
) -> Store[H]:
    """`read` gives the broadcast and the site's rows. The target is the site that the broadcast names."""
    rules = site.rules
    with recorded_warnings() as warnings:
        broadcast, rows = read()
        rows.enforce()
        design, taus, least = rows.design, broadcast.taus, least_carriers(rules, broadcast.taus)
        if leaves := site.site != broadcast.site:
            require_wide_bands(len(design.y), taus, rules)
        release = Release(rows, replace(rules, describe=False))  # these files hold no Table 1
        passed = {name: value for name, value in vars(options).items() if name != "build"}
        passed |= {"least_count": least, "least_clusters": rules.min_cell}
        scan = scan_site(design, taus, spread_ties=broadcast.spread_ties, **passed)
    counts, key = stated_rows(release.rows, rules), noise_key(release.blur.noise, broadcast)
    guard = Guard(rules, key, (scan.n, counts.used), taus, leaves)

    def finished(variants: int) -> H:
        if not variants:
            raise UnsuitableDataError(
                f"No variant is carried by the {least} people whom a result needs. Check the genotypes, or add rows."
            )
        announce(
            f"{site.site} has results for {variants:,} of {scan.read:,} variants."
            + f" The others have under {least} carriers, or cannot be fitted." * (variants < scan.read)
        )
        found = Scanned(
            site=site.site,
            build=options.build,
            rows=counts,
            variants=variants,
            least_carriers=least,
            described=rules.describe,
            adjusted_for=release.adjusted_for,
            predictions=options.predictions is not None,
            rules=stated_rules(site),
            warnings=release.warnings(warnings),
        )
        return header(broadcast, found)

    store = Store.written(layout(taus, rules.describe), map(guard, scan), finished)
    release.record(broadcast.site)
    return store


class GenomeReply:
    """What a source sends back: its results for each variant. Made by `fedstan.genome.respond`; read by `load`."""

    def __init__(self, store: Store[GenomeReplyHeader]) -> None:
        self._store = store

    @property
    def site(self) -> str:
        """The source's name."""
        return self._store.header.scan.site

    def save(self, path: PathLike) -> None:
        """Write this as Parquet, which `fedstan.load` reads. An existing file is replaced only by a complete one."""
        self._store.save(path)

    def describe(self) -> str:
        """Say in plain words everything that the file holds."""
        return self._store.describe()

    def export(self, path: PathLike, tau: float | None = None) -> None:
        """Write tab-separated text: one `tau` in the GWAS Catalog's format, or without one every value of the file."""
        from fedstan.genome.export import export

        export(self._store, path, tau, "")

    def __repr__(self) -> str:
        return f"<fedstan genome reply from {self.site!r}: {self._store.header.scan.variants:,} variants>"


@flattened
def respond(
    broadcast: GenomeBroadcast, data: Data, *, site: SourceOptions, options: ScanOptions
) -> GenomeReply:
    """Scan a source's variants. This needs neither CmdStan nor a compiler.

    Parameters
    ----------
    broadcast
        From `load`.
    data
        A `Table` with `genotypes`.

    Examples
    --------
    >>> fs.genome.respond(own.broadcast, biobanks["Oslo"], site="Oslo")
    <fedstan genome reply from 'Oslo': 60 variants>
    """
    instance(
        "broadcast", broadcast, GenomeBroadcast, Notice("Give the broadcast of {fs.genome.fit_target:call}.")
    )
    if folded_name(site.site) == folded_name(broadcast.site):
        raise FedstanError(
            f"{site.site!r} is the target of this broadcast. A source needs a name of its own."
        )
    check_builds([(broadcast.site, broadcast.build), (site.site, options.build)])
    family, coding = (
        QuantileFamily(tau=broadcast.taus[0], spread_ties=broadcast.spread_ties),
        broadcast.coding,
    )

    def read() -> tuple[GenomeBroadcast, Screened]:
        return broadcast, screened(
            lambda rows: (family, coding, code_source(coding, rows)), data, site.rules, target=False
        )

    def header(_: GenomeBroadcast, scan: Scanned) -> GenomeReplyHeader:
        return GenomeReplyHeader(software=VERSION, broadcast=broadcast.id, taus=broadcast.taus, scan=scan)

    return GenomeReply(scan_rows(read, header, site, options))
