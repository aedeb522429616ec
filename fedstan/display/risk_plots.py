"""Calibration, net benefit and ROC curves, with a panel for each time."""

from collections.abc import Sequence
from itertools import cycle

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from fedstan.display import palette
from fedstan.display.figures import file_format, folded, new_figure, save, styled
from fedstan.display.risk_tables import EVERYONE, curve
from fedstan.exchange.risk_messages import ValidationRecord
from fedstan.runtime.files import PathLike

_COLOURS = (palette.BLUE, palette.VERMILION, palette.GREEN, palette.ORANGE, palette.PURPLE, palette.SKY)
_AXES = {
    "calibration": ("Predicted risk", "Observed risk"),
    "net-benefit": ("Threshold of risk", "Net benefit (dashed: treat everyone)"),
    "roc": ("1 - specificity", "Sensitivity"),
}


def plot(checks: Sequence[ValidationRecord], kind: str, path: PathLike | None, level: float) -> Figure:
    """One site is drawn with its subgroups, and several without."""
    series: dict[str, pd.DataFrame] = {}
    for check in checks:
        for group, table in curve(check, kind, level).groupby("group", sort=False):
            if group == EVERYONE:
                series[check.site + " (apparent)" * check.apparent] = table
            elif len(checks) == 1:
                series[f"{check.by} = {group}"] = table
    if path is not None:
        file_format(path)
    times = list(dict.fromkeys(one.time for one in checks[0].checks))
    across = min(len(times), 3)
    down = -(-len(times) // across)
    with styled():
        figure = new_figure(down * (4.5 if across == 1 else 3.4) + 0.2 * (len(series) // 4))
        styles: list[dict] = [
            {"color": colour, "marker": marker, "markersize": 3.5, "linewidth": 1.1}
            for _, colour, marker in zip(series, cycle(_COLOURS), cycle("os^Dv"))
        ]
        for at, time in enumerate(times):
            axes = figure.add_subplot(down, across, at + 1)
            _panel(
                axes,
                kind,
                [table if time is None else table[table["time"] == time] for table in series.values()],
                styles,
            )
            axes.set(
                xlabel=_AXES[kind][0],
                ylabel=_AXES[kind][1],
                title="" if time is None else f"By time {time:g}",
            )
        keys = [
            Line2D([], [], label=folded(name, 28, 2), **style)
            for name, style in zip(series, styles, strict=True)
        ]
        figure.legend(handles=keys, loc="outside upper center", ncols=min(len(keys), 4))
    if path is not None:
        save(figure, path)
    return figure


def _panel(axes: Axes, kind: str, tables: list[pd.DataFrame], styles: list[dict]) -> None:
    whole = pd.concat(tables)
    for table, style in zip(tables, styles, strict=True):
        if kind == "calibration":
            axes.plot(table["expected"], table["observed"], **style)
            for at, low, high in table[["expected", "conf_low", "conf_high"]].to_numpy():
                axes.plot([at, at], [low, high], color=style["color"], linewidth=0.6)
        elif kind == "roc":
            axes.plot(np.append(1 - table["specificity"], 0), np.append(table["sensitivity"], 0), **style)
        else:
            axes.plot(table["threshold"], table["net_benefit"], **style)
            axes.plot(
                table["threshold"], table["treat_all"], color=style["color"], linewidth=0.7, linestyle="--"
            )
    if kind == "net-benefit":
        top = max(1.08 * whole["net_benefit"].max(), 1e-3)
        axes.axhline(0, color=palette.GREY, linewidth=0.6)
        axes.set_ylim(-0.15 * top, top)
        return
    top = 1.0 if kind == "roc" else min(1.05 * whole[["expected", "conf_high"]].to_numpy().max(), 1.0)
    axes.plot([0, top], [0, top], color=palette.GREY, linewidth=0.6, linestyle="--")
    axes.set(xlim=(0, top), ylim=(0, top))
