"""Multi-site inference with non-smooth objectives.

The public interface is the names in `__all__` and the modules `datasets`, `r`, `scan` and `simulation`.
Every other module is internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from fedstan.errors import FedstanError, FedstanWarning

if TYPE_CHECKING:
    from fedstan.data import Table
    from fedstan.exchange.disclosure import Disclosure
    from fedstan.exchange.messages import Broadcast, Reply
    from fedstan.meta_analysis import meta_analyse
    from fedstan.models.custom import Custom
    from fedstan.models.quantile import Quantile
    from fedstan.models.rank import Rank
    from fedstan.results.fit import Fit
    from fedstan.results.target_fit import TargetFit
    from fedstan.saved import load
    from fedstan.settings import Settings
    from fedstan.workflow import combine, federate, fit_target, respond

__all__ = [
    "Broadcast",
    "Custom",
    "Disclosure",
    "FedstanError",
    "FedstanWarning",
    "Fit",
    "Quantile",
    "Rank",
    "Reply",
    "Settings",
    "Table",
    "TargetFit",
    "combine",
    "federate",
    "fit_target",
    "load",
    "meta_analyse",
    "respond",
]

# Names are imported on first use, so that `import fedstan` and `fedstan --help` are instant.
_HOMES = {
    "Broadcast": "exchange.messages",
    "Custom": "models.custom",
    "Disclosure": "exchange.disclosure",
    "Fit": "results.fit",
    "load": "saved",
    "meta_analyse": "meta_analysis",
    "Quantile": "models.quantile",
    "Rank": "models.rank",
    "Reply": "exchange.messages",
    "Settings": "settings",
    "Table": "data",
    "TargetFit": "results.target_fit",
    **dict.fromkeys(("combine", "federate", "fit_target", "respond"), "workflow"),
}
_MODULES = ("datasets", "r", "scan", "simulation")


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"fedstan.{_HOMES[name]}"), name)
    if name in _MODULES:
        return import_module(f"fedstan.{name}")
    if name == "__version__":
        return import_module("fedstan.version").VERSION
    raise AttributeError(f"module 'fedstan' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
