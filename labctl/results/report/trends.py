"""The report's trend plots of signals against time. Their number of points is bounded."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from labctl.base.page import Plot, plot_text
from labctl.base.signals import Signal
from labctl.recording.overview import overview
from labctl.results.plots import BLUE
from labctl.results.report.period import Period

_POINTS = 700
_MOST_PANELS = 4
_PANEL_PX, _TITLE_PX, _AXIS_PX = 125, 32, 45
_FEWEST_FOR_LINE = 0.5  # of the samples must have a neighbour, or else they are shown as dots
_GRID = {"gridcolor": "#e6eaee", "zeroline": False}

Panel = tuple[str, str, dict[str, Any]]
"""Title, unit and trace."""


def trend_plots(period: Period, signals: Sequence[Signal], *, highest: bool = False) -> list[Plot]:
    """A panel for each signal that has readings. It shows the range in each interval, or only its top."""
    panels = [panel for signal in signals if (panel := _panel(period, signal, highest))]
    size = math.ceil(len(panels) / math.ceil(len(panels) / _MOST_PANELS)) if panels else 1
    return [_stacked(period, panels[at : at + size]) for at in range(0, len(panels), size)]


def _panel(period: Period, signal: Signal, highest: bool) -> Panel | None:
    view = overview(period.recording, signal.name, period.start_ms, period.end_ms, _POINTS)
    filled = ~np.isnan(view.maximum)
    if not filled.any():
        return None
    time = np.round(view.start_ms / period.unit[1], 5)
    # One stroke from the lowest to the highest value of each interval draws a band, and keeps every peak.
    extremes = np.column_stack([view.maximum] if highest else [view.minimum, view.maximum])
    falling = np.gradient(np.pad(view.minimum + view.maximum, 1, "edge"))[1:-1] < 0
    values = np.round(np.where(falling[:, None], extremes[:, ::-1], extremes), signal.decimals)
    style: dict[str, Any] = {"mode": "lines", "line": {"width": 1, "color": BLUE}}
    if (filled[1:] & filled[:-1]).sum() < _FEWEST_FOR_LINE * filled.sum():
        time, values = time[filled], values[filled]
        style = {"mode": "markers", "marker": {"size": 4, "color": BLUE}}
    trace = {"x": np.repeat(time, values.shape[1]).tolist(), "y": values.ravel().tolist(), "name": ""} | style
    described = signal.description not in ("", signal.short_name)
    return f"{signal.description} ({signal.name})" if described else signal.name, signal.unit, trace


def _stacked(period: Period, panels: Sequence[Panel]) -> Plot:
    """Panels over one time axis, so that zooming one zooms all."""
    unit, unit_ms = period.unit
    height_px = len(panels) * (_PANEL_PX + _TITLE_PX) - _TITLE_PX
    layout: dict[str, Any] = {
        "height": height_px + _TITLE_PX + _AXIS_PX,
        "margin": {"l": 70, "r": 20, "t": _TITLE_PX, "b": _AXIS_PX},
        "showlegend": False,
        "annotations": [],
        "xaxis": {
            "title": {"text": f"Time since {period.clock(0)} UTC [{unit}]"},
            "range": [period.start_ms / unit_ms, max(period.end_ms, period.start_ms + 1000) / unit_ms],
            "anchor": f"y{len(panels)}",
            **_GRID,
        },
    }
    data = []
    for index, (title, signal_unit, trace) in enumerate(panels):
        top = 1 - index * (_PANEL_PX + _TITLE_PX) / height_px
        axis = {
            "title": {"text": plot_text(signal_unit)},
            "domain": [max(top - _PANEL_PX / height_px, 0), top],
            **_GRID,
            "nticks": 6,
            "ticklabelstandoff": 4,
        }
        layout[f"yaxis{index + 1 if index else ''}"] = axis
        place = {"xref": "paper", "yref": "paper", "x": 0, "y": top, "xanchor": "left", "yanchor": "bottom"}
        layout["annotations"].append(
            {"text": plot_text(title), "showarrow": False, "font": {"size": 14}, **place}
        )
        data.append(trace | {"yaxis": f"y{index + 1}"})
    return Plot(data, layout)
