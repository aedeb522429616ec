"""The steps' options, checked and with their defaults filled in, for one model or a scan."""

import secrets
from collections.abc import Iterable, Mapping
from typing import Any, TypeVar

from fedstan.errors import FedstanError
from fedstan.exchange.disclosure import Disclosure
from fedstan.settings import Settings, penalty_levels
from fedstan.validation import choice, instance, names, whole

R = TypeVar("R")


def sampling_options(settings: Settings | None, seed: int | None, sampler: str) -> tuple[Settings, int, str]:
    return (
        instance(
            "settings", Settings() if settings is None else settings, Settings, "Give fs.Settings(...)."
        ),
        secrets.randbelow(2**31) if seed is None else whole("seed", seed, least=0),
        choice("sampler", sampler, ("stan", "metropolis")),
    )


def listed_replies(replies: Iterable[R], kind: type[R], mend: str) -> list[R]:
    if isinstance(replies, (kind, Mapping, str)) or not isinstance(replies, Iterable):
        raise FedstanError(f"replies is of type {type(replies).__name__}. {mend}")
    return [instance("A reply", reply, kind, mend) for reply in replies]


def disclosure_rules(disclosure: Disclosure | None) -> Disclosure:
    return (
        Disclosure()
        if disclosure is None
        else instance("disclosure", disclosure, Disclosure, "Give fs.Disclosure(...).")
    )


def borrowing_options(
    sites: list[str], settings: Settings, borrow: object, penalty: object, level: object
) -> dict[str, Any]:
    if not isinstance(borrow, str):
        borrow = names("borrow", borrow)
        unknown = [name for name in borrow if name not in sites]
        if unknown:
            raise FedstanError(f"borrow names {unknown[0]!r}, which sent no reply. The sources are {sites}.")
    elif borrow not in ("adaptive", "all"):
        raise FedstanError(f"borrow is {borrow!r}. Give 'adaptive', 'all' or a list of site names.")
    default = "lasso" if settings.literal else "group"
    return {
        "borrow": borrow,
        "penalty": choice("penalty", default if penalty is None else penalty, ("group", "lasso")),
        "penalty_level": settings.penalty_level if level is None else penalty_levels(level),
    }
