"""The plots with a row for each site."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator, NullLocator, PercentFormatter
from scipy.special import chdtri, ndtri

from fedstan.display.content import DOUBTFUL_FIT, degrees_of_freedom, term_names
from fedstan.display.figures import Ticks, beside, folded, legend, most_lines, new_figure
from fedstan.display.findings import FitFindings
from fedstan.display.formatting import counted, percent, share
from fedstan.display.palette import BLUE, GREEN, INK, PALE, VERMILION
from fedstan.display.sites import rows_used, summaries

_STATUS: dict[str, dict[str, Any]] = {
    "target": {"color": INK, "marker": "s"},
    "borrowed": {"color": BLUE, "marker": "o"},
    "excluded": {"color": VERMILION, "marker": "X"},
}
_PERFECT = 1.0001  # just past 1, so that a perfect fit has a place on a logarithmic axis
_ACROSS = 3


def dissimilarities(fit: FitFindings) -> Figure:
    sites, freedom = fit.sites, degrees_of_freedom(fit)
    figure, (left, right) = _by_site(summaries(fit), [3, 2])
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
    right.set(
        xlim=(min(0, 1.3 * min(weights)), 1.3 * max(weights)), xlabel=f"Share of the {fit.estimator} estimate"
    )
    right.xaxis.set(major_locator=MaxNLocator(4, steps=[1, 2, 5, 10]), major_formatter=PercentFormatter(1, 0))
    reference = f"Lower {percent(fit.level)} of chi-squared on {counted(freedom, 'degree')} of freedom"
    legend(figure, [*_status_keys(sites["status"]), Patch(color=PALE, label=reference)])
    return figure


def quadratic_fits(fit: FitFindings) -> Figure:
    figure, (axes,) = _by_site(summaries(fit), [1])
    statuses = pd.Series(["target", *fit.sites["status"]])
    for y, ((_, summary), status) in enumerate(zip(summaries(fit), statuses, strict=True)):
        if summary is None:
            _within(axes, y, "declined")
            continue
        axes.plot([summary.explained], [y], linestyle="", clip_on=False, label=status, **_STATUS[status])
        notes = [f"{summary.explained:.4f}", rows_used(summary)]
        notes += ["no minimum"] * (not summary.quadratic().convex) + ["repaired"] * summary.repaired
        beside(axes, y, ", ".join(notes))
    axes.set(xlim=(0, 1), xlabel="Share of variation explained (stretched near 1)")
    # Ordinary values crowd near 1, so the axis is logarithmic in the share left unexplained.
    stretch = (lambda x: -np.log10(_PERFECT - np.minimum(x, 1)), lambda x: _PERFECT - 10.0**-x)
    axes.set_xscale("function", functions=stretch)
    axes.set_xticks([0, 0.9, 0.99, 0.999, 1], ["0", "0.9", "0.99", "0.999", "1"])
    axes.axvspan(0, DOUBTFUL_FIT, color=PALE, linewidth=0, zorder=0)
    legend(figure, [*_status_keys(statuses), Patch(color=PALE, label=f"Below {DOUBTFUL_FIT}: a poor fit")])
    return figure


def own_estimates(fit: FitFindings) -> Figure:
    """A panel for each term that is not fixed, with every site's estimate from its own rows alone."""
    sites, own = [one for one in summaries(fit) if one[1] is not None], fit.target.table
    order = [reply.site for reply in fit.record.replies if reply.summary is not None]
    estimates, errors = (part.reindex(order) for part in fit.own_estimates)
    terms = [
        (term, name)
        for term, name in zip(own.index, term_names(fit), strict=True)
        if own.loc[term, "std_error"] > 0
    ]
    across = min(_ACROSS, len(terms))
    figure, panels = _by_site(sites, [1] * across, -(-len(terms) // across))
    radius = ndtri((1 + fit.level) / 2)
    for axes, (term, name) in zip(panels, terms, strict=False):
        centres = np.append(own.loc[term, "estimate"], estimates[term])
        arms = radius * np.append(own.loc[term, "std_error"], errors[term])
        centres[[summary is not None and term in summary.uninformed for _, summary in sites]] = np.nan
        for y, (centre, arm) in enumerate(zip(centres, arms, strict=True)):
            look = _STATUS["borrowed" if y else "target"]
            axes.errorbar([centre], [y], xerr=[arm], markersize=3.5, linewidth=1, **look)
        ends = fit.broadcast.model.open_as_infinite(own.loc[term, ["conf_low", "conf_high"]].to_numpy())
        for end, marker in zip(ends, "<>", strict=True):
            if np.isinf(end):
                axes.plot(
                    centres[0] + np.sign(end) * arms[0], 0, marker, color=_STATUS["target"]["color"], ms=4
                )
        # A tiny source's interval must not squeeze the others into dots.
        reach = np.minimum(arms, max(2 * np.nanmedian(arms), arms[0]))
        low, high = np.nanmin(centres - reach), np.nanmax(centres + reach)
        band = fit.table.loc[term, ["conf_low", "conf_high"]].clip(low - (high - low), high + (high - low))
        axes.axvspan(*band, color=GREEN, alpha=0.18, linewidth=0)
        axes.set(xlim=(low - 0.03 * (high - low), high + 0.03 * (high - low)), title=folded(name, 28, 2))
        axes.xaxis.set(major_locator=MaxNLocator(3, steps=[1, 2, 5, 10]), major_formatter=Ticks())
    for axes in panels[len(terms) :]:
        axes.set_visible(False)
    keys = [
        Line2D([], [], label=label, **_STATUS[status])
        for label, status in (("Target only", "target"), ("Source alone", "borrowed"))
    ]
    legend(
        figure,
        [
            *keys,
            Patch(color=GREEN, alpha=0.18, label=f"Result: {fit.method}; {percent(fit.level)} intervals"),
        ],
    )
    return figure


def _by_site(sites: list[tuple[str, Any]], widths: list[int], rows: int = 1) -> tuple[Figure, list[Axes]]:
    """Panels side by side, with a row for each site and the target's on top."""
    names = [folded(name, 36, 3) for name, _ in sites]
    figure = new_figure(0.4 + rows * (0.6 + len(names) * max(0.26, 0.05 + 0.135 * most_lines(names))))
    panels = list(figure.subplots(rows, len(widths), sharey=True, squeeze=False, width_ratios=widths).flat)
    panels[0].set_yticks(range(len(names)), names, parse_math=False, usetex=False, size=8.5)
    panels[0].set_ylim(len(names) - 0.4, -0.6)
    for axes in panels:
        axes.tick_params(axis="y", length=0, pad=7, labelsize=8.5)
    panels[0].grid(axis="y", color="#CCCCCC", linewidth=0.5, linestyle=":")
    return figure, panels


def _within(axes: Axes, y: float, text: str) -> None:
    axes.text(0.02, y, text, transform=axes.get_yaxis_transform(), va="center", size=8, style="italic")


def _status_keys(statuses: pd.Series) -> list[Line2D]:
    return [
        Line2D([], [], linestyle="", label=status.capitalize(), **look)
        for status, look in _STATUS.items()
        if (statuses == status).any()
    ]
