"""Many models at once, such as a grid of taus or a list of outcomes, with one file each way."""

from fedstan.exchange.scan_messages import ScanBroadcast, ScanReply
from fedstan.results.scan import ScanFit, ScanTarget
from fedstan.study.grids import over_outcomes, over_taus
from fedstan.study.scan import combine, federate, fit_target, respond

__all__ = [
    "ScanBroadcast", "ScanFit", "ScanReply", "ScanTarget",
    "combine", "federate", "fit_target", "over_outcomes", "over_taus", "respond",
]  # fmt: skip
__path__: list[str] = []  # the release had modules under this one, which `compat` still finds
