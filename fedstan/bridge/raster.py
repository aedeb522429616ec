"""A figure as an image for R's graphics devices."""

from typing import TYPE_CHECKING

import numpy as np

from fedstan.bridge.wire import Vector

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_STRETCH, _MOST_PIXELS = 1.6, 5000


def delivered(figure: "Figure", device: list[float], path: str | None) -> Vector | None:
    """Save the figure, or else give its pixels for a device of this width, height and resolution."""
    from fedstan.display.figures import save

    if path is None:
        return _raster(figure, *device)
    save(figure, path)
    return None


def _raster(figure: "Figure", width: float, height: float, dpi: float) -> Vector:
    """A `nativeRaster` that fills a region of these inches as nearly as the figure's layout allows."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    from fedstan.display.figures import styled

    natural, region = figure.get_size_inches(), np.array([width, height])
    # The layout is never squeezed: a small region gets smaller type instead.
    shrinkage = max(natural / region)
    size = np.minimum(region * shrinkage, natural * _MOST_STRETCH)
    figure.set_size_inches(*size)
    figure.set_dpi(float(np.clip(dpi / shrinkage, 50, max(50, _MOST_PIXELS / max(size)))))
    figure.set_facecolor("white")
    canvas = FigureCanvasAgg(figure)
    with styled():
        canvas.draw()
    pixels = np.asarray(canvas.buffer_rgba())
    attributes = {"dim": np.array(pixels.shape[:2]), "class": "nativeRaster", "channels": 4}
    return Vector("integer", pixels.view("<i4").ravel(), attributes)
