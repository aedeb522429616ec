"""Imports run one way, and classes stay where pickles look for them."""

import ast
from importlib import import_module
from pathlib import Path

import pytest

import fedstan as fs

PACKAGE = Path(fs.__file__).parent
# Each part may import only from the layers before its own.
LAYERS = [
    "arrays errors version",
    "cache datasets notices progress records termination threads validation",
    "approximation data executor settings",
    "models",
    "sampling",
    "doctor inference",
    "exchange",
    "options results",
    "meta_analysis workflow",
    "scan simulation",
    "saved",
    "bridge",
    "cli r",
    "__init__ __main__",
]
LAYER = {part: number for number, parts in enumerate(LAYERS) for part in parts.split()}
RELEASED = {
    "data.coding": "Coding ColumnCoding",
    "data.design": "RowCount",
    "data.sheet": "Reading",
    "data.table": "Table",
    "exchange.disclosure": "Disclosure",
    "exchange.messages": "Broadcast FitRecord Reply Sampling Summary Verdict",
    "meta_analysis": "MetaAnalysis",
    "models.custom": "Custom CustomFamily",
    "models.quantile": "Quantile QuantileFamily",
    "models.rank": "Rank RankFamily",
    "results.fit": "Fit",
    "results.target_fit": "TargetFit",
    "scan.messages": "Answered Combined Failure Fitted ScanBroadcast ScanFitRecord ScanReply",
    "scan.results": "ScanFit ScanTarget",
    "settings": "Settings",
    "simulation.study": "Study",
}


def imported_parts(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom) and node.module.split(".")[0] == "fedstan":
            yield from node.module.split(".")[1:2] or (alias.name for alias in node.names)


def test_no_part_imports_from_a_later_one():
    backward = []
    for path in PACKAGE.rglob("*.py"):
        own = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        backward += [
            (path.name, part) for part in imported_parts(path) if part != own and LAYER[part] >= LAYER[own]
        ]
    assert backward == []


@pytest.mark.parametrize("module", RELEASED)
def test_a_released_pickle_finds_its_classes(module):
    names = RELEASED[module].split()
    assert [getattr(import_module(f"fedstan.{module}"), name).__name__ for name in names] == names
