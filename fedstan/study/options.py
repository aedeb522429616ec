"""The options of each step. Python, a scan, the command line and R all fill in these."""

import secrets
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

from fedstan.common.signatures import Options
from fedstan.common.validation import choice, instance, names, whole
from fedstan.errors import FedstanError
from fedstan.exchange import Disclosure
from fedstan.exchange.sites import check_distinct, site_name
from fedstan.inference.settings import Settings, penalty_levels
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
        instance("disclosure", self.disclosure, Disclosure | None, "Give fs.Disclosure(...).")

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
        instance("settings", self.settings, Settings | None, "Give fs.Settings(...).")
        vars(self)["seed"] = (
            secrets.randbelow(2**31) if self.seed is None else whole("seed", self.seed, least=0)
        )
        choice("sampler", self.sampler, ("stan", "metropolis"))

    def at(self, source: str) -> SourceOptions:
        """For an analyst who answers for the sources too."""
        return SourceOptions(site=source, disclosure=self.disclosure)


@dataclass(frozen=True, kw_only=True)
class BorrowingOptions(Options):
    """Parameters
    ----------
    borrow
        ``"adaptive"`` lets the lasso choose. ``"all"``, or a list of site names, borrows without a penalty.
    penalty
        ``"group"``, the default, takes a site in or out whole. ``"lasso"`` penalises each weight, and is the
        default under `Settings.paper`.
    penalty_level
        Lambda, in place of the broadcast's setting.
    """

    borrow: str | Sequence[str] = "adaptive"
    penalty: str | None = None
    penalty_level: float | Sequence[float] | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.borrow, str):
            vars(self)["borrow"] = names("borrow", self.borrow)
        elif self.borrow not in ("adaptive", "all"):
            raise FedstanError(f"borrow is {self.borrow!r}. Give 'adaptive', 'all' or a list of site names.")
        if self.penalty is not None:
            choice("penalty", self.penalty, ("group", "lasso"))
        if self.penalty_level is not None:
            vars(self)["penalty_level"] = penalty_levels(self.penalty_level)

    def check(self, sites: list[str]) -> None:
        for name in () if isinstance(self.borrow, str) else self.borrow:
            if name not in sites:
                raise FedstanError(f"borrow names {name!r}, which sent no reply. The sources are {sites}.")

    def under(self, settings: Settings) -> dict[str, Any]:
        """With the defaults that a broadcast's settings imply, as a fit records them."""
        defaults = {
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
        raise FedstanError(f"replies is of type {type(replies).__name__}. {mend}")
    return [instance("A reply", reply, kind, mend) for reply in replies]


def source_options(sources: Any, target: TargetOptions, borrowing: BorrowingOptions) -> list[SourceOptions]:
    """Checked before the target's fit is paid for."""
    mend = "Give a dictionary from each site's name to its data."
    options = list(map(target.at, instance("sources", sources, Mapping, mend)))
    check_distinct(target.site, [one.site for one in options])
    borrowing.check([one.site for one in options])
    return options
