"""The modules that earlier releases had. Their pickles name them, and so may a user's imports."""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_MOVED = {
    "data": "tables.table formulas.coding formulas.design",
    "data.coding": "formulas.coding",
    "data.columns": "tables.columns",
    "data.design": "formulas.design",
    "data.extract": "tables.extract",
    "data.sheet": "tables.sheet",
    "data.table": "tables.table",
    "meta_analysis": "study.meta_analysis",
    "saved": "opening study.saved",
    "scan.messages": "exchange.scan_messages",
    "scan.models": "study.grids",
    "scan.results": "results.scan",
    "scan.workflow": "study.scan",
    "settings": "inference.settings",
    "workflow": "study.single study.source",
}


class _OldModules:
    """A finder and loader that makes each old module from those that now hold its names."""

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        moved = name.startswith("fedstan.") and name.removeprefix("fedstan.") in _MOVED
        return ModuleSpec(name, self, is_package=True) if moved else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        for home in _MOVED[module.__name__.removeprefix("fedstan.")].split():
            names = vars(import_module(f"fedstan.{home}"))
            vars(module).update({name: value for name, value in names.items() if not name.startswith("_")})


def install() -> None:
    # First, so that the stale bytecode of an old module cannot answer instead.
    sys.meta_path.insert(0, _OldModules())


def from_saved(text: str) -> Any:
    """What a pickle calls, by this name, to turn the saved format back into a message."""
    from fedstan.exchange.loading import from_text

    return from_text(text)
