"""The critical flux, from a flux-step test."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from labctl.analysis.fitting import Floats, median
from labctl.analysis.membrane.steps import (
    SHORTEST_STEP_S,
    THRESHOLD_KPA_MIN,
    FluxStep,
    ascent,
    critical_flux,
    find_steps,
    fouling_onset,
)
from labctl.base.errors import InputError
from labctl.base.water import viscosity_pa_s
from labctl.results.membrane.log import HEADINGS, MembraneColumns, MembraneLog, read_membrane
from labctl.results.membrane.plots import flux_step_plots
from labctl.results.result import Estimate, Result
from labctl.results.source import Source

_ANALYSIS = "flux-step"
_CUT_SHORT = 0.7  # of the usual length of a step
_BRIEF_STEP_S = 570.0


def flux_step(
    source: Source,
    apparatus: str | None = None,
    start_s: float = -math.inf,
    end_s: float = math.inf,
    columns: MembraneColumns | None = None,
    threshold_kpa_min: float = THRESHOLD_KPA_MIN,
) -> Result:
    """Find the critical flux. The default period is the last flux-step recipe, or else the longest ascent."""
    if (start_s, end_s) == (-math.inf, math.inf):
        apparatus, start_s, end_s = _last_recipe(source, apparatus)
    log = read_membrane(source, columns or MembraneColumns(), apparatus, start_s, end_s)
    if log.flux_lmh is None:
        raise InputError(
            f"{source.path}: a flux-step test needs the flux. Give --flux, or --flow and --area."
        )
    tmp_kpa, correction = _at_one_temperature(log)
    flux_lmh, step_kpa = np.where(log.filtering == 0, 0.0, log.flux_lmh), _resolution_kpa(log.tmp_kpa)
    found = ascent(find_steps(log.time_s, tmp_kpa, flux_lmh, step_kpa))
    usual_s = median(np.array([step.end_s - step.start_s for step in found])) if found else 0.0
    steps = [step for step in found if step.end_s - step.start_s >= _CUT_SHORT * usual_s]
    critical, onset = critical_flux(steps, threshold_kpa_min), fouling_onset(steps, threshold_kpa_min)
    warnings = [
        f"The step at {s.flux:.3g} LMH was cut short, and is left out." for s in found if s not in steps
    ]
    warnings += _warnings(steps, critical, threshold_kpa_min)
    if critical and not onset:
        warnings.append("No onset of fouling: it needs two steps over the threshold, rising ever faster.")
    if len(steps) > 1 and usual_s < _BRIEF_STEP_S:
        warnings.append("Steps of under 10 min may still be settling, which makes the critical flux too low.")
    if steps and step_kpa > threshold_kpa_min * usual_s / 120:
        warnings.append(
            f"TMP comes in steps of {step_kpa:.2g} kPa, more than it rises at the threshold in half a flux "
            "step. Use longer steps, a finer gauge or a higher --threshold."
        )
    method = (
        f"The rise of TMP is fitted to the second half of each step{correction}. The critical flux is the "
        f"first whose rise exceeds {threshold_kpa_min:g} kPa/min. The onset of fouling is where the rise "
        "over the flux, on a line through that step and the next, comes down to that of the steady steps. "
        "The interval of the critical flux reaches down to the last steady step, or to the lowest onset."
    )
    return Result(
        _ANALYSIS,
        {key: each for key, each in (("critical_flux", critical), ("fouling_onset", onset)) if each},
        [*warnings, *source.missing(start_s, end_s), *source.provenance()],
        method,
        lambda: flux_step_plots(log.time_s, tmp_kpa, steps, threshold_kpa_min, critical, onset),
        {"steps": [_row(step) for step in steps]},
        HEADINGS,
    )


def _last_recipe(source: Source, apparatus: str | None) -> tuple[str | None, float, float]:
    for event in reversed(source.events("recipe")):
        if event.data.get("analysis") == _ANALYSIS and apparatus in (None, event.apparatus):
            start_s, state = event.data["started_s"], event.data["state"]
            source.notes.append(
                f"This is the test that began at {start_s:.0f} s (--from and --to change that)."
            )
            has_ended = state in ("finished", "aborted", "failed")
            return event.apparatus, start_s, event.time_s if has_ended else math.inf
    return apparatus, -math.inf, math.inf


def _resolution_kpa(tmp_kpa: Floats) -> float:
    """The usual gap between the values that occur. Changes of flux leave a few wide ones."""
    gaps = np.diff(np.unique(tmp_kpa[~np.isnan(tmp_kpa)].round(6)))
    return float(np.quantile(gaps, 0.1, method="lower")) if len(gaps) else 0.0


def _at_one_temperature(log: MembraneLog) -> tuple[Floats, str]:
    """Correct TMP to the median temperature: a swing of 0.4 K alone can tilt it by half the threshold."""
    if log.temperature_c is None or not (known := ~np.isnan(log.temperature_c)).any():
        return log.tmp_kpa, ""
    temperature_c = np.interp(log.time_s, log.time_s[known], log.temperature_c[known])
    usual_c = median(temperature_c)
    grid_c = np.linspace(temperature_c.min(), temperature_c.max(), 50)
    viscosity = np.interp(temperature_c, grid_c, [viscosity_pa_s(each) for each in grid_c])
    return log.tmp_kpa * viscosity_pa_s(usual_c) / viscosity, f", with TMP brought to {usual_c:.1f} °C"


def _warnings(steps: Sequence[FluxStep], critical: Estimate | None, threshold: float) -> Iterator[str]:
    if len(steps) < 2:
        yield (
            "No critical flux: there is no series of rising fluxes, each held for at least "
            f"{SHORTEST_STEP_S / 60:g} min and 8 readings."
        )
    elif critical is None and steps[0].slope > threshold:
        yield f"No critical flux: TMP rose too fast already at {steps[0].flux:.3g} LMH. Start lower."
    elif critical is None:
        yield f"No critical flux: TMP was still steady at {steps[-1].flux:.3g} LMH. Go on to higher fluxes."
    else:
        if flat := [step for step in steps if step.flux > critical.value and step.slope <= threshold]:
            yield f"TMP was steady again at {flat[0].flux:.3g} LMH, so the earlier rise may be a disturbance."
        for step in steps:
            if step.flux <= critical.value and abs(step.slope - threshold) < abs(step.bend) / 2:
                how = "still settling" if step.bend < 0 else "rising ever faster"
                yield f"At {step.flux:.3g} LMH TMP was {how}, so it may lie on either side of the threshold."
        if critical.low is None or critical.high is None:
            yield "The steps do not bound the critical flux on both sides. Use longer or more steps."


def _row(step: FluxStep) -> dict[str, float]:
    keys = ("flux", "start_s", "end_s", "tmp_end")
    slopes = {"tmp_slope": step.slope, "tmp_slope_low": step.low, "tmp_slope_high": step.high}
    return {key: getattr(step, key) for key in keys} | {key: round(x, 5) for key, x in slopes.items()}
