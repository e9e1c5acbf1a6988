"""The colours, traces and layout that the plots of all analyses share."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from labctl.base.page import Plot, plot_text

BLUE, ORANGE, RED, GREY = "#1f63a8", "#c8551b", "#b3261e", "#6b7580"


def series(name: str, x: ArrayLike, y: ArrayLike, mode: str = "lines", **more: Any) -> dict[str, Any]:
    """One trace of a plot. Markers are blue and lines orange, unless `more` says otherwise."""
    style = {"marker": {"color": BLUE, "size": 5}, "line": {"color": ORANGE, "width": 2}}
    xs, ys = ([float(f"{v:.7g}") for v in np.asarray(values, dtype=float)] for values in (x, y))
    return {"type": "scatter", "name": plot_text(name), "x": xs, "y": ys, "mode": mode, **style, **more}


def plotly_figure(title: str, data: Sequence[Mapping[str, Any]], x: str, y: str, **more: Any) -> Plot:
    layout = {
        "title": {"text": plot_text(title)},
        "xaxis": {"title": {"text": x}, "zeroline": False, **more.pop("xaxis", {})},
        "yaxis": {"title": {"text": y}, **more.pop("yaxis", {})},
        "height": 380,
        "margin": {"t": 70, "r": 20},
        "legend": {"orientation": "h", "y": -0.25},
    }
    return Plot(data, layout | more)
