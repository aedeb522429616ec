"""Whether messages belong together, and whether a broadcast is safe to answer."""

from collections.abc import Sequence

from fedstan.errors import FedstanError
from fedstan.exchange.messages import Broadcast, Reply


def site_name(site: object) -> str:
    if not isinstance(site, str) or not site.strip():
        raise FedstanError(f"site is {site!r}. Give the site a name.")
    return site.strip()


def check_answerable(broadcast: Broadcast, site: str) -> None:
    if site == broadcast.site:
        raise FedstanError(f"{site!r} is the target of this broadcast. A source needs a name of its own.")


def check_replies(broadcast: Broadcast, replies: Sequence[Reply]) -> None:
    seen = {broadcast.site}
    for reply in replies:
        if reply.broadcast != broadcast.id:
            raise FedstanError(f"The reply from {reply.site!r} answers another broadcast. Send it this one.")
        if reply.site in seen:
            raise FedstanError(f"There are two files from {reply.site!r}. Keep one.")
        seen.add(reply.site)
