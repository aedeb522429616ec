"""The forest, sites, trace and quadratic plots."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator, NullLocator, PercentFormatter
from scipy.special import chdtri

from fedstan.common.arrays import Array
from fedstan.common.validation import choice
from fedstan.display.content import DOUBTFUL_FIT, degrees_of_freedom, precisions, summaries, term_names
from fedstan.display.figures import Ticks, file_format, folded, new_figure, save, styled
from fedstan.display.findings import FitFindings, TargetFindings
from fedstan.display.formatting import counted, percent, share
from fedstan.display.palette import BLUE, GREEN, GREY, INK, ORANGE, PALE, PURPLE, SKY, VERMILION
from fedstan.runtime.files import PathLike

_SERIES: dict[str, dict[str, Any]] = {
    "Target only": {"color": INK, "marker": "s", "markerfacecolor": "white"},
    "Combined, Wald": {"color": BLUE, "marker": "o"},
    "Combined, robust": {"color": VERMILION, "marker": "D"},
}
_STATUS: dict[str, dict[str, Any]] = {
    "target": {"color": INK, "marker": "s"},
    "borrowed": {"color": BLUE, "marker": "o"},
    "excluded": {"color": VERMILION, "marker": "X"},
}
_CHAINS = (BLUE, ORANGE, GREEN, PURPLE, SKY, VERMILION)
_PERFECT = 1.0001  # just past 1, so that a perfect fit has a place on a logarithmic axis


def plot(result: FitFindings | TargetFindings, kind: str, path: PathLike | None) -> Figure:
    kinds: dict[str, Callable[[], Figure]] = {
        "forest": lambda: _forest(result),
        "trace": lambda: _trace(result.target if isinstance(result, FitFindings) else result),
    }
    if isinstance(result, FitFindings):
        kinds |= {"sites": lambda: _sites(result), "quadratic": lambda: _quadratic(result)}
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
    tables = [result.table]
    if isinstance(result, FitFindings):
        tables = [result.target.table, *tables, result.robust]
    series = dict(zip(_SERIES, tables, strict=False))
    names = [folded(name, 24, 4) for name in term_names(result)]
    row = 0.34 + max(0.17 * len(series), 0.14 * _most_lines(names))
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
        values = np.array([table.iloc[j][["estimate", "conf_low", "conf_high"]] for table in tables])
        left, right = _span(values, write.std_error)
        for y, (label, (estimate, low, high)) in enumerate(zip(series, values, strict=True)):
            look, ends = _SERIES[label], np.clip([low, high], left, right)
            axes.plot(ends, [y, y], color=look["color"], linewidth=1.5, solid_capstyle="butt")
            for end, drawn, arrow in zip((low, high), ends, "<>", strict=True):
                if np.isinf(end):
                    axes.plot([drawn], [y], color=look["color"], marker=arrow, markersize=5)
            axes.plot([estimate], [y], linestyle="", markersize=4.5, label=label, **look)
            _beside(axes, y, f"{write(estimate)} {write.interval(low, high)}")
        low, high = left, right
        # Zero joins the axis unless it is so far off that the intervals would shrink to dots.
        if max(low, -high) < 1.5 * (high - low):
            axes.axvline(0, color=GREY, linewidth=0.7, linestyle=(0, (3, 2)), zorder=0)
            low, high = min(low, 0), max(high, 0)
        axes.set_xlim(low - 0.04 * (high - low), high + 0.04 * (high - low))
        axes.xaxis.set(major_locator=MaxNLocator(5, steps=[1, 2, 5, 10]), major_formatter=Ticks())
    panels[-1].set_xlabel(f"Coefficient and {percent(result.level)} interval, each term on its own axis")
    _legend(figure, [Line2D([], [], markersize=4.5, label=label, **_SERIES[label]) for label in series])
    return figure


def _span(values: Array, std_error: float) -> tuple[float, float]:
    """Of the finite values, with room for an arrow where an interval is open."""
    finite = values[np.isfinite(values)]
    room = max(np.ptp(finite) / 2, 2 * std_error)
    return finite.min() - room * np.isneginf(values).any(), finite.max() + room * np.isposinf(values).any()


def _sites(fit: FitFindings) -> Figure:
    sites, freedom = fit.sites, degrees_of_freedom(fit)
    figure, (left, right) = _by_site(fit, [3, 2])
    critical = chdtri(freedom, 1 - fit.level)
    finite = sites["statistic"][np.isfinite(sites["statistic"])]
    top = 2.5 * max([critical, *finite])
    left.set_xscale("symlog", linthresh=1, linscale=0.5)
    left.axvspan(0, critical, color=PALE, linewidth=0, zorder=0, label="reference")
    left.set(xlim=(0, top), xlabel="Dissimilarity (logarithmic above 1)")
    decades = int(np.log10(top))
    steps = [1, 3] if decades < 3 else [1]
    ticks = [step * 10.0**power for power in range(0, decades + 1, 1 + decades // 5) for step in steps]
    ticks = [0.0, *(tick for tick in ticks if tick <= top)]
    left.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
    left.xaxis.set_minor_locator(NullLocator())
    for y, (statistic, status) in enumerate(zip(sites["statistic"], sites["status"], strict=True), start=1):
        if status == "declined":
            _within(left, y, "declined")
        elif np.isinf(statistic):
            left.plot([top], [y], color=VERMILION, marker=">", clip_on=False)
            left.annotate(
                "infinite", (top, y), (-7, 0), textcoords="offset points", ha="right", va="center", size=8
            )
        else:
            left.plot([statistic], [y], linestyle="", clip_on=False, label=status, **_STATUS[status])

    weights = [1 - sites["weight"].sum(), *sites["weight"]]
    bars = right.barh(range(len(weights)), weights, 0.55, color=[INK] + [BLUE] * len(sites))
    right.bar_label(bars, [share(weight) for weight in weights], padding=3, size=8)
    right.set(xlim=(min(0, 1.3 * min(weights)), 1.3 * max(weights)), xlabel="Share of the estimate")
    right.xaxis.set(major_locator=MaxNLocator(4, steps=[1, 2, 5, 10]), major_formatter=PercentFormatter(1, 0))
    reference = f"Lower {percent(fit.level)} of chi-squared on {counted(freedom, 'degree')} of freedom"
    _legend(figure, [*_status_keys(sites["status"]), Patch(color=PALE, label=reference)])
    return figure


def _quadratic(fit: FitFindings) -> Figure:
    figure, (axes,) = _by_site(fit, [1])
    statuses = pd.Series(["target", *fit.sites["status"]])
    for y, ((_, summary), status) in enumerate(zip(summaries(fit), statuses, strict=True)):
        if summary is None:
            _within(axes, y, "declined")
            continue
        axes.plot([summary.explained], [y], linestyle="", clip_on=False, label=status, **_STATUS[status])
        notes = [f"{summary.explained:.4f}", counted(summary.rows.used, "row")]
        notes += ["no minimum"] * (not summary.quadratic().convex) + ["repaired"] * summary.repaired
        _beside(axes, y, ", ".join(notes))
    axes.set(xlim=(0, 1), xlabel="Share of variation explained (stretched near 1)")
    # Ordinary values crowd near 1, so the axis is logarithmic in the share left unexplained.
    stretch = (lambda x: -np.log10(_PERFECT - np.minimum(x, 1)), lambda x: _PERFECT - 10.0**-x)
    axes.set_xscale("function", functions=stretch)
    axes.set_xticks([0, 0.9, 0.99, 0.999, 1], ["0", "0.9", "0.99", "0.999", "1"])
    axes.axvspan(0, DOUBTFUL_FIT, color=PALE, linewidth=0, zorder=0)
    _legend(figure, [*_status_keys(statuses), Patch(color=PALE, label=f"Below {DOUBTFUL_FIT}: a poor fit")])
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
        _legend(figure, [Line2D([], [], color=_CHAINS[c], label=f"Chain {c + 1}") for c in range(count)])
    return figure


def _by_site(fit: FitFindings, widths: list[int]) -> tuple[Figure, list[Axes]]:
    """Panels side by side, with a row for each site and the target's on top."""
    names = [folded(name, 36, 3) for name, _ in summaries(fit)]
    figure = new_figure(1 + len(names) * max(0.26, 0.05 + 0.135 * _most_lines(names)))
    panels = list(figure.subplots(1, len(widths), sharey=True, squeeze=False, width_ratios=widths)[0])
    panels[0].set_yticks(range(len(names)), names, parse_math=False, usetex=False, size=8.5)
    panels[0].set_ylim(len(names) - 0.4, -0.6)
    for axes in panels:
        axes.tick_params(axis="y", length=0, pad=7)
    panels[0].grid(axis="y", color="#CCCCCC", linewidth=0.5, linestyle=":")
    return figure, panels


def _most_lines(names: list[str]) -> int:
    return 1 + max(name.count("\n") for name in names)


def _beside(axes: Axes, y: float, text: str) -> None:
    axes.text(1.03, y, text, transform=axes.get_yaxis_transform(), va="center", size=8)


def _within(axes: Axes, y: float, text: str) -> None:
    axes.text(0.02, y, text, transform=axes.get_yaxis_transform(), va="center", size=8, style="italic")


def _status_keys(statuses: pd.Series) -> list[Line2D]:
    return [
        Line2D([], [], linestyle="", label=status.capitalize(), **look)
        for status, look in _STATUS.items()
        if (statuses == status).any()
    ]


def _legend(figure: Figure, keys: list[Any]) -> None:
    figure.legend(handles=keys, loc="outside upper center", ncols=len(keys))
