"""The respirogram of one vessel: OUR against time, from a recording or another logger's table."""

import contextlib
import math
from dataclasses import dataclass

import numpy as np

from labctl.analysis.falls import fit_log
from labctl.analysis.fitting import Floats
from labctl.analysis.our import Method, OurPoint, Rejection
from labctl.base.errors import InputError
from labctl.results.source import Source, Trace
from labctl.tables.choose import AERATION, DO

UNIT = "mg/L/h"
NO_AERATION = "none"
_AIR_OFF_SHARE = 0.05  # of a flow's usual top: a meter seldom reads exactly zero
_BRIEF_FIT_S = 120.0


@dataclass(frozen=True)
class Respirogram:
    do: Trace
    probe_lag_s: float
    points: list[OurPoint]
    rejected: list[Rejection]


def respirogram(
    source: Source,
    do: str | None = None,
    aeration: str | None = None,
    method: Method = "auto",
    probe_lag_s: float | None = None,
    start_s: float = -math.inf,
    end_s: float = math.inf,
) -> Respirogram:
    """The OUR of each fall of DO between two times. What is not given is looked for in `source`."""
    trace = source.trace(DO, do)
    within = (trace.time_s >= start_s) & (trace.time_s <= end_s)
    if len(within) and not within.any():
        raise InputError(
            f"{source.path}: no DO reading lies between --from and --to. "
            f"The readings run from {trace.time_s[0]:.0f} s to {trace.time_s[-1]:.0f} s."
        )
    time_s = trace.time_s[within]
    apparatus = trace.name.partition(".")[0]
    air = _aeration(source, apparatus, aeration)
    if air is None:
        source.notes.append("The falls are found by their shape (--aeration names a column for the air).")
    if probe_lag_s is None:
        probe_lag_s = _recorded_lag_s(source, apparatus) if method == "auto" else 0.0
    elif method != "auto":
        source.notes.append(f"The {method} method makes no use of the probe lag.")
    aerating = None if air is None else _aerating(source, air, time_s)
    points, rejected = fit_log(time_s, trace.values[within], aerating, method, probe_lag_s)
    brief = sum(point.end_s - point.start_s < _BRIEF_FIT_S for point in points)
    if brief and method == "auto" and not probe_lag_s:
        source.notes.append(
            f"{brief} of {len(points)} fits last under {_BRIEF_FIT_S:g} s. "
            "With a slow probe they read low, unless --probe-lag is given."
        )
    return Respirogram(trace, probe_lag_s, points, rejected)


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
    """1 or 0 at each of these times. A state holds until the next, as some loggers write only changes."""
    known = ~np.isnan(air.values)
    values = air.values[known]
    if not np.isin(values, (0, 1)).all():
        limit = _AIR_OFF_SHARE * float(np.quantile(values, 0.99))
        source.notes.append(f"The air is taken to be off while '{air.name}' is at most {limit:.3g}.")
        values = (values > limit).astype(float)
    return Trace(air.name, "", air.time_s[known], values).at(time_s)


def _recorded_lag_s(source: Source, apparatus: str) -> float:
    """The probe lag with which the daemon last worked out this vessel's OUR."""
    for event in reversed(source.events("our")):
        if event.apparatus == apparatus and "probe_lag_s" in event.data:
            lag_s = float(event.data["probe_lag_s"])
            source.notes.append(f"The probe lag is {lag_s:g} s, as recorded (--probe-lag changes that).")
            return lag_s
    return 0.0
