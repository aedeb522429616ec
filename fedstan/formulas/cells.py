"""Counts of the small groups that a disclosure rule may forbid."""

from collections.abc import Mapping

import numpy as np

from fedstan.common.arrays import Array, few_values
from fedstan.common.sample import Sample
from fedstan.formulas.coding import Layout, levels_of
from fedstan.formulas.evaluation import Evaluator
from fedstan.formulas.expression import Node
from fedstan.formulas.formula import columns_of
from fedstan.tables.columns import label


def count_cells(
    layout: Layout, evaluator: Evaluator, x: Array, outcomes: Mapping[str, Array], sample: Sample
) -> tuple[dict[str, int], dict[str, int], dict[str, Array]]:
    """Give the people in every non-empty cell, the number of levels of each factor, and the rows of the rare cells.

    `outcomes` holds those that are computed from columns, by name.
    """
    rows, formula = evaluator.rows, layout.formula
    cells: dict[str, int] = {}
    levels: dict[str, int] = {}
    members: dict[str, Array] = {}
    own = columns_of([formula.outcome]) if formula.outcome.op in ("column", "Surv") else ()
    of_outcome = tuple(f"{name} = " for name in (*own, *outcomes))

    def add(cell: str, count: int, values: Array, value: float) -> None:
        if count:
            cells[cell] = count if sample.plain else sample.people(values == value)
        # Leaving rows out by their outcome would bias the fit.
        if 0 < 10 * count <= len(values) and not cell.startswith(of_outcome):
            members[cell] = np.flatnonzero(values == value)

    def add_values(name: str, values: Array) -> None:
        for value, count in few_values(values).items():
            add(f"{name} = {label(value)}", count, values, value)

    for name, column in layout.columns.items():
        if name in rows.codes:
            codes = rows.kept(rows.codes[name])
            for at, count in enumerate(np.bincount(codes).tolist()):
                add(f"{name} = {column.levels[at]}", count, codes, at)
            levels[name] = len(column.levels)
        else:
            add_values(name, rows.number(name))
    for name, values in outcomes.items():
        add_values(name, values)
    for values, (term, factors) in zip(x.T, layout.products.items(), strict=True):
        if len(factors) > 1 or (factors and not _counted(factors[0].node)):
            add_values(term, values)
    # The reference combinations of an interaction have no design column, yet follow by subtraction.
    for nodes in formula.terms:
        factors_of_term = [node for node in nodes if levels_of(node, layout.columns)]
        if 2 - any(node.op == "cut" for node in nodes) <= len(factors_of_term) <= 8:
            names = [levels_of(node, layout.columns) for node in factors_of_term]
            shape = [len(texts) for texts in names]
            counted = np.bincount(
                codes := np.ravel_multi_index([evaluator.codes(n) for n in factors_of_term], shape)
            )
            for cell in np.flatnonzero(counted):
                parts = zip(factors_of_term, names, np.unravel_index(cell, shape), strict=True)
                add(
                    " and ".join(f"{n.text} = {texts[at]}" for n, texts, at in parts),
                    int(counted[cell]),
                    codes,
                    int(cell),
                )
    return cells, levels, members


def _counted(node: Node) -> bool:
    return node.op in ("column", "cut") or (node.op == "C" and node.args[0].op == "column")
