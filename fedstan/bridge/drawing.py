"""A figure as lines, shapes and words, which R draws on its own device."""

from typing import Any

import numpy as np
from matplotlib.backend_bases import RendererBase
from matplotlib.figure import Figure

from fedstan.display.figures import save, styled

_MOST_STRETCH = 1.6
_DPI = 288  # fine enough for a marker's curve to look round


def delivered(figure: Figure, device: list[float], path: str | None) -> dict[str, Any] | None:
    """Save the figure, or else record it for a region of these inches. Lengths are in points."""
    if path is not None:
        save(figure, path)
        return None
    natural, region = figure.get_size_inches(), np.array(device)
    # The layout is never squeezed: a small region gets smaller type instead.
    size = np.minimum(region * max(natural / region), natural * _MOST_STRETCH)
    figure.set_size_inches(*size)
    figure.set_dpi(_DPI)
    figure.patch.set_visible(False)
    recorder = _Recorder(*(size * _DPI))
    with styled():
        figure.draw(recorder)
    return {"size": size * 72, "marks": recorder.marks}


def _colour(rgba: Any) -> str:
    return "#" + "".join(f"{round(255 * part):02X}" for part in (*rgba, 1.0)[:4])


class _Recorder(RendererBase):
    def __init__(self, width: float, height: float) -> None:
        super().__init__()
        self.size, self.marks = (width, height), list[dict[str, Any]]()

    def flipy(self) -> bool:
        return False

    def get_canvas_width_height(self) -> tuple[float, float]:
        return self.size

    def points_to_pixels(self, points: Any) -> Any:
        return points * _DPI / 72

    def draw_path(self, gc: Any, path: Any, transform: Any, rgbFace: Any = None) -> None:
        pieces = path.to_polygons(transform, closed_only=False)
        if not pieces:
            return
        # A missing point parts the pieces, for R's lines and polygons alike.
        points = np.vstack([part for piece in pieces for part in (piece, [[np.nan] * 2])])[:-1] * 72 / _DPI
        box = gc.get_clip_rectangle()
        self.marks.append(
            {
                "x": points[:, 0],
                "y": points[:, 1],
                "fill": None if rgbFace is None else _colour(rgbFace),
                "colour": _colour(gc.get_rgb()),
                "width": float(gc.get_linewidth()),
                "dashed": gc.get_dashes()[1] is not None,
                "clip": None if box is None else box.get_points().T.ravel() * 72 / _DPI,
            }
        )

    def draw_text(
        self,
        gc: Any,
        x: float,
        y: float,
        s: str,
        prop: Any,
        angle: float,
        ismath: Any = False,
        mtext: Any = None,
    ) -> None:
        """R's letters have other widths, so a line is held at the end by which it was aligned."""
        aligned = "center" if mtext is None or angle else mtext.get_horizontalalignment()
        share = {"left": 0.0, "center": 0.5, "right": 1.0}[aligned]
        along = share * self.get_text_width_height_descent(s, prop, False)[0]
        self.marks.append(
            {
                "x": (x + along * np.cos(np.radians(angle))) * 72 / _DPI,
                "y": (y + along * np.sin(np.radians(angle))) * 72 / _DPI,
                # R's PDF device has only Latin-1.
                "text": s.replace("\N{MINUS SIGN}", "-").replace("\N{HORIZONTAL ELLIPSIS}", "..."),
                "colour": _colour(gc.get_rgb()),
                "size": float(prop.get_size_in_points()),
                "angle": float(angle),
                "adjust": share,
            }
        )
