"""The plots of a fit."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from fedstan.common.arrays import Array
from fedstan.common.validation import choice
from fedstan.display.content import fit_names, precisions, term_names
from fedstan.display.figures import (
    Ticks,
    beside,
    file_format,
    folded,
    legend,
    most_lines,
    new_figure,
    save,
    styled,
)
from fedstan.display.findings import FitFindings, TargetFindings
from fedstan.display.formatting import capital, percent
from fedstan.display.naming import PARTIAL, ROBUST, TARGET_ONLY, WALD
from fedstan.display.palette import BLUE, GREEN, GREY, INK, ORANGE, PALE, PURPLE, SKY, VERMILION
from fedstan.display.site_plots import dissimilarities, own_estimates, quadratic_fits
from fedstan.runtime.files import PathLike

_SERIES: dict[str, dict[str, Any]] = {
    TARGET_ONLY: {"color": INK, "marker": "s", "markerfacecolor": "white"},
    WALD: {"color": BLUE, "marker": "o"},
    ROBUST: {"color": VERMILION, "marker": "D"},
    PARTIAL: {"color": GREEN, "marker": "^"},
}
_CHAINS = (BLUE, ORANGE, GREEN, PURPLE, SKY, VERMILION)


def plot(result: FitFindings | TargetFindings, kind: str, path: PathLike | None, roc: Any = None) -> Figure:
    """`roc` holds the curves and their areas, for that kind."""
    kinds: dict[str, Callable[[], Figure]] = {
        "roc": lambda: _roc(roc[0], roc[1], result),
        "forest": lambda: _forest(result),
        "trace": lambda: _trace(result.target if isinstance(result, FitFindings) else result),
    }
    if isinstance(result, FitFindings):
        kinds |= {"sites": lambda: dissimilarities(result), "quadratic": lambda: quadratic_fits(result)}
        kinds["heterogeneity"] = lambda: own_estimates(result)
    draw = kinds[choice("kind", kind, tuple(kinds))]
    if path is not None:
        file_format(path)
    with styled():
        figure = draw()
    if path is not None:
        save(figure, path)
    return figure


def _forest(result: FitFindings | TargetFindings) -> Figure:
    """One axis for each term, since their units may differ by orders of magnitude."""
    series = result.series
    looks = {method: _SERIES[method] | {"alpha": 1 if method == result.method else 0.5} for method in series}
    names = [folded(name, 24, 4) for name in term_names(result)]
    row = 0.34 + max(0.17 * len(series), 0.14 * most_lines(names))
    figure = new_figure(0.65 + row * len(names))
    panels = figure.subplots(len(names), squeeze=False)[:, 0]
    for j, (axes, name, write) in enumerate(zip(panels, names, precisions(result), strict=True)):
        axes.set_ylabel(name, rotation=0, ha="right", va="center", labelpad=10)
        axes.set(yticks=[], ylim=(len(series) - 0.3, -0.7))
        axes.spines["left"].set_visible(False)
        if write.std_error == 0:
            note = f"fixed at {write(result.table['estimate'].iloc[j])} to set the scale"
            axes.text(0.5, 0.5, note, transform=axes.transAxes, ha="center", va="center", color=GREY)
            axes.set_xticks([])
            axes.spines["bottom"].set_color(PALE)
            continue
        values = np.array([table.iloc[j][["estimate", "conf_low", "conf_high"]] for table in series.values()])
        reaches = result.broadcast.model.open_as_infinite(values[:, 1:])
        left, right = _span(values, write.std_error)
        for y, (label, (estimate, low, high)) in enumerate(zip(series, values, strict=True)):
            look, ends, leads = looks[label], np.clip([low, high], left, right), y == 0
            line = {"color": look["color"], "alpha": look["alpha"]}
            axes.plot(ends, [y, y], linewidth=2.2 if leads else 1.1, solid_capstyle="butt", **line)
            for end, drawn, arrow in zip(reaches[y], ends, "<>", strict=True):
                if np.isinf(end):
                    axes.plot([drawn], [y], marker=arrow, markersize=5, **line)
            axes.plot(
                [estimate], [y], linestyle="", markersize=6 if leads else 4, label=capital(label), **look
            )
            beside(axes, y, f"{write(estimate)} {write.interval(low, high)}", color=INK if leads else GREY)
        low, high = left, right
        # Zero joins the axis unless it is so far off that the intervals would shrink to dots.
        if max(low, -high) < 1.5 * (high - low):
            axes.axvline(0, color=GREY, linewidth=0.7, linestyle=(0, (3, 2)), zorder=0)
            low, high = min(low, 0), max(high, 0)
        axes.set_xlim(low - 0.04 * (high - low), high + 0.04 * (high - low))
        axes.xaxis.set(major_locator=MaxNLocator(5, steps=[1, 2, 5, 10]), major_formatter=Ticks())
    others = ";\nthe paler ones are for comparison" * (len(series) > 1)
    panels[-1].set_xlabel(
        f"Coefficient and {percent(result.level)} {result.method} interval, each term on its own axis{others}"
    )
    legend(figure, [Line2D([], [], markersize=4.5, label=capital(one), **looks[one]) for one in series])
    return figure


def _span(values: Array, std_error: float) -> tuple[float, float]:
    """Of the finite values, with room for an arrow where an interval is open."""
    finite = values[np.isfinite(values)]
    room = max(np.ptp(finite) / 2, 2 * std_error)
    return finite.min() - room * np.isneginf(values).any(), finite.max() + room * np.isposinf(values).any()


def _roc(curves: pd.DataFrame, areas: pd.DataFrame, result: FitFindings | TargetFindings) -> Figure:
    figure = new_figure(5.0)
    figure.set_figwidth(5.2)
    axes = figure.subplots()
    axes.plot([0, 1], [0, 1], color=GREY, linewidth=0.7, linestyle=(0, (3, 2)))
    for name, label in reversed(fit_names(result).items()):  # so that the result lies on top
        curve, (area, _, low, high, _) = curves[curves["fit"] == name], areas.loc[name].to_numpy()
        label += f": AUC {area:.3f} ({percent(result.level)} interval {low:.3f} to {high:.3f})"
        dashes, colour = (":", INK) if name == "target" else ("-", BLUE)
        axes.plot(1 - curve["specificity"], curve["sensitivity"], dashes, color=colour, label=label)
    axes.set(xlim=(-0.01, 1), ylim=(0, 1.01), aspect="equal", xlabel="1 - specificity", ylabel="Sensitivity")
    axes.legend(loc="lower right", reverse=True)
    return figure


def _trace(target: TargetFindings) -> Figure:
    draws, diagnostics = target.draws(), target.diagnostics
    free = target.table["std_error"] > 0
    names = [folded(name, 40, 3) for name, moves in zip(term_names(target), free, strict=True) if moves]
    columns = min(2, len(names))
    rows = -(-len(names) // columns)
    figure = new_figure(0.6 + 1.6 * rows)
    for k, (term, name) in enumerate(zip(free.index[free], names, strict=True)):
        axes = figure.add_subplot(rows, columns, k + 1)
        chains = draws[term].unstack("chain")
        for c, chain in enumerate(chains):
            colour = _CHAINS[c % len(_CHAINS)]
            axes.plot(chains.index, chains[chain], color=colour, linewidth=0.4, alpha=0.75, rasterized=True)
        r_hat, ess = diagnostics[["r_hat", "ess"]].to_numpy()[free.to_numpy()][k]
        state = f"R-hat {r_hat:.3f}, ESS {ess:,.0f}"
        axes.set_title(name, loc="left")
        axes.text(1, 1, state, transform=axes.transAxes, ha="right", va="top", size=7.5, color=GREY)
        low, high = chains.min(axis=None), chains.max(axis=None)
        if high > low:
            axes.set_ylim(low - 0.04 * (high - low), high + 0.2 * (high - low))
        axes.set(xlim=(0, len(chains)), xlabel="Draw" if k >= len(names) - columns else "")
        axes.yaxis.set(major_locator=MaxNLocator(4, steps=[1, 2, 5, 10]), major_formatter=Ticks())
        axes.tick_params(labelsize=8)
    count = chains.shape[1]
    if count <= len(_CHAINS):
        legend(figure, [Line2D([], [], color=_CHAINS[c], label=f"Chain {c + 1}") for c in range(count)])
    return figure
