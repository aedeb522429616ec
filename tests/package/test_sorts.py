"""The order of ties differs between processors unless a sort is stable."""

import ast
from pathlib import Path

ROOT = Path(__file__).parents[2]
SORTS = {"argsort", "argpartition", "sort_values", "sort_index"}
ORDERS_ITS_TIES = "# ties are"  # a comment that says how


def unstable_sorts(text):
    lines = text.splitlines()
    return [
        node.lineno
        for node in ast.walk(ast.parse(text))
        if isinstance(node, ast.Call)
        and getattr(node.func, "attr", "") in SORTS
        and not any(
            word.arg == "kind" and word.value.value in ("stable", "mergesort") for word in node.keywords
        )
        and not any(ORDERS_ITS_TIES in line for line in lines[node.lineno - 2 : node.end_lineno])
    ]


def test_no_result_depends_on_an_unstable_sort():
    assert unstable_sorts("import numpy\n\nx.argsort(kind='stable')\nnumpy.argsort(x)") == [4]
    folders = ("fedstan", "tests", "benchmarks", "vignettes", "scripts")
    paths = [path for folder in folders for path in (ROOT / folder).rglob("*.py")]
    assert [
        f"{path.relative_to(ROOT)}:{line}" for path in paths for line in unstable_sorts(path.read_text())
    ] == []
