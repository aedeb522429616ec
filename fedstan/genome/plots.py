"""The Manhattan plot, the QQ plot, and effects against tau."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.special import betaincinv

from fedstan.common.arrays import Array
from fedstan.display.figures import folded, new_figure, styled
from fedstan.display.formatting import capital, percent, plain
from fedstan.display.naming import TARGET_ONLY
from fedstan.display.palette import BLUE, GREEN, GREY, INK, PALE, VERMILION
from fedstan.display.scan_plot import band
from fedstan.errors import FedstanError
from fedstan.genome.combining import GENOME_WIDE
from fedstan.genome.views import View

MOST_PANELS = 12
_LOG_P = "\N{MINUS SIGN}log10 p"
_LINEAR_UP_TO = 20  # beyond which one strong locus would flatten the rest, so the axis is logarithmic


def _tests(view: View) -> dict[str, tuple[str, str]]:
    """By column of `evidence`, its title and its colour."""
    tests = {
        "p_any_site": ("All sites together: an effect at some site", GREEN),
        f"{view.prefix}p_across_taus": (
            f"{capital(view.method)}: the target, under assumptions about the sources",
            BLUE,
        ),
        "p_across_taus": ("Target only: evidence about the target", INK),
    }
    return {name: words for name, words in tests.items() if name in view.evidence}


def _height(log_p: Array) -> Array:
    return np.minimum(log_p, _LINEAR_UP_TO) + 5 * np.log2(np.maximum(log_p / _LINEAR_UP_TO, 1))


def _log_p_axis(axes: Axes, top: float) -> None:
    ticks = np.array([0, 5, 10, 15, 20, 40, 80, 160, 320])
    axes.set_yticks(_height(ticks), list(map(str, ticks)))
    axes.set(ylim=(0, 1.08 * top), ylabel=_LOG_P)


def _visible(x: Array, y: Array, top: float) -> Array:
    """One of the points that would fall on each spot, since a million cannot be drawn."""
    spots = np.floor(x / max(x.max(), 1e-9) * 500) * 1000 + np.floor(y / top * 80)
    return np.unique(spots, return_index=True)[1]


def manhattan(view: View) -> Figure:
    found, tests = view.evidence, _tests(view)
    spans = found.groupby("chromosome", sort=False)["position"].agg(["min", "max"])
    spans = spans.loc[sorted(spans.index, key=lambda name: (not name.isdigit(), name == "MT", name.zfill(9)))]
    lengths = spans["max"] - spans["min"] + 1
    starts = (padded := lengths + 0.006 * lengths.sum()).cumsum() - padded
    which = spans.index.get_indexer(pd.Index(found["chromosome"]))
    x = (starts - spans["min"]).to_numpy()[which] + found["position"].to_numpy()
    heights = {name: _height(-np.log10(np.maximum(found[name].to_numpy(), 1e-300))) for name in tests}
    top = max(10, *(one.max() for one in heights.values()))
    with styled():
        figure = new_figure(0.7 + 1.7 * len(tests) + 0.6 * (len(tests) == 1))
        panels = figure.subplots(len(tests), squeeze=False, sharex=True)[:, 0]
        for axes, (name, (title, colour)) in zip(panels, tests.items(), strict=True):
            y = heights[name]
            shown = _visible(x, y, top)
            for odd, shade in enumerate((colour, "#AAAAAA")):
                at = shown[which[shown] % 2 == odd]
                axes.plot(x[at], y[at], "o", color=shade, markersize=2.4, markeredgewidth=0, rasterized=True)
            axes.axhline(-np.log10(GENOME_WIDE), color=VERMILION, linewidth=0.7, linestyle="--")
            axes.set_title(title, loc="left")
            _log_p_axis(axes, top)
        middles = (starts + lengths / 2).to_numpy()
        labelled = [0]
        for at in range(1, len(middles)):  # as many as there is room for
            labelled += [at] * bool(middles[at] - middles[labelled[-1]] > 0.028 * padded.sum())
        axes.set_xticks(middles[labelled], [plain(name) for name in spans.index[labelled]])
        axes.set(xlabel="Chromosome", xlim=(-0.01 * padded.sum(), 1.004 * padded.sum()))
    return figure


def qq(view: View) -> Figure:
    count = len(view.evidence)
    ranks = np.unique(
        np.append(np.arange(1, min(count, 300) + 1), np.geomspace(1, count, 500).round())
    ).astype(int)
    expected, top = -np.log10(ranks / (count + 1)), 6.0
    with styled():
        axes = (figure := new_figure(4.2)).add_subplot()
        low, high = (-np.log10(betaincinv(ranks, count + 1 - ranks, end)) for end in (0.025, 0.975))
        axes.fill(
            np.append(expected, expected[::-1]),
            np.append(low, high[::-1]),
            color=PALE,
            label="95% band for unlinked variants with no effect",
        )
        axes.plot(expected[[0, -1]], expected[[0, -1]], color=GREY, linewidth=0.6)
        for (name, (title, colour)), marker in zip(
            _tests(view).items(), "s^o"[-len(_tests(view)) :], strict=True
        ):
            observed = _height(-np.log10(np.maximum(np.sort(view.evidence[name])[ranks - 1], 1e-300)))
            axes.plot(
                expected,
                observed,
                marker,
                color=colour,
                markersize=3,
                markeredgewidth=0,
                label=title.partition(":")[0],
            )
            top = max(top, observed.max(), low.max())
        _log_p_axis(axes, top)
        axes.set(xlabel=f"Expected {_LOG_P}", ylabel=f"Observed {_LOG_P}", xlim=(0, None))
        axes.legend(loc="upper left")
    return figure


def effects(view: View, variants: object = None) -> Figure:
    """By default of the strongest loci, significant or not."""
    rows = strongest_loci(view, 6) if variants is None else view.rows_named(variants)
    if not 0 < len(rows) <= MOST_PANELS:
        raise FedstanError(f"The plot would have {len(rows)} panels. Name from 1 to {MOST_PANELS} variants.")
    shown, alone = (one.summary(rows) for one in (view, View.of(view.store, "target", view.level)))
    taus, columns = len(view.store.header.taus), 2 if len(rows) == 4 else min(3, len(rows))
    with styled():
        figure = new_figure(0.5 + 2.2 * (down := -(-len(rows) // columns)))
        for at in range(len(rows)):
            axes = figure.add_subplot(down, columns, at + 1)
            own, chosen = (table[at * taus : (at + 1) * taus].set_index("tau") for table in (alone, shown))
            if view.prefix:
                band(axes, own, capital(TARGET_ONLY), GREY, linestyle="--")
            band(axes, chosen, capital(view.method), BLUE, marker="o")
            if taus == 1:  # a band would have no width
                axes.vlines(chosen.index, chosen["conf_low"], chosen["conf_high"], color=BLUE)
            axes.axhline(0, color=INK, linewidth=0.6)
            title = "{variant}, allele {effect_allele}".format(**chosen.iloc[0])
            axes.set(title=folded(plain(title), 90 // columns, 2), xlabel="tau")
        figure.supylabel(f"Change in {plain(view.store.header.broadcast.coding.outcome)}", size=9)
        figure.legend(
            *figure.axes[0].get_legend_handles_labels(),
            loc="outside lower center",
            ncols=2,
            reverse=True,
            title=f"The effect of one copy, with pointwise {percent(view.level)} intervals",
        )
    return figure


def strongest_loci(view: View, most: int) -> Array:
    """The significant ones, or if there is none the best of the rest."""
    if len(rows := view.lead_rows()):
        return rows[:most]
    return view.lead_rows(np.nextafter(view.evidence["p_across_taus"].min(), 2))[:1]
