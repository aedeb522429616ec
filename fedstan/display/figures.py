"""Figures that stand apart from pyplot, in one style, and saving them."""

import io
import textwrap
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib as mpl
import matplotlib.style
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import Formatter

from fedstan.display.formatting import Precision
from fedstan.display.palette import GREY, INK
from fedstan.errors import FedstanError
from fedstan.runtime.files import PathLike, as_path, replacing

WIDTH = 7.5  # inches
FORMATS = ("png", "pdf", "svg", "eps", "jpg", "jpeg", "tif", "tiff")

_STYLE = {
    "font.size": 9,
    "axes.titlesize": 9,
    "axes.edgecolor": GREY,
    "axes.linewidth": 0.6,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.labelcolor": INK,
    "agg.path.chunksize": 10_000,
    "figure.constrained_layout.h_pad": 0.06,
    "figure.constrained_layout.w_pad": 0.08,
    "axes.axisbelow": True,
    "xtick.labelsize": 8,
    "xtick.color": GREY,
    "xtick.labelcolor": INK,
    "ytick.color": GREY,
    "ytick.labelcolor": INK,
    "legend.frameon": False,
    "legend.handletextpad": 0.5,
    "text.color": INK,
    "text.parse_math": False,  # a name may hold dollar signs
    "pdf.fonttype": 42,
    "svg.hashsalt": "fedstan",
}


@contextmanager
def styled(extra: dict[str, Any] | None = None) -> Iterator[None]:
    """Our style for the length of the block. The user's fonts stay, since their names may need them."""
    fonts = {key: mpl.rcParams[key] for key in ("font.family", "font.sans-serif", "font.serif")}
    with matplotlib.style.context(["default", {**_STYLE, **fonts, **(extra or {})}]):
        yield


class Plot(Figure):
    """A figure that a notebook shows even when pyplot was never imported."""

    def _repr_png_(self) -> tuple[bytes, dict[str, int]]:
        buffer = io.BytesIO()
        with styled():
            self.savefig(buffer, format="png", dpi=_dpi(self))
        return buffer.getvalue(), {"width": round(100 * self.get_figwidth())}


class Ticks(Formatter):
    """Each label in full and to the same place, with no factor or offset in a corner to overlook."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        return f"{x:g}"

    def format_ticks(self, values: list[float]) -> list[str]:
        write = Precision(10.01 * (values[1] - values[0]) if len(values) > 1 else 0)
        return [write(float(value)).replace("-", "\N{MINUS SIGN}") for value in values]


def new_figure(height: float) -> Figure:
    figure = Plot(figsize=(WIDTH, height), layout="constrained")
    FigureCanvasAgg(figure)
    return figure


def _dpi(figure: Figure) -> float:
    return min(200, 30_000 / figure.get_figheight())


def file_format(path: PathLike) -> str:
    suffix = as_path(path).suffix.lower().removeprefix(".")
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
        tail = textwrap.wrap(name[::-1], width - 1, break_on_hyphens=False)[0][::-1]
        lines = [*lines[: most - 1], "\N{HORIZONTAL ELLIPSIS}" + tail]
    return "\n".join(lines)


def most_lines(names: list[str]) -> int:
    return 1 + max(name.count("\n") for name in names)


def beside(axes: Axes, y: float, text: str, color: str = INK) -> None:
    axes.text(1.03, y, text, transform=axes.get_yaxis_transform(), va="center", size=8, color=color)


def legend(figure: Figure, keys: list[Any]) -> None:
    figure.legend(handles=keys, loc="outside upper center", ncols=len(keys))
