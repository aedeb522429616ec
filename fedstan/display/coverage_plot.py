"""Coverage and width against the sample size, laid out as in the paper's first two figures."""

import pandas as pd
from matplotlib.figure import Figure

from fedstan.display.figures import new_figure, styled
from fedstan.display.palette import BLUE, GREEN, GREY, ORANGE, PURPLE, SKY, VERMILION

_STYLES = {
    "target": ("Target only", GREY, "s", "-"),
    "adaptive": ("Wald", BLUE, "o", "-"),
    "all": ("Full borrowing", VERMILION, "^", "-"),
    "oracle": ("Oracle", GREEN, "x", "--"),
    "robust": ("Robust", PURPLE, "D", "-"),
    "partial": ("Partial pooling", SKY, "P", "-"),
    "meta": ("Meta-analysis", ORANGE, "v", ":"),
}


@styled()
def draw(summary: pd.DataFrame, level: float) -> Figure:
    """`summary` holds one term of each design."""
    designs = summary.groupby("design", sort=False)
    figure = new_figure(0.8 + 1.9 * len(designs))
    grid = figure.subplots(len(designs), 3, squeeze=False)
    for (design, table), (near, whole, width) in zip(designs, grid, strict=True):
        for method, rows in table.groupby("method", sort=False):
            label, colour, marker, line = _STYLES[str(method)]
            style = {
                "color": colour,
                "marker": marker,
                "linestyle": line,
                "markersize": 3.5,
                "linewidth": 1.2,
            }
            whole.plot(rows["n"], rows["coverage"], label=label, **style)
            width.plot(rows["n"], rows["width"], **style)
            if method != "all":  # its collapse would flatten the others
                near.plot(rows["n"], rows["coverage"], **style)
        counts = table.drop_duplicates("n")
        margin = 1.96 * (level * (1 - level) / counts["replications"].clip(lower=1)) ** 0.5
        band = (level - margin, (level + margin).clip(upper=1))
        near.fill_between(counts["n"], *band, color="0.92", zorder=0, label="Monte Carlo range")
        near.set_ylim(
            min(level - 0.05, near.get_ylim()[0]), min(1.005, max(level + 0.05, near.get_ylim()[1]))
        )
        near.set_ylabel(f"{design}: {table['term'].iloc[0]}", fontweight="bold")
        whole.set_ylim(-0.03, 1.03)
        width.set_ylim(bottom=0)
        for axes in (near, whole):
            axes.axhline(level, color="black", linewidth=0.7, zorder=1)
        for axes in (near, whole, width):
            axes.spines[["top", "right"]].set_visible(False)
    titles = ("Coverage, enlarged", f"Coverage of the {100 * level:g}% interval", "Mean width")
    for top, bottom, title in zip(grid[0], grid[-1], titles, strict=True):
        top.set_title(title)
        bottom.set_xlabel("n")
    handles = [*grid[0, 1].get_legend_handles_labels()[0], *grid[0, 0].get_legend_handles_labels()[0]]
    figure.legend(handles=handles, loc="outside lower center", ncols=5 if len(handles) < 6 else 4)
    return figure
