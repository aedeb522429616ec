"""Figures that stand apart from pyplot, in one style, and saving them."""

import io
import textwrap
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib as mpl
import matplotlib.style
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from fedstan.errors import FedstanError
from fedstan.exchange.files import PathLike, replacing

# From Okabe and Ito's palette for colour-blind readers. Shapes and labels repeat what the colours say.
BLUE, VERMILION, GREEN, ORANGE, PURPLE, SKY = "#0072B2", "#D55E00", "#009E73", "#E69F00", "#CC79A7", "#56B4E9"
INK, GREY, PALE = "#222222", "#666666", "#E8E8E8"
WIDTH = 7.5  # inches
FORMATS = ("png", "pdf", "svg", "eps", "jpg", "jpeg", "tif", "tiff")

_STYLE = {
    "font.size": 9,
    "axes.titlesize": 9,
    "axes.edgecolor": GREY,
    "axes.linewidth": 0.6,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "axes.axisbelow": True,
    "xtick.labelsize": 8,
    "xtick.color": GREY,
    "xtick.labelcolor": INK,
    "ytick.color": GREY,
    "ytick.labelcolor": INK,
    "legend.frameon": False,
    "text.color": INK,
    "text.parse_math": False,  # a name may hold dollar signs
    "pdf.fonttype": 42,
    "svg.hashsalt": "fedstan",
}


@contextmanager
def styled(extra: dict[str, Any] | None = None) -> Iterator[None]:
    """Our style for the length of the block. The user's fonts stay, since their names may need them."""
    fonts = mpl.rcParams.find_all(r"^font\.(family|sans-serif|serif)$")
    with matplotlib.style.context(["default", {**_STYLE, **fonts, **(extra or {})}]):
        yield


class Plot(Figure):
    """A figure that a notebook shows even when pyplot was never imported."""

    def _repr_png_(self) -> tuple[bytes, dict[str, int]]:
        buffer = io.BytesIO()
        with styled():
            self.savefig(buffer, format="png", dpi=_dpi(self))
        return buffer.getvalue(), {"width": round(100 * self.get_figwidth())}


def new_figure(height: float) -> Figure:
    figure = Plot(figsize=(WIDTH, height), layout="constrained")
    FigureCanvasAgg(figure)
    return figure


def _dpi(figure: Figure) -> float:
    return min(200, 30_000 / figure.get_figheight())


def file_format(path: PathLike) -> str:
    suffix = Path(path).suffix.lower().removeprefix(".")
    if suffix not in FORMATS:
        raise FedstanError(f"Cannot tell an image format from {path}. End it in .{', .'.join(FORMATS)}.")
    return suffix


def save(figure: Figure, path: PathLike) -> None:
    with styled(), replacing(path) as temporary:
        figure.savefig(temporary, format=file_format(path), dpi=_dpi(figure))


def folded(name: str, width: int, most: int) -> str:
    """A name on at most `most` lines. Its middle goes first, since similar names tend to differ at the end."""
    lines = textwrap.wrap(name, width, break_on_hyphens=False)
    if len(lines) > most:
        lines = [*lines[: most - 1], "\N{HORIZONTAL ELLIPSIS}" + name[1 - width :]]
    return "\n".join(lines)
