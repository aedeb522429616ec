"""Coefficients against tau."""

from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure

from fedstan.common.validation import names
from fedstan.display.figures import folded, new_figure, save, styled
from fedstan.display.findings import Borrowed, ScanFindings
from fedstan.display.formatting import capital, percent, plain
from fedstan.display.naming import TARGET_ONLY
from fedstan.display.palette import BLUE, GREY, INK
from fedstan.errors import FedstanError
from fedstan.formulas import outcome_of
from fedstan.notice import Notice
from fedstan.runtime.files import PathLike

MOST_PANELS = 60
Curve = dict[float, Borrowed]


def can_draw(scan: ScanFindings) -> bool:
    """Whether the whole scan makes one plot."""
    curves, repeats = _curves(scan)
    return not repeats and 0 < sum(len(curve[min(curve)].table) for curve in curves.values()) <= MOST_PANELS


def against_tau(
    scan: ScanFindings, path: PathLike | None = None, outcomes: Any = None, terms: Any = None
) -> Figure:
    curves, repeats = _curves(scan)
    if repeats:
        raise FedstanError(
            f"{repeats[0]!r} repeats another model's formula and tau. Scan them separately to plot."
        )
    if not curves:
        raise FedstanError(
            "The plot needs a quantile model that was fitted at two taus or more. Scan a grid."
        )
    wanted = _chosen("outcomes", outcomes, [outcome_of(formula) for formula in curves])
    curves = {formula: curve for formula, curve in curves.items() if outcome_of(formula) in wanted}
    panels = [(formula, term) for formula, curve in curves.items() for term in curve[min(curve)].table.index]
    wanted = _chosen("terms", terms, [term for _, term in panels])
    panels = [(formula, term) for formula, term in panels if term in wanted]
    if len(panels) > MOST_PANELS:
        raise FedstanError(
            f"The plot would have {len(panels)} panels. Choose outcomes or terms, for {MOST_PANELS} at most."
        )
    tables = {
        formula: (
            pd.concat({tau: fit.alone for tau, fit in sorted(curve.items())}),
            pd.concat({tau: fit.table for tau, fit in sorted(curve.items())}),
        )
        for formula, curve in curves.items()
    }
    by_outcome = len({outcome_of(formula) for formula in curves}) == len(curves)
    columns = 2 if len(panels) == 4 else min(3, len(panels))
    rows = -(-len(panels) // columns)
    with styled():
        figure = new_figure(0.5 + 2.2 * rows)
        for position, (formula, term) in enumerate(panels, start=1):
            axes = figure.add_subplot(rows, columns, position)
            own, combined = (pd.DataFrame(table.xs(term, level="term")) for table in tables[formula])
            if scan.method != TARGET_ONLY:
                band(axes, own, capital(TARGET_ONLY), GREY, linestyle="--")
            band(axes, combined, capital(scan.method), BLUE, marker="o")
            axes.set_ylim(axes.get_ylim())  # so that a distant zero does not stretch the panel
            axes.axhline(0, color=INK, linewidth=0.6)
            fit = next(iter(curves[formula].values()))
            outcome = fit.wording.column(fit.broadcast.coding.outcome)
            title = f"{outcome if by_outcome else fit.wording.formula or formula}: {fit.label(term)}"
            axes.set(title=folded(plain(title), 90 // columns, 3), xlabel="tau")
        figure.legend(
            *figure.axes[0].get_legend_handles_labels(),
            loc="outside lower center",
            ncols=2,
            reverse=True,
            title=f"Estimates with pointwise {percent(scan.first.level)} intervals",
        )
    if path is not None:
        save(figure, path)
    return figure


def _curves(scan: ScanFindings) -> tuple[dict[str, Curve], list[str]]:
    """The quantile fits by formula and tau, for the formulas that have several taus; and the models that repeat one."""
    curves: dict[str, Curve] = {}
    repeats = []
    for name, fit in scan.models.items():
        if isinstance(fit, Borrowed) and (tau := getattr(fit.broadcast.model, "tau", None)) is not None:
            repeats += [name] * (
                curves.setdefault(fit.broadcast.coding.formula, {}).setdefault(tau, fit) is not fit
            )
    return {formula: curve for formula, curve in curves.items() if len(curve) > 1}, repeats


def _chosen(option: str, given: object, present: list[str]) -> Collection[str]:
    chosen = () if given is None else names(option, given)
    for name in chosen:
        if name not in present:
            raise FedstanError(
                Notice(
                    "{option:named} names {name:term}, which has no curve. Choose from {present:term}{more}.",
                    option=option,
                    name=name,
                    present=(distinct := list(dict.fromkeys(present)))[:12],
                    more=f" and {len(distinct) - 12} more" * (len(distinct) > 12),
                )
            )
    return chosen or present


def band(axes: Axes, table: pd.DataFrame, label: str, colour: str, **style: Any) -> None:
    # An open end runs off the panel.
    ends = table[["conf_low", "conf_high"]]
    shown = pd.concat([ends.where(ends.abs() < np.inf).stack(), table["estimate"]])
    reach = shown.max() - shown.min() + table["std_error"].max()
    low, high = ends.clip(shown.min() - 100 * reach, shown.max() + 100 * reach).to_numpy().T
    axes.add_collection(
        PolyCollection(
            [[*zip(table.index, low, strict=True), *zip(table.index[::-1], high[::-1], strict=True)]],
            color=colour,
            alpha=0.2,
            linewidth=0,
        ),
        autolim=False,
    )
    axes.update_datalim([(table.index[0], shown.min()), (table.index[0], shown.max())])
    axes.plot(table.index, table["estimate"], color=colour, label=label, markersize=3, **style)
