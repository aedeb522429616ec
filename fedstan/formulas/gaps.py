"""Empty cells that a formula may not need, by R's logic: ``ifelse(smoker == 1, pack_years, 0)`` is 0 for others."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from fedstan.common.arrays import Array
from fedstan.errors import warn
from fedstan.formulas.coding import ColumnCoding
from fedstan.formulas.evaluation import Evaluator, Rows
from fedstan.formulas.expression import Node
from fedstan.formulas.formula import Formula, columns_of
from fedstan.notice import Notice
from fedstan.stored import Fixed
from fedstan.tables.columns import loose
from fedstan.tables.extract import Extract


def drop_needed_gaps(nodes: Iterable[Node], evaluator: Evaluator) -> None:
    """Drop each row in which a variable is missing, and count it under the columns that made it so."""
    rows, gone = evaluator.rows, dict[str, Array]()
    with np.errstate(all="ignore"):
        for node in nodes:
            for name, lacking in _gaps(node, evaluator, np.ones(rows.used, bool)):
                gone[name] = gone.get(name, False) | lacking
    for name, lacking in [(name, rows.among_all(mask)) for name, mask in gone.items()]:
        rows.drop(name, lacking)


def _gaps(node: Node, evaluator: Evaluator, needed: Array) -> Iterator[tuple[str, Array]]:
    """Each column under `node`, with those of the `needed` rows where the node is missing for want of it."""
    if node.op == "column":
        yield node.value, needed & evaluator.rows.lacks(node.value)
    elif node.op == "ifelse":
        test = evaluator.value(node.args[0])
        for arg, used in zip(node.args, (True, np.abs(test) > 0, test == 0), strict=True):
            yield from _gaps(arg, evaluator, needed & used)
    elif node.op != "in":
        if node.op in ("&", "|"):
            needed = needed & np.isnan(evaluator.value(node))
        for arg in node.args:
            yield from _gaps(arg, evaluator, needed)


def with_gaps(formula: Formula) -> list[Node]:
    """The outcome, variables and offsets that read a column which may be missing."""
    return [node for node in formula.wholes if formula.may_be_missing.intersection(columns_of([node]))]


def drop_before_coding(formula: Formula, extract: Extract, rows: Rows) -> None:
    """For columns whose levels are yet to be fixed, since those depend on the rows that stay."""
    nodes, read, columns = with_gaps(formula), Rows(rows.total, rows.keep), {}
    for name in columns_of(nodes):
        column = extract.column(name)
        if "text" in formula.uses[name]:
            text = column.text
            text = text if text.declared else text.relabel(list(map(loose, text.labels)))
            read.codes[name] = text.codes
            columns[name] = ColumnCoding.model_construct(name=name, kind="text", levels=tuple(text.labels))
        if "number" in formula.uses[name]:
            read.numbers[name] = column.numbers(name)
    drop_needed_gaps(nodes, Evaluator(read, columns, {}))
    for name, positions in read.left_out.items():
        rows.drop(name, np.isin(np.arange(rows.total), positions))


def check_lists(nodes: Sequence[Node], rows: Rows) -> None:
    """In R a missing value is not in any list, which is right for a blank diagnosis and wrong for an unknown one."""
    for name in columns_of(part for node in nodes for part in node.walk() if part.op == "in"):
        if count := int(np.count_nonzero(rows.lacks(name))):
            warn(
                Notice(
                    "Column {name!r} is missing in {count:,} of the rows in use, which as in R count as not in the "
                    "list after %in%.",
                    name=name,
                    count=count,
                )
                + Notice(" To leave them out, the model should join comparisons by == with |."),
                shared=Fixed.NOT_LISTED.about(name, rows=count),
            )
