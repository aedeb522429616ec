"""The quantile model: its declaration, its objective and their kernels."""

from importlib import import_module
from typing import Any


def __getattr__(name: str) -> Any:
    """Pickles of 0.1 name these here. They are imported late, so that the declaration stays light."""
    if name not in ("Quantile", "QuantileFamily"):
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.model"), name)
