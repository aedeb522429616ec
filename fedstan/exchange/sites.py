"""The names of sites."""

from collections.abc import Sequence

from fedstan.errors import FedstanError
from fedstan.exchange.base import has_control
from fedstan.formulas.expression import MAX_NAME
from fedstan.tables.columns import tidy


def site_name(site: object) -> str:
    name = site.strip() if isinstance(site, str) else ""
    if not 0 < len(name) <= MAX_NAME or has_control(name):
        raise FedstanError(
            f"site is {repr(site)[:80]}. Give the site a name of up to {MAX_NAME} characters, with no control "
            "characters."
        )
    return name


def folded_name(site: str) -> str:
    return tidy(site).casefold()


def check_distinct(target: str, sources: Sequence[str]) -> None:
    if len(set(map(folded_name, (target, *sources)))) <= len(sources):
        raise FedstanError(
            f"The target {target!r} and the sources {sources} need distinct names. Rename one."
        )
