"""The options of each step. Python, a scan, the command line and R all fill in these."""

import secrets
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

from fedstan.common.signatures import Options
from fedstan.common.validation import choice, instance, names, number, refused, whole
from fedstan.errors import FedstanError, tell
from fedstan.exchange import Disclosure
from fedstan.exchange.sites import check_distinct, site_name
from fedstan.inference.settings import Settings, penalty_levels
from fedstan.notice import Notice
from fedstan.runtime.executor import check_executor

R = TypeVar("R")


@dataclass(frozen=True, kw_only=True)
class SourceOptions(Options):
    """Parameters
    ----------
    site
        This site's name.
    disclosure
        This site's disclosure rules.
    """

    site: str
    disclosure: Disclosure | None = None

    def __post_init__(self) -> None:
        vars(self)["site"] = site_name(self.site)
        instance("disclosure", self.disclosure, Disclosure | None, Notice("Give {fs.Disclosure:call}(...)."))

    @property
    def rules(self) -> Disclosure:
        return self.disclosure or Disclosure()


@dataclass(frozen=True, kw_only=True)
class TargetOptions(SourceOptions):
    """Parameters
    ----------
    site, disclosure
        The target's name, and its disclosure rules.
    seed
        The same seed gives the same numbers. By default one is drawn, and recorded in the broadcast.
    sampler
        ``"stan"``, or ``"metropolis"``, which needs neither CmdStan nor a compiler.
    settings
        The algorithm's options.
    """

    site: str = "target"
    seed: int | None = None
    sampler: str = "stan"
    settings: Settings | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        instance("settings", self.settings, Settings | None, Notice("Give {fs.Settings:call}(...)."))
        vars(self)["seed"] = (
            secrets.randbelow(2**31) if self.seed is None else whole("seed", self.seed, least=0)
        )
        choice("sampler", self.sampler, ("stan", "metropolis"))

    def holding_all(self) -> "TargetOptions":
        """For an analyst who holds every table. With no rules given, a few rows do not cost a whole site."""
        return replace(self, disclosure=self.disclosure or Disclosure(small_cells="drop"))


@dataclass(frozen=True, kw_only=True)
class BorrowingOptions(Options):
    """Parameters
    ----------
    borrow
        ``"partial"`` pools the sites partly, allowing for differences between them. ``"adaptive"``, the paper's
        way, lets a lasso choose those that seem the same as the target. ``"all"``, or a list of site names,
        borrows without a penalty. Left unsaid, it is ``"adaptive"``, with a warning.
    penalty
        ``"group"``, the default, takes a site in or out whole. ``"lasso"`` penalises each weight, and is the
        default under `Settings.paper`.
    penalty_level
        Lambda, in place of the broadcast's setting.
    prior_scale
        For partial pooling, the scale of the prior on the spread between sites of one kind, as a share of the
        standard error that one row would give. The default is 0.07.
    """

    borrow: str | Sequence[str] | None = None
    penalty: str | None = None
    penalty_level: float | Sequence[float] | None = None
    prior_scale: float | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.borrow, str | None):
            vars(self)["borrow"] = names("borrow", self.borrow)
        elif self.borrow not in (None, "adaptive", "all", "partial"):
            raise refused("borrow", self.borrow, "Give 'partial', 'adaptive', 'all' or a list of site names.")
        if self.prior_scale is not None:
            vars(self)["prior_scale"] = number("prior_scale", self.prior_scale, above=1e-6, below=100)
        if self.penalty is not None:
            choice("penalty", self.penalty, ("group", "lasso"))
        if self.penalty_level is not None:
            vars(self)["penalty_level"] = penalty_levels(self.penalty_level)

    def check(self, sites: list[str]) -> None:
        for name in () if isinstance(self.borrow, str) else self.borrow or ():
            if name not in sites:
                raise FedstanError(
                    Notice(
                        "{borrow:name} names {name!r}, which sent no reply. The sources are {sites}.",
                        name=name,
                        sites=sites,
                    )
                )

    def warn_if_unsaid(self, settings: Settings) -> None:
        """A penalty, or the paper's settings, say that the paper's way is meant."""
        if (self.borrow, self.penalty, self.penalty_level, settings.penalty_level) == (
            None,
        ) * 4 and not settings.literal:
            tell(
                Notice(
                    "No way of borrowing was chosen, so this fit uses the paper's lasso ({borrow:option}).",
                    borrow="adaptive",
                )
                + Notice(
                    " Its Wald interval takes the borrowed sites to equal the target, and is too narrow on real sites. "
                    "Partial pooling ({borrow:option}) holds its level there. Name either to silence this.",
                    borrow="partial",
                )
            )

    def under(self, settings: Settings) -> dict[str, Any]:
        """With the defaults that a broadcast's settings imply, as a fit records them."""
        defaults = {
            "borrow": "adaptive",
            "penalty": "lasso" if settings.literal else "group",
            "penalty_level": settings.penalty_level,
        }
        return {name: defaults.get(name) if value is None else value for name, value in vars(self).items()}


@dataclass(frozen=True, kw_only=True)
class ExecutorOptions(Options):
    """Parameters
    ----------
    workers
        The number of local processes. By default, one for each core once the work proves long.
    cluster
        The address of a Dask scheduler instead. Its machines receive the rows of the columns in use.
    """

    workers: int | None = None
    cluster: str | None = None

    def __post_init__(self) -> None:
        check_executor(self.workers, self.cluster)


def listed_replies(replies: Iterable[R], kind: type[R], mend: str) -> list[R]:
    if isinstance(replies, (kind, Mapping, str)) or not isinstance(replies, Iterable):
        raise FedstanError(f"replies is of type {type(replies).__name__}. " + mend)
    return [instance("A reply", reply, kind, mend) for reply in replies]


def source_options(sources: Any, target: TargetOptions, borrowing: BorrowingOptions) -> list[SourceOptions]:
    """Checked before the target's fit is paid for."""
    mend = Notice("Give {a dictionary:call} from each site's name to its data.")
    options = [
        SourceOptions(site=site, disclosure=target.disclosure)
        for site in instance("sources", sources, Mapping, mend)
    ]
    check_distinct(target.site, [one.site for one in options])
    borrowing.check([one.site for one in options])
    return options
