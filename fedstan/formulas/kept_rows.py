"""Which of a site's rows enter the model, and the reason for each that does not."""

import numpy as np

from fedstan.common.arrays import Array
from fedstan.errors import FedstanError, tell
from fedstan.formulas import adjusters
from fedstan.formulas.design import BEYOND_BREAKS
from fedstan.formulas.drawing import ZERO_WEIGHT, groups, outside_the_sample
from fedstan.formulas.evaluation import Evaluator, Rows
from fedstan.formulas.formula import Formula
from fedstan.formulas.gaps import drop_before_coding
from fedstan.formulas.plausibility import check_far_values
from fedstan.notice import Notice
from fedstan.tables.extract import Extract

UNMATCHED = "unmatched ID"


def sampled_rows(formula: Formula, extract: Extract, fitting: bool = True) -> Rows:
    rows = Rows(len(extract.index))
    if not fitting:
        return rows
    if extract.unmatched is not None:
        rows.drop(UNMATCHED, extract.unmatched)
    if (weightless := outside_the_sample(extract)) is not None:
        rows.drop(ZERO_WEIGHT, weightless)
        name = str(extract.drawing.weights)
        weights = extract.column(name).numbers(name)
        check_far_values(name, weights[weights > 0])
    rows.outside = None if rows.keep is None else ~rows.keep
    if extract.adjust_for:
        own = adjusters.parsed(extract.adjust_for)
        for name in adjusters.columns_of(extract.adjust_for):
            if name not in own.may_be_missing:
                drop_missing(rows, str(name), adjusters.values_of(extract, name), codes=False)
        drop_before_coding(own, extract, rows)
    for name in formula.strata:
        drop_missing(rows, name, groups(extract, [name]), codes=True)
    return rows


def drop_missing(rows: Rows, name: str, values: Array, *, codes: bool) -> None:
    if codes or values.dtype.kind == "f":
        gone = values < 0 if codes else np.isnan(values)
        rows.drop(name, gone if rows.outside is None else gone & ~rows.outside)


def drop_beyond_breaks(formula: Formula, rows: Rows) -> None:
    """As in R, cut() makes such a value missing."""
    for node in formula.variables:
        if node.op == "cut" and rows.used:
            gone = rows.among_all(Evaluator(rows, {}, {}).bands(node) < 0)
            rows.drop(f"{node.args[0].text}{BEYOND_BREAKS}", gone)
            if gone.any():
                tell(
                    Notice(
                        "{cut:term} lies outside the breaks of its cut() in {count:,} of its rows, which count as "
                        "missing.",
                        cut=node.args[0].text,
                        count=np.count_nonzero(gone),
                    )
                    + Notice(" To keep them, the outer breaks must be -Inf and Inf.")
                )


def require_rows(rows: Rows) -> None:
    if not rows.total:
        raise FedstanError("The data has no rows. Check the file or the filter that made it.")
    if not rows.used:
        reasons = ", ".join(f"{name}: {count}" for name, count in rows.dropped.items())
        raise FedstanError(
            f"None of the {rows.total} rows is complete (rows dropped for {reasons}). Check those columns."
        )
