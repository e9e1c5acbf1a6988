"""`labctl analyze surface`: oxygen transfer with the air off, in water or in endogenous sludge."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from statistics import fmean

import numpy as np

from labctl.analysis.estimate import Estimate
from labctl.analysis.intervals import NoFigureError, around, at_least, mapped, stderr_of, widened
from labctl.analysis.our.surface import MOST_SURFACE_KLA_PER_H
from labctl.analysis.vessel.curves import check_residuals
from labctl.analysis.vessel.stretches import where
from labctl.analysis.vessel.surface import (
    AirOff,
    fit_air_off,
    in_sludge,
    in_water,
    slow_falls,
    sludge_biases_per_h,
    sludge_saturation_mg_l,
    water_kla_per_h,
)
from labctl.base.water import oxygen_saturation_mg_l
from labctl.results.respirometry.findings import Figure, Findings
from labctl.results.respirometry.plots import Curve, do_plots
from labctl.results.respirometry.runs import RespirometerRun
from labctl.results.respirometry.vessel.common import Readings, readings_of, with_settings
from labctl.results.respirometry.vessel.kla import tallest_rise
from labctl.results.result import Result

_FIGURES = {
    "surface_kla": Figure("Surface kLa", "1/h", 1.024),
    "saturation": Figure("Saturation, as the probe reads it", "mg/L"),
}
_SETTLE_S = 240.0  # for bubbles, sulphite and a probe of up to a minute
_FASTEST_SURFACE_PER_H = 5.0
_SATURATION_DOUBT = 0.05  # of one that was not measured: calibration, weather, height and salts
_LEAST_STDERR_PER_H = 0.001
_CAUSES = {"sludge": "OUR is not endogenous", "water": "sulphite is left over, or the air comes on"}


@dataclass(frozen=True)
class _Measured:
    figures: dict[str, Estimate]
    biases_per_h: tuple[float, float]
    """How far under and over its figure the true kLa may lie, however many replicates there are."""


def analyze_surface(runs: Sequence[RespirometerRun]) -> Result:
    """The surface kLa of each run's vessel, and the saturation that goes with it."""
    findings = Findings("surface", runs, _FIGURES)
    found: dict[str, list[_Measured]] = {}
    for run in runs:
        curves: list[Curve] = []
        findings.add_plots(partial(do_plots, run, curves))
        with findings.attempt(run.name, "surface kLa"):
            measured = _measure(run, findings, curves)
            found.setdefault(run.name, []).append(measured)
    result = findings.result(
        "With the air off, dC/dt = kLa (saturation - C) - OUR. In water OUR is 0. In endogenous sludge kLa "
        "follows from the bend of the falls, while OUR drifts along a line. Saturation is the level that DO "
        "reaches with the air on, plus OUR over the kLa of the air."
    )
    # Not `Findings.allow`, whose shares of the value mean nothing for a sealed vessel.
    estimates = dict(result.estimates)
    for key in estimates.keys() & {"surface_kla", "surface_kla_20"}:
        down, up = np.mean([each.biases_per_h for own in found.values() for each in own], axis=0).tolist()
        kla = widened(estimates[key], down, up)
        estimates[key] = replace(mapped(kla, lambda x: max(x, 0.0)), high=max(kla.high or 0, stderr_of(kla)))
    settings = {name: _settings([each.figures for each in own]) for name, own in found.items()}
    return with_settings(replace(result, estimates=estimates), settings)


def _settings(replicates: Sequence[dict[str, Estimate]]) -> dict[str, str]:
    settings = {"surface_kla": f"{max(0, fmean(each['surface_kla'].value for each in replicates)):.2f}/h"}
    if levels := [each["saturation"].value for each in replicates if "saturation" in each]:
        settings["saturation"] = f"{fmean(levels):.2f} mg/L"
    return settings


def _measure(run: RespirometerRun, findings: Findings, curves: list[Curve]) -> _Measured:
    readings = readings_of(run)
    medium, stretches = _stretches(readings, max(_SETTLE_S, 4 * run.probe_lag_s))
    off = fit_air_off(readings.time_s, readings.do, stretches)
    for each in stretches:
        within = np.isin(off.fit.time_s, readings.time_s[each])
        curves.append(Curve("Fitted, air off", off.fit.time_s[within], off.fit.fitted_mg_l[within]))
    doubt = check_residuals(off.fit, f"{_CAUSES[medium]}, or the stirring changes")
    start_s, end_s = off.fit.time_s[[0, -1]].tolist()
    figures: dict[str, Estimate] = {}
    with findings.attempt(run.name, "saturation"):
        if medium == "water" and readings.air_on is None:
            raise NoFigureError("the log does not say when the air was on")
        rise = tallest_rise(run, readings, findings, curves, start_s)
        level = rise.level_mg_l
        saturation = level if medium == "water" else sludge_saturation_mg_l(off, rise.kla_per_h, level)
        figures["saturation"] = saturation
    if medium == "water":
        kla, biases = _in_water(run, findings, off, figures.get("saturation")), (0.0, 0.0)
    else:
        kla, biases = off.kla_per_h, sludge_biases_per_h(off, len(stretches))
    _check(kla, biases[1])
    if doubt:
        findings.warn(run.name, doubt)
    figures["surface_kla"] = at_least(kla, _LEAST_STDERR_PER_H)
    temperature_c = findings.check_conditions(run, run.name, start_s, end_s)
    findings.add(run.name, figures, temperature_c, medium=medium, from_s=start_s, to_s=end_s)
    return _Measured(figures, biases)


def _check(kla: Estimate, bias_up_per_h: float) -> None:
    if 4 * stderr_of(kla) > max(MOST_SURFACE_KLA_PER_H, kla.value):
        raise NoFigureError("DO changes too little or too briefly to settle it: run the recipe surface")
    if kla.value > _FASTEST_SURFACE_PER_H:
        raise NoFigureError(f"a kLa of {kla.value:.3g} 1/h is that of aeration: the air must be off")
    if kla.value + bias_up_per_h + 3 * stderr_of(kla) < 0:
        raise NoFigureError("it comes out under 0: something takes up oxygen, and not at a steady rate")


def _stretches(readings: Readings, settle_s: float) -> tuple[str, list[slice]]:
    """What is in the vessel, and the readings to fit. DO falls in sludge, and does not in water."""
    time_s, do = readings.time_s, readings.do
    if readings.air_on is None:
        offs = slow_falls(time_s, do) or [slice(0, len(do))]
    else:
        offs = where(~readings.air_on)
    if rises := [rise for off in offs if (rise := in_water(time_s, do, off, settle_s))]:
        return "water", [max(rises, key=lambda rise: float(np.ptp(time_s[rise])))]
    if falls := in_sludge(time_s, do, offs, settle_s):
        return "sludge", falls
    raise NoFigureError(
        "with the air off, DO neither comes back for 20 min nor falls for 10 min above 2 mg/L"
    )


def _in_water(run: RespirometerRun, findings: Findings, off: AirOff, saturation: Estimate | None) -> Estimate:
    if saturation is None:
        mg_l = run.surface.saturation_mg_l if run.surface else oxygen_saturation_mg_l(20)
        saturation = around(mg_l, _SATURATION_DOUBT * mg_l)
        findings.warn(run.name, f"Saturation is taken as {mg_l:.2f} mg/L ± 10 % (--saturation changes that)")
    kla, agrees = water_kla_per_h(off, saturation)
    if not agrees:
        findings.warn(
            run.name,
            f"With the air off, DO does not head for a saturation of {saturation.value:.2f} mg/L. "
            "Something may take up oxygen, so kLa is from the bend of the curve, and less sure",
        )
    return kla
