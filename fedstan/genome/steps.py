"""The target's steps of a genome scan, and all three at once."""

from collections.abc import Iterable, Mapping, Sequence
from numbers import Real

from fedstan.common.notices import gathered, naming
from fedstan.common.signatures import flattened
from fedstan.common.validation import choice, instance, number, refused
from fedstan.errors import FedstanError, UnsuitableDataError
from fedstan.exchange import Disclosure, sealed
from fedstan.exchange.genome_messages import MOST_TAUS, GenomeBroadcast, GenomeFitHeader, Scanned
from fedstan.exchange.sites import check_distinct, site_name
from fedstan.genome.combining import combined
from fedstan.genome.results import GenomeFit
from fedstan.genome.source import GenomeReply, ScanOptions, respond, scan_rows, stated_rules
from fedstan.models.quantile.declaration import Quantile
from fedstan.notice import Notice
from fedstan.privacy.screening import Screened
from fedstan.study.options import ExecutorOptions, SourceOptions, listed_replies
from fedstan.study.steps import target_rows
from fedstan.tables.table import Data
from fedstan.version import VERSION

_DECILES = tuple(k / 10 for k in range(1, 10))
_BORROW = ("partial", "adaptive", "all")


def _taus(given: object, model: Quantile) -> tuple[float, ...]:
    if given is None:
        return _DECILES if model.tau == 0.5 else (model.tau,)
    listed = [given] if isinstance(given, Real | str) or not isinstance(given, Iterable) else list(given)
    if not 0 < len(listed) <= MOST_TAUS:
        raise refused("taus", given, f"Give from 1 to {MOST_TAUS} numbers.")
    # Rounded, since a tau names columns, and a range may give 0.30000000000000004.
    return tuple(sorted({round(number("taus", tau, above=0, below=1), 9) for tau in listed}))


@flattened
def fit_target(
    model: Quantile,
    data: Data,
    *,
    taus: Sequence[float] | None = None,
    site: str = "target",
    disclosure: Disclosure | None = None,
    options: ScanOptions,
) -> GenomeFit:
    """Scan the target's variants, and prepare the broadcast. This needs neither CmdStan nor a compiler.

    Parameters
    ----------
    model
        A `Quantile` whose formula holds the trait and the covariates. Each variant is added to it in turn.
    data
        A `Table` with `genotypes`.
    taus
        The quantiles. By default 0.1, 0.2 and so on to 0.9, or the model's own if that is not 0.5.
    site, disclosure
        The target's name, and its disclosure rules.

    Examples
    --------
    >>> own = fs.genome.fit_target(fs.Quantile("trait ~ age"), biobanks["Boston"], taus=[0.1, 0.5, 0.9])
    >>> len(own.summary())
    180
    """
    instance("model", model, Quantile, Notice("A genome scan needs {fs.Quantile:call}(...)."))
    if model.optional:
        raise FedstanError(
            Notice(
                "{optional:option} does not apply to a genome scan. Remove it, and let each site that has such a "
                "column name it in {adjust_for:option}."
            )
        )
    own, grid = SourceOptions(site=site, disclosure=disclosure), _taus(taus, model)

    def read() -> tuple[GenomeBroadcast, Screened]:
        rows = target_rows(model, data, own.rules)
        asked = {
            "coding": rows.coding,
            "taus": grid,
            "spread_ties": model.spread_ties,
            "build": options.build,
        }
        return sealed(
            GenomeBroadcast, software=VERSION, site=own.site, rules=stated_rules(own), **asked
        ), rows

    def header(broadcast: GenomeBroadcast, scan: Scanned) -> GenomeFitHeader:
        return GenomeFitHeader(
            software=VERSION, broadcast=broadcast, scan=scan, sources=(), borrow="partial", loci=0, spread=()
        )

    return GenomeFit(scan_rows(read, header, own, options))


def combine(target: GenomeFit, replies: Iterable[GenomeReply], *, borrow: str = "partial") -> GenomeFit:
    """Align each source's alleles with the target's, and borrow for every variant and tau.

    Parameters
    ----------
    target
        The result of `fit_target`. The broadcast does not serve, since it holds no variant.
    replies
        One from each source.
    borrow
        The result that the fit shows unless asked for another: ``"partial"`` pooling, or the Wald interval of the
        paper's ``"adaptive"`` lasso. With ``"all"``, the Wald interval is that of a fixed-effect meta-analysis.

    Examples
    --------
    >>> reply = fs.genome.respond(own.broadcast, biobanks["Oslo"], site="Oslo")
    >>> fs.genome.combine(own, [reply]).sites["matched"].tolist()
    [60]
    """
    mend = Notice("Give the result of {fs.genome.fit_target:call}, which holds the target's own variants.")
    instance("target", target, GenomeFit, mend)
    mend = Notice("Give a list of what {fs.genome.respond:call} returns or {fs.load:call} reads.")
    stores = [reply._store for reply in listed_replies(replies, GenomeReply, mend)]
    return GenomeFit(combined(target._store, stores, choice("borrow", borrow, _BORROW)))


@flattened
def federate(
    model: Quantile,
    target: Data,
    sources: Mapping[str, Data],
    *,
    taus: Sequence[float] | None = None,
    site: str = "target",
    disclosure: Disclosure | None = None,
    borrow: str = "partial",
    build: str | None = None,
    executor: ExecutorOptions,
) -> GenomeFit:
    """`fit_target`, `respond` at each source, and `combine`, for an analyst who holds every table.

    Parameters
    ----------
    model, target, taus, site, disclosure, build
        As in `fit_target`.
    sources
        Each source's name and data. One that cannot support the model is left out, with a warning.
    borrow
        As in `combine`.

    Examples
    --------
    >>> fit = fs.genome.federate(fs.Quantile("trait ~ age"), biobanks.pop("Boston"), biobanks, taus=[0.1, 0.9])
    >>> fit.hits()["variant"].tolist()
    ['rs7']
    """
    instance(
        "sources", sources, Mapping, Notice("Give {a dictionary:call} from each site's name to its data.")
    )
    check_distinct(site := site_name(site), list(map(site_name, sources)))
    choice("borrow", borrow, _BORROW)
    shared = {"disclosure": disclosure or Disclosure(small_cells="drop"), "build": build, **vars(executor)}
    replies = []
    with gathered() as heard:
        with heard.at(site), naming(site):
            own = fit_target(model, target, taus=taus, site=site, **shared)
        for name, data in sources.items():
            try:
                with heard.at(name), naming(name, but=UnsuitableDataError):
                    replies.append(respond(own.broadcast, data, site=name, **shared))
            except UnsuitableDataError as error:
                heard.absent[name] = str(error)
    return combine(own, replies, borrow=borrow)
