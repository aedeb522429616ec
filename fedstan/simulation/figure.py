"""Coverage and width against the sample size, laid out as in the paper's first two figures."""

import pandas as pd
from matplotlib.figure import Figure

from fedstan.errors import FedstanError
from fedstan.exchange.files import PathLike, replacing

# Okabe and Ito's colours, with markers that tell the methods apart in grey too.
_STYLES = {
    "target": ("Target only", "#555555", "s", "-"),
    "adaptive": ("Adaptive", "#0072B2", "o", "-"),
    "all": ("Full borrowing", "#D55E00", "^", "-"),
    "oracle": ("Oracle", "#009E73", "x", "--"),
    "robust": ("Adaptive, robust interval", "#CC79A7", "D", "-"),
    "meta": ("Meta-analysis", "#E69F00", "v", ":"),
}


def draw(summary: pd.DataFrame, level: float) -> Figure:
    """`summary` holds one term of each design."""
    designs = summary.groupby("design", sort=False)
    figure = Figure(figsize=(11, 0.8 + 2.6 * len(designs)), layout="constrained")
    grid = figure.subplots(len(designs), 3, squeeze=False)
    for (design, table), (near, whole, width) in zip(designs, grid, strict=True):
        for method, rows in table.groupby("method", sort=False):
            label, colour, marker, line = _STYLES[str(method)]
            style = {"color": colour, "marker": marker, "linestyle": line, "markersize": 4.5}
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
        near.set_ylabel(f"{design}: {table['term'].iloc[0]}", fontweight="bold", parse_math=False)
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
    figure.legend(handles=handles, loc="outside lower center", ncols=len(handles), frameon=False, fontsize=9)
    return figure


def save(figure: Figure, path: PathLike) -> None:
    with replacing(path) as temporary:
        if temporary.suffix.lower() not in (".png", ".pdf", ".svg"):
            raise FedstanError(f"Cannot tell the figure's format from {path}. End it in .png, .pdf or .svg.")
        figure.savefig(temporary, dpi=150)
