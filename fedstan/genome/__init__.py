"""A quantile regression on each variant of the genome in turn, with one file each way."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from fedstan.exchange.genome_messages import GenomeBroadcast
    from fedstan.genome.results import GenomeFit
    from fedstan.genome.source import GenomeReply, respond
    from fedstan.genome.steps import combine, federate, fit_target

__all__ = ["GenomeBroadcast", "GenomeFit", "GenomeReply", "combine", "federate", "fit_target", "respond"]

# Names are imported on first use, so that a source does not wait for what only a target needs.
_HOMES = {
    "exchange.genome_messages": "GenomeBroadcast",
    "genome.results": "GenomeFit",
    "genome.source": "GenomeReply respond",
    "genome.steps": "combine federate fit_target",
}


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names.split():
            return getattr(import_module(f"fedstan.{home}"), name)
    raise AttributeError(f"module 'fedstan.genome' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
