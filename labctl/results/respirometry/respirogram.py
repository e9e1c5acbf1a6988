"""The respirogram of one vessel: OUR against time, from a recording or another logger's table."""

import contextlib
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from labctl.analysis.estimate import Estimate
from labctl.analysis.fitting import Floats
from labctl.analysis.our.evidence import contradicts
from labctl.analysis.our.one_fall import Method
from labctl.analysis.our.point import OurPoint, Rejection
from labctl.analysis.our.surface import USUAL_SATURATION_MG_L, Surface
from labctl.analysis.our.whole_log import LogFit, fit_whole_log
from labctl.base.errors import InputError
from labctl.base.water import oxygen_saturation_mg_l
from labctl.results.respirometry.falling import recorded_falling
from labctl.results.source import Source, Trace
from labctl.tables.choose import AERATION, DO, TEMPERATURE, Wanted

NO_AERATION = "none"
_AIR_OFF_SHARE = 0.05  # of a flow's usual top: a meter seldom reads exactly zero
_BRIEF_FIT_S = 120.0
_WARMEST_C = 50.0
_FEW_FALLS = 3
_AIR_UNKNOWN = (
    "The log does not say that the air was off, and so few falls do not show it. If the air was on, "
    "these slopes are not the OUR: give --kla."
)


@dataclass(frozen=True)
class Respirogram:
    do: Trace
    method: Method | Literal["kla"]
    probe_lag_s: float
    """As the teeth show it, or else as it was stated."""
    points: list[OurPoint]
    rejected: list[Rejection]
    aerating: Floats | None = None
    """1 or 0 at each reading of `do`, if the log says when the air was on."""
    warnings: tuple[str, ...] = ()
    surface: Surface | None = None
    measured_lag_s: Estimate | None = None
    stated_lag_s: float = 0.0


def respirogram(
    source: Source,
    do: str | None = None,
    aeration: str | None = None,
    method: Method | None = None,
    probe_lag_s: float | None = None,
    start_s: float = -math.inf,
    end_s: float = math.inf,
    surface_kla_per_h: float | None = None,
    saturation_mg_l: float | None = None,
) -> Respirogram:
    """The OUR of each fall of DO between two times. What is not given is looked for in `source`."""
    trace = _readings(source, do, start_s, end_s)
    apparatus = trace.name.partition(".")[0]
    # What the user names may be an air flow, which is judged against its whole range.
    air = _aeration(source if aeration else source.between(start_s, end_s), apparatus, aeration)
    recorded = _recorded_settings(source, apparatus, start_s, end_s)
    if method is None:
        method = recorded.get("method", "auto")
        if method != "auto":
            source.notes.append(f"The method is {method}, as recorded (--method changes that).")
    if probe_lag_s is None:
        probe_lag_s = float(recorded.get("probe_lag_s", 0)) if method == "auto" else 0.0
        if probe_lag_s:
            source.notes.append(
                f"The probe lag is {probe_lag_s:g} s, as recorded (--probe-lag changes that)."
            )
    elif method != "auto":
        source.notes.append(f"The {method} method makes no use of the probe lag.")
    surface = _surface(source, trace, recorded, surface_kla_per_h, saturation_mg_l)
    aerating = None if air is None else _aerating(source, air, trace.time_s)
    falling = None if aeration else recorded_falling(source, trace)
    if falling is None and air is None:
        source.notes.append("The falls are found by their shape (--aeration names a column for the air).")
    # With the air off and no fall, as while sludge settles, nothing is known of the oxygen.
    state = aerating if falling is None else np.where(falling, 0, np.where(aerating == 1, 1, np.nan))
    fit = fit_whole_log(trace.time_s, trace.values, state, method, probe_lag_s)
    points = [surface.corrected(point) for point in fit.points]
    lags = sorted((lag for _, lag in fit.lags_s), key=lambda lag: lag.value)
    lag = lags[len(lags) // 2] if lags else None
    warnings = (
        *source.missing(start_s, end_s),
        *(_lag_warnings(fit, lag, probe_lag_s) if method == "auto" else ()),
        *([_AIR_UNKNOWN] if state is None and lag is None and 0 < len(points) <= _FEW_FALLS else ()),
    )
    lag_s = lag.value if lag else probe_lag_s
    return Respirogram(
        trace, method, lag_s, points, fit.rejected, aerating, warnings, surface, lag, probe_lag_s
    )


def _lag_warnings(fit: LogFit, lag: Estimate | None, stated_s: float) -> Iterator[str]:
    if fit.points and fit.misfits:
        yield (
            "Every tooth strays from the oxygen balance in the same way, as when bubbles touch the probe "
            "or its reading creeps. The intervals are widened for that. Trust long falls the most."
        )
    if lag is None:
        brief = sum(point.end_s - point.start_s < _BRIEF_FIT_S for point in fit.points)
        if brief and not stated_s:
            yield (
                f"The teeth do not show the probe's lag, and {brief} of {len(fit.points)} fits last under "
                f"{_BRIEF_FIT_S:g} s. With a slow probe they read low, unless --probe-lag is given."
            )
        return
    first, last = fit.lags_s[0][1], fit.lags_s[-1][1]
    if contradicts(last, first.value) and contradicts(first, last.value):
        yield (
            f"The probe's lag goes from {first.show_value()} s to {last.show_value()} s. OUR allows for "
            "that. A probe that grows slower may need cleaning."
        )
    elif stated_s and contradicts(lag, stated_s):
        yield (
            f"The teeth show a probe lag of {lag.show_interval()} s, and not the {stated_s:g} s that was "
            "stated. OUR follows the teeth."
        )


def _surface(
    source: Source,
    do: Trace,
    recorded: Mapping[str, Any],
    kla_per_h: float | None,
    saturation_mg_l: float | None,
) -> Surface:
    if kla_per_h is None and (kla_per_h := recorded.get("surface_kla_per_h")) is not None:
        source.notes.append(
            f"The surface kLa is {kla_per_h:g} 1/h, as recorded (--surface-kla changes that)."
        )
    saturation_mg_l = saturation_mg_l or recorded.get("saturation_mg_l")
    if kla_per_h and not saturation_mg_l and not (saturation_mg_l := _saturation_mg_l(source, do)):
        source.notes.append(
            f"Saturation is taken as {USUAL_SATURATION_MG_L} mg/L, that of clean water at sea level and "
            "20 °C (--saturation changes that)."
        )
    return Surface(kla_per_h, saturation_mg_l or USUAL_SATURATION_MG_L)


def _saturation_mg_l(source: Source, do: Trace) -> float | None:
    """That of clean water at the vessel's mean temperature, if the source has one."""
    temperature = companion(source, TEMPERATURE, do.name)
    celsius = temperature.at(do.time_s) if temperature else np.empty(0)
    if not (celsius := celsius[(celsius >= 0) & (celsius <= _WARMEST_C)]).size:
        return None
    saturation_mg_l = oxygen_saturation_mg_l(float(celsius.mean()))
    source.notes.append(
        f"Saturation is taken as {saturation_mg_l:.2f} mg/L, that of clean water at sea level and "
        f"{celsius.mean():.1f} °C (--saturation changes that)."
    )
    return saturation_mg_l


def aerated_respirogram(
    source: Source,
    kla_per_h: float,
    saturation_mg_l: float | None = None,
    do: str | None = None,
    start_s: float = -math.inf,
    end_s: float = math.inf,
) -> Respirogram:
    """The OUR of a vessel whose air stays on. Unless given, saturation follows from its temperature."""
    from labctl.analysis.aeration import aerated_our  # scipy would slow the other kind down

    trace = _readings(source, do, start_s, end_s)
    source = source.between(start_s, end_s)
    air = _aeration(source, trace.name.partition(".")[0], None)
    if air and (off := np.flatnonzero(air.at(trace.time_s) == 0)).size:
        raise InputError(
            f"{source.path}: '{air.name}' is off at {trace.time_s[off[0]]:.0f} s, and --kla holds only with "
            "the air on. Leave it out, or choose a period with --from and --to."
        )
    if not (saturation_mg_l := saturation_mg_l or _saturation_mg_l(source, trace)):
        raise InputError(
            f"{source.path}: has no temperature, so --kla needs --saturation, such as '8.4 mg/L'."
        )
    points = aerated_our(trace.time_s, trace.values, kla_per_h, saturation_mg_l)
    span_s = trace.time_s[[0, -1]].tolist() if len(trace.time_s) else [0.0, 0.0]
    rejected = [] if points else [Rejection(span_s[0], span_s[1], "There are too few good DO readings.")]
    return Respirogram(trace, "kla", 0.0, points, rejected, warnings=tuple(source.missing(start_s, end_s)))


def companion(source: Source, wanted: Wanted, beside: str) -> Trace | None:
    """Find a quantity of the same vessel as the signal or column `beside`. None unless there is just one."""
    found = source.candidates(wanted)
    if "." in beside and source.recording:
        found = [name for name in found if name.partition(".")[0] == beside.partition(".")[0]]
    return source.trace(wanted, found[0]) if len(found) == 1 else None


def _readings(source: Source, do: str | None, start_s: float, end_s: float) -> Trace:
    trace = source.between(start_s, end_s).trace(DO, do)
    within = (trace.time_s >= start_s) & (trace.time_s <= end_s)
    if not within.any():
        all_s = source.trace(DO, trace.name).time_s if source.recording else trace.time_s
        if len(all_s):
            raise InputError(
                f"{source.path}: no DO reading lies between --from and --to. "
                f"The readings run from {all_s[0]:.0f} s to {all_s[-1]:.0f} s."
            )
    return replace(trace, time_s=trace.time_s[within], values=trace.values[within])


def _aeration(source: Source, apparatus: str, choice: str | None) -> Trace | None:
    """The switch or air flow that the user names, or else the one switch that plainly belongs to this DO."""
    if choice == NO_AERATION:
        return None
    if choice is not None:
        with contextlib.suppress(InputError):
            return source.switch(AERATION, choice)
        return source.trace(AERATION, choice)
    found = source.candidates(AERATION)
    # Names with an apparatus must agree in it. Without one, a second probe leaves open whose air it is.
    own = [name for name in found if name.startswith(f"{apparatus}.")]
    if not own and len(source.candidates(DO)) == 1:
        own = [name for name in found if "." not in name]
    if len(own) == 1:
        with contextlib.suppress(InputError):
            air = source.switch(AERATION, own[0])
            source.notes.append(f"The aeration is taken from '{own[0]}' (--aeration changes that).")
            return air
    return None


def _aerating(source: Source, air: Trace, time_s: Floats) -> Floats:
    """Whether the air is on (1 or 0) at each time. A state holds, as some loggers write only changes."""
    known = ~np.isnan(air.values)
    values = air.values[known]
    if not np.isin(values, (0, 1)).all():
        limit = _AIR_OFF_SHARE * float(np.quantile(values, 0.99))
        source.notes.append(f"The air is taken to be off while '{air.name}' is at most {limit:.3g}.")
        values = (values > limit).astype(float)
    return Trace(air.name, "", air.time_s[known], values).at(time_s)


def _recorded_settings(source: Source, apparatus: str, start_s: float, end_s: float) -> Mapping[str, Any]:
    """The method and the probe lag with which the daemon last worked out this vessel's OUR in that time."""
    if source.recording is None:
        return {}
    start_ms, end_ms = source.between(start_s, end_s).period_ms
    events = source.recording.events(start_ms, end_ms, ("our", "our_rejected"), newest_first=True)
    return next((event.data for event in events if event.apparatus == apparatus), {})
