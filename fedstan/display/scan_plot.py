"""Coefficients against tau."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure

from fedstan.common.validation import names
from fedstan.display.figures import folded, new_figure, save, styled
from fedstan.display.findings import Findings
from fedstan.display.formatting import percent, plain
from fedstan.display.palette import BLUE, GREY, INK
from fedstan.errors import FedstanError
from fedstan.formulas import outcome_of
from fedstan.runtime.files import PathLike
from fedstan.tables.columns import listing

MOST_PANELS = 60
Tables = tuple[Findings, pd.DataFrame]  # the target's findings, and the combined summary
Curve = dict[float, Tables]


def against_tau(
    fits: Mapping[str, Tables],
    path: PathLike | None,
    outcomes: Any,
    terms: Any,
    level: float,
    interval: str,
) -> Figure:
    curves = _curves(fits)
    wanted = _chosen("outcomes", outcomes, [outcome_of(formula) for formula in curves])
    curves = {formula: curve for formula, curve in curves.items() if outcome_of(formula) in wanted}
    panels = [(formula, term) for formula, curve in curves.items() for term in curve[min(curve)][1].index]
    wanted = _chosen("terms", terms, [term for _, term in panels])
    panels = [(formula, term) for formula, term in panels if term in wanted]
    if len(panels) > MOST_PANELS:
        raise FedstanError(
            f"The plot would have {len(panels)} panels. Choose outcomes or terms, for {MOST_PANELS} at most."
        )
    tables = {
        formula: (
            pd.concat({tau: fit[0].table for tau, fit in sorted(curve.items())}),
            pd.concat({tau: fit[1] for tau, fit in sorted(curve.items())}),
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
            _band(axes, own, "Target only", GREY, linestyle="--")
            _band(axes, combined, f"Combined, {interval.replace('wald', 'Wald')}", BLUE, marker="o")
            axes.set_ylim(axes.get_ylim())  # so that a distant zero does not stretch the panel
            axes.axhline(0, color=INK, linewidth=0.6)
            title = f"{outcome_of(formula) if by_outcome else formula}: {term}"
            axes.set(title=folded(plain(title), 90 // columns, 2), xlabel="tau")
        figure.legend(
            *figure.axes[0].get_legend_handles_labels(),
            loc="outside lower center",
            ncols=2,
            title=f"Estimates with pointwise {percent(level)} intervals",
        )
    if path is not None:
        save(figure, path)
    return figure


def _curves(fits: Mapping[str, Tables]) -> dict[str, Curve]:
    """The quantile fits by formula and tau, for the formulas that have several taus."""
    curves: dict[str, Curve] = {}
    for name, fit in fits.items():
        tau = getattr(fit[0].broadcast.model, "tau", None)
        if (
            tau is not None
            and curves.setdefault(fit[0].broadcast.coding.formula, {}).setdefault(tau, fit) is not fit
        ):
            raise FedstanError(
                f"{name!r} repeats another model's formula and tau. Scan them separately to plot."
            )
    curves = {formula: curve for formula, curve in curves.items() if len(curve) > 1}
    if not curves:
        raise FedstanError(
            "The plot needs a quantile model that was fitted at two taus or more. Scan a grid."
        )
    return curves


def _chosen(option: str, given: object, present: list[str]) -> Collection[str]:
    chosen = () if given is None else names(option, given)
    for name in chosen:
        if name not in present:
            raise FedstanError(
                f"{option} names {name!r}, which has no curve. Choose from {listing(dict.fromkeys(present), 12)}."
            )
    return chosen or present


def _band(axes: Axes, table: pd.DataFrame, label: str, colour: str, **style: Any) -> None:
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
