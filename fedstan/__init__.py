"""Multi-site inference with non-smooth objectives.

The public interface is the names in `__all__` and the modules `datasets`, `genome`, `r`, `scan` and `simulation`.
Every other module is internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from fedstan import compat
from fedstan.errors import FedstanError, FedstanWarning
from fedstan.runtime import requirements as _requirements

if TYPE_CHECKING:
    from fedstan.exchange.disclosure import Disclosure
    from fedstan.exchange.messages import Broadcast, Reply
    from fedstan.inference.settings import Settings
    from fedstan.models.custom.model import Custom
    from fedstan.models.quantile.declaration import Quantile
    from fedstan.models.rank.declaration import Rank
    from fedstan.opening import load
    from fedstan.results.fit import Fit
    from fedstan.results.risk import RiskModel, Validation
    from fedstan.results.target_fit import TargetFit
    from fedstan.study.checking import check
    from fedstan.study.meta_analysis import meta_analyse
    from fedstan.study.single import combine, federate, fit_target
    from fedstan.study.source import respond
    from fedstan.study.validating import validate
    from fedstan.tables.table import Table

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
    "RiskModel",
    "Settings",
    "Table",
    "TargetFit",
    "Validation",
    "check",
    "combine",
    "federate",
    "fit_target",
    "load",
    "meta_analyse",
    "respond",
    "validate",
]  # fmt: skip

# Names are imported on first use, so that `import fedstan` and `fedstan --help` are instant.
_HOMES = {
    "exchange.disclosure": "Disclosure",
    "exchange.messages": "Broadcast Reply",
    "inference.settings": "Settings",
    "models.custom": "Custom",
    "results.risk": "RiskModel Validation",
    "study.validating": "validate",
    "results.fit": "Fit",
    "results.target_fit": "TargetFit",
    "study.meta_analysis": "meta_analyse",
    "opening": "load",
    "study.single": "combine federate fit_target",
    "study.source": "respond",
    "study.checking": "check",
    "tables.table": "Table",
}
_MODULES = ("datasets", "genome", "r", "scan", "simulation")
compat.install()
_requirements.explain_missing_packages()


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names.split():
            return getattr(import_module(f"fedstan.{home}"), name)
    if name in _MODULES:
        return import_module(f"fedstan.{name}")
    if name == "__version__":
        return import_module("fedstan.version").VERSION
    for model in import_module("fedstan.models.declaration").built_in_models().values():
        if name == model.__name__:
            return model
    raise AttributeError(f"module 'fedstan' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
