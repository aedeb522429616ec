"""Counts of the small groups that a disclosure rule may forbid."""

import numpy as np

from fedstan.common.arrays import Array
from fedstan.formulas.coding import Layout, levels_of
from fedstan.formulas.design import Evaluator
from fedstan.formulas.expression import Node
from fedstan.tables.columns import label


def few_values(values: Array) -> dict[float, int]:
    """Count each value of a column with one or two values, or of a genotype. Other columns give nothing."""
    if len(set(values[:16].tolist())) > 3:
        return {}
    low, high = float(values.min()), float(values.max())
    candidates = (0.0, 1.0, 2.0) if (low, high) == (0, 2) else (low, high)
    counts = {value: int(np.count_nonzero(values == value)) for value in candidates}
    return {value: n for value, n in counts.items() if n} if sum(counts.values()) == len(values) else {}


def count_cells(
    layout: Layout, evaluator: Evaluator, x: Array, y: Array
) -> tuple[dict[str, int], dict[str, int]]:
    """Give the size of every non-empty cell, and the number of levels of each factor."""
    rows, formula = evaluator.rows, layout.formula
    cells: dict[str, int] = {}
    levels: dict[str, int] = {}

    def add_values(name: str, values: Array) -> None:
        cells.update({f"{name} = {label(value)}": n for value, n in few_values(values).items()})

    for name, column in layout.columns.items():
        if name in rows.codes:
            counts = np.bincount(rows.kept(rows.codes[name]), minlength=len(column.levels)).tolist()
            cells.update({f"{name} = {text}": n for text, n in zip(column.levels, counts, strict=True) if n})
            levels[name] = len(column.levels)
        else:
            add_values(name, rows.number(name))
    if formula.outcome.op != "column":
        add_values(formula.outcome.text, y)
    for values, (term, factors) in zip(x.T, layout.products.items(), strict=True):
        if len(factors) > 1 or (factors and not _counted(factors[0].node)):
            add_values(term, values)
    # The reference combinations of an interaction have no design column, yet follow by subtraction.
    for nodes in formula.terms:
        factors_of_term = [node for node in nodes if levels_of(node, layout.columns)]
        if 2 <= len(factors_of_term) <= 8:
            names = [levels_of(node, layout.columns) for node in factors_of_term]
            shape = [len(texts) for texts in names]
            counted = np.bincount(np.ravel_multi_index([evaluator.codes(n) for n in factors_of_term], shape))
            for cell in np.flatnonzero(counted):
                parts = zip(factors_of_term, names, np.unravel_index(cell, shape), strict=True)
                cells[" and ".join(f"{n.text} = {texts[at]}" for n, texts, at in parts)] = int(counted[cell])
    return cells, levels


def _counted(node: Node) -> bool:
    return node.op == "column" or (node.op == "C" and node.args[0].op == "column")
