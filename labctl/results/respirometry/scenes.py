"""Gathering what a run holds around one dose, for the fit that tells its phases apart."""

import contextlib
import math
from dataclasses import replace

import numpy as np

from labctl.analysis.aeration import aerated_response
from labctl.analysis.dose.fit import Prior, fixed
from labctl.analysis.dose.observed import Falls
from labctl.analysis.dose.phases import USUAL_LAG_S, Scene, scene_of_points, scene_of_teeth, scene_with_air_on
from labctl.analysis.dose.vessel import air_from_teeth, logged_air
from labctl.analysis.fitting import Floats, median
from labctl.analysis.intervals import NoFigureError, finite
from labctl.analysis.our.point import S_PER_H
from labctl.analysis.uptake import even_readings
from labctl.results.respirometry.responses import is_aerated
from labctl.results.respirometry.runs import Dose, RespirometerRun

_BEFORE_S, _AFTER_S = 4 * S_PER_H, 12 * S_PER_H
_FOOD = ("acetate", "wastewater")


def scene_of(run: RespirometerRun, dose: Dose, kla_per_h: float | None) -> Scene:
    earlier = [group for group in run.additions() if group[-1].time_s < dose.time_s and dose not in group]
    # The first half of the time since the last addition is left to that one's own response.
    since_s = dose.time_s - earlier[-1][-1].time_s if earlier else math.inf
    start_s = dose.time_s - min(since_s / 2, _BEFORE_S)
    end_s = min(run.undisturbed_until_s(dose.time_s), dose.time_s + _AFTER_S)
    fed_before = any(each.substance in _FOOD for group in earlier for each in group)
    return replace(_scene(run, dose.time_s, start_s, end_s, kla_per_h), fed_before=fed_before)


def _scene(
    run: RespirometerRun, dose_s: float, start_s: float, end_s: float, kla_per_h: float | None
) -> Scene:
    within = (run.do.time_s >= start_s) & (run.do.time_s <= end_s)
    readings = run.do.time_s[within] - dose_s, run.do.values[within]
    if is_aerated(run, kla_per_h):
        kla = fixed(kla_per_h) if kla_per_h else Prior(aerated_response(*readings, 0)[1].value, 0.7)
        surface_kla_per_h = (run.surface.kla_per_h or 0) if run.surface and kla_per_h else 0
        return scene_with_air_on(*even_readings(*readings), kla, run.probe_lag_s, surface_kla_per_h)
    points = run.points.between(start_s, end_s)
    points = points[points.our > 0]
    falls = Falls(points.start_s - dose_s, points.end_s - dose_s, points.our)
    if run.surface and len(falls.our):
        with contextlib.suppress(NoFigureError):
            time_s, do = even_readings(*readings)
            if run.aerating is not None:
                air = logged_air(*finite(readings[0], run.aerating[within]))
            else:
                air = air_from_teeth(time_s, do, _height(falls, do), run.probe_lag_s or USUAL_LAG_S)
            return scene_of_teeth(falls, run.scale_error, time_s, do, air, run.probe_lag_s, run.surface)
    return scene_of_points(falls, run.scale_error)


def _height(falls: Falls, do: Floats) -> float:
    """Of the usual tooth. Those of a pulse may be lower, since the air barely keeps up."""
    fallen = median(falls.our * (falls.end_s - falls.start_s)) / S_PER_H
    return 0.8 * min(fallen, float(np.ptp(np.quantile(do, (0.05, 0.95)))))
