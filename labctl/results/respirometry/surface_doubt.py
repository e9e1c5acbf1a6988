"""Widening the intervals of a run's figures for the oxygen that may have come in through the surface."""

import contextlib
from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from labctl.analysis.estimate import Estimate
from labctl.analysis.fitting import Floats
from labctl.analysis.intervals import NoFigureError, finite, stderr_of
from labctl.analysis.our.surface import MOST_SURFACE_KLA_PER_H
from labctl.results.respirometry.findings import Findings
from labctl.results.respirometry.runs import Points, RespirometerRun

_SATURATION_DOUBT = 0.02  # weather and salts move it by as much, even where it was stated
_MATTERS = 0.02


def allow_for_surface(
    run: RespirometerRun,
    findings: Findings,
    points: Points,
    figures_from: Callable[[Points], Mapping[str, Estimate]],
) -> dict[str, Estimate]:
    """The figures from `points`. `findings` is told how far the surface could move each, and warns of it.

    They are worked out again with the most and the least oxygen that can have gone uncounted.
    """
    figures = dict(figures_from(points))
    if run.surface is None or run.surface.kla_per_h == 0 or not len(points.our):
        return figures
    kla_per_h, saturation = run.surface.kla_per_h, run.surface.saturation_mg_l
    hidden: list[Floats | float]
    if kla_per_h is None:
        hidden = [MOST_SURFACE_KLA_PER_H * (saturation - mean_do(run, points))]
    else:
        hidden = [sign * kla_per_h * _SATURATION_DOUBT * saturation for sign in (-1, 1)]
    moved = []
    for our in hidden:
        with contextlib.suppress(NoFigureError):
            for key, other in figures_from(replace(points, our=points.our + our)).items():
                if key in figures and figures[key].value:
                    shift = other.value - figures[key].value
                    share = shift / abs(figures[key].value)
                    if kla_per_h is None:
                        findings.allow(key, down=-share, up=share, cause="surface")
                    else:
                        findings.share_error(key, abs(share) / 2)
                    if abs(share) > _MATTERS and abs(shift) > stderr_of(figures[key]):
                        moved.append(findings.label(key))
    if kla_per_h is None and moved:
        findings.warn(
            "",
            f"Oxygen may enter through the surface, which bears on: {'; '.join(moved)}. The values are "
            f"those of a sealed vessel, and the intervals allow for up to {MOST_SURFACE_KLA_PER_H:g} 1/h: "
            "give --surface-kla, or 0 if it is sealed",
        )
    return figures


def mean_do(run: RespirometerRun, points: Points) -> Floats:
    time_s, do = finite(run.do.time_s, run.do.values)
    sums = np.append(0, np.cumsum(do))
    first = np.minimum(np.searchsorted(time_s, points.start_s), len(do) - 1)
    end = np.maximum(np.searchsorted(time_s, points.end_s, side="right"), first + 1)
    return np.asarray((sums[end] - sums[first]) / (end - first))
