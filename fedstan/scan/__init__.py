"""Many models at once, such as a grid of taus or a list of outcomes, with one file each way."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from fedstan.exchange.scan_messages import ScanBroadcast, ScanReply
    from fedstan.scan.models import over_outcomes, over_taus
    from fedstan.scan.results import ScanFit, ScanTarget
    from fedstan.scan.workflow import combine, federate, fit_target, respond

__all__ = [
    "ScanBroadcast",
    "ScanFit",
    "ScanReply",
    "ScanTarget",
    "combine",
    "federate",
    "fit_target",
    "over_outcomes",
    "over_taus",
    "respond",
]

# Imported on first use, so that opening a file does not load the steps.
_HOMES = {
    **dict.fromkeys(("ScanBroadcast", "ScanReply"), "exchange.scan_messages"),
    **dict.fromkeys(("over_outcomes", "over_taus"), "scan.models"),
    **dict.fromkeys(("ScanFit", "ScanTarget"), "scan.results"),
    **dict.fromkeys(("combine", "federate", "fit_target", "respond"), "scan.workflow"),
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"fedstan.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'fedstan.scan' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
