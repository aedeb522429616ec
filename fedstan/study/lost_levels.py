"""Where one analyst holds every table, a source loses the levels that the target left out as too rare, and no other."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from fedstan.errors import FedstanError, warn
from fedstan.formulas.design import UNSEEN, Origin
from fedstan.formulas.evaluation import Evaluator
from fedstan.formulas.levels import unseen_error
from fedstan.notice import Notice
from fedstan.privacy.screening import LostLevels
from fedstan.stored import Fixed
from fedstan.tables.columns import listing, match_labels


def require_only(lost: LostLevels, origin: Origin) -> None:
    """Of rows that were coded without the levels which the target lacks."""
    for name, rows, held in _unseen(origin):
        places = match_labels(held, list(lost.get(name, ())))
        if others := [level for level, at in zip(held, places, strict=True) if at < 0]:
            if name in origin.rows.codes:
                raise unseen_error(origin.plan.columns[name], others)
            raise FedstanError(
                Notice(
                    "{name} lies in {bands}, where the target had no row. Leave those rows out with {unseen:option}, "
                    "or merge that interval with the next.",
                    name=name,
                    bands=listing(others),
                    unseen="drop",
                )
            )
        warn(
            Notice(
                "{rows:,} rows were left out, in which {name!r} is {held}.",
                rows=rows,
                name=name,
                held=listing(held),
            )
            + " The target had too few such rows, and left out its own. To keep them, merge that level with another.",
            shared=Fixed.UNASKED_LOSS.about(rows=rows),
        )


def _unseen(origin: Origin) -> Iterator[tuple[str, int, list[str]]]:
    """Each column or cut() that lost rows so, their number, and their levels."""
    plan, left_out = origin.plan, origin.rows.left_out
    for name in origin.rows.codes:
        if (rows := left_out.get(f"{name}{UNSEEN}")) is not None:
            text = origin.extract.column(name).take(rows).levels(name, plan.columns[name].levels)
            yield name, len(rows), [text.labels[at] for at in np.unique(text.codes)]
    for cut in (node for node in plan.formula.variables if node.op == "cut"):
        if (rows := left_out.get(f"{cut.args[0].text}{UNSEEN}")) is not None:
            theirs = replace(origin.rows, keep=np.isin(np.arange(origin.rows.total), rows))
            bands = np.unique(Evaluator(theirs, plan.columns, plan.constants).bands(cut))
            yield cut.text, len(rows), [cut.option("labels")[at] for at in bands]
