"""Reading TMP, flux and temperature of one membrane, from a recording or another logger's table."""

import math
import re
from dataclasses import dataclass

import numpy as np

from labctl.analysis.fitting import Floats
from labctl.analysis.membrane.runs import LEAST_FLUX_LMH
from labctl.base.errors import InputError, suggest
from labctl.results.source import Source, Trace
from labctl.tables.choose import FLOW, FLUX, TEMPERATURE, TMP, Wanted

LEFT_OUT = "none"
_FILTERING = Wanted("filtration", "--filtering", "")
_CONDITION = re.compile(r"(.+?)\s*([=<>])\s*([^=<>]+)")
_LIQUID_C = (0.0, 100.0)
# For the tables of filtration runs and of flux steps.
HEADINGS = {
    "start_s": "From [s]",
    "end_s": "To [s]",
    "n": "Readings",
    "tmp_start": "TMP at the start [kPa]",
    "tmp_end": "TMP at the end [kPa]",
    "tmp_mean": "Mean TMP [kPa]",
    "tmp_slope": "Rise of TMP [kPa/min]",
    "tmp_slope_low": "At least [kPa/min]",
    "tmp_slope_high": "At most [kPa/min]",
    "tmp_step": "Resolution of TMP [kPa]",
    "recovery": "Recovery [%]",
    "flux": "Flux [LMH]",
    "temperature": "Temperature [°C]",
}


@dataclass(frozen=True)
class MembraneColumns:
    """Columns or signals, by name or number. What is None is looked for, and "none" is left out."""

    tmp: str | None = None
    filtering: str | None = None
    """A switch, or a comparison such as "mode=2", "phase=filter" or "flow>0.5"."""
    flux: str | None = None
    flow: str | None = None
    area_m2: float | None = None
    """With it, the flux is worked out from the permeate flow."""
    temperature: str | None = None


@dataclass(frozen=True)
class MembraneLog:
    """The readings of one membrane, as arrays of one length with NaN where a value is missing."""

    time_s: Floats
    tmp_kpa: Floats
    filtering: Floats
    """1 or 0."""
    flux_lmh: Floats | None
    temperature_c: Floats | None


def read_membrane(
    source: Source,
    columns: MembraneColumns,
    apparatus: str | None = None,
    start_s: float = -math.inf,
    end_s: float = math.inf,
) -> MembraneLog:
    check_apparatus(source, apparatus)
    whole, source = source, source.between(start_s, end_s)
    tmp = source.trace(TMP, columns.tmp or _own_tmp(source, apparatus))
    within = (tmp.time_s >= start_s) & (tmp.time_s <= end_s)
    if not (within & ~np.isnan(tmp.values)).any():
        rows_s = whole.trace(TMP, tmp.name).time_s if whole.recording else tmp.time_s
        period = f" Its rows run from {rows_s[0]:.0f} s to {rows_s[-1]:.0f} s." if len(rows_s) else ""
        raise InputError(f"{source.path}: '{tmp.name}' has no reading in that period.{period}")
    apparatus = tmp.name.partition(".")[0] if source.recording else None
    time_s, tmp_kpa = tmp.time_s[within], tmp.values[within]

    def aligned(trace: Trace) -> Floats:
        return trace.at(tmp.time_s)[within] if trace.time_s is tmp.time_s else trace.at(time_s)

    flux = _flux(source, columns, apparatus)
    flux_lmh = None if flux is None else aligned(flux)
    temperature = _optional(source, TEMPERATURE, columns.temperature, apparatus)
    temperature_c = None if temperature is None else aligned(temperature)
    if temperature_c is not None:  # loggers write -999 and the like for a broken probe
        liquid = (temperature_c >= _LIQUID_C[0]) & (temperature_c <= _LIQUID_C[1])
        temperature_c = np.where(liquid, temperature_c, np.nan)
    phase = f"{apparatus}.filtration_phase"
    if columns.filtering:
        filtering = aligned(_condition(source, columns.filtering))
    elif source.recording and phase in source.recording.signals:
        filtering = aligned(_condition(source, f"{phase}=filter"))
    elif flux_lmh is not None:
        filtering = np.where(np.isnan(flux_lmh), np.nan, flux_lmh >= LEAST_FLUX_LMH)
    else:
        raise InputError(
            f"{source.path}: nothing tells when the membrane filters. Give --filtering a switch, or a "
            "comparison such as 'mode=2' or 'tmp>1'; or give --flux, or --flow and --area."
        )
    running = tmp_kpa[(filtering == 1) & ~np.isnan(tmp_kpa)]
    if len(running) and np.median(running) < 0:
        source.notes.append(f"'{tmp.name}' is negative in filtration, so it is taken as suction.")
        tmp_kpa = -tmp_kpa
    return MembraneLog(time_s, tmp_kpa, filtering, flux_lmh, temperature_c)


def check_apparatus(source: Source, apparatus: str | None) -> None:
    if apparatus is None:
        return
    if source.recording is None:
        raise InputError(f"{source.path}: a table has no apparatus. Choose its TMP column with --tmp.")
    known = {signal.apparatus for signal in source.recording.signals.values()}
    if apparatus not in known:
        raise InputError(f"{source.path}: has no apparatus '{apparatus}'. {suggest(apparatus, known)}")


def _own_tmp(source: Source, apparatus: str | None) -> str | None:
    """The name of the TMP signal of `apparatus`. None leaves the choice to the source."""
    if apparatus is None:
        return None
    own = [name for name in source.candidates(TMP) if name.startswith(f"{apparatus}.")]
    if not own:
        raise InputError(f"{source.path}: {apparatus} has no TMP. Choose another --apparatus, or give --tmp.")
    return own[0] if len(own) == 1 else None


def _flux(source: Source, columns: MembraneColumns, apparatus: str | None) -> Trace | None:
    if columns.area_m2 is None:
        if columns.flow:
            raise InputError("--flow needs the membrane's area too, as in --area '0.17 m2'")
        return _optional(source, FLUX, columns.flux, apparatus)
    if columns.flux:
        raise InputError("give either --flux, or --flow and --area")
    flow = source.trace(FLOW, columns.flow)
    return Trace(flow.name, FLUX.unit, flow.time_s, flow.values / columns.area_m2)


def _optional(source: Source, wanted: Wanted, choice: str | None, apparatus: str | None) -> Trace | None:
    """What the user names, or else the one column that plainly belongs to this TMP."""
    if choice is not None:
        return None if choice == LEFT_OUT else source.trace(wanted, choice)
    if source.recording and (name := f"{apparatus}.{wanted.what}") in source.recording.signals:
        return source.trace(wanted, name)
    found = [name for name in source.candidates(wanted) if not apparatus or name.startswith(f"{apparatus}.")]
    if not found:
        return None
    if len(found) > 1 or len(source.candidates(TMP)) > 1:
        source.notes.append(f"No {wanted.what} is used, as it is unclear which ({wanted.option} names one).")
        return None
    try:
        trace = source.trace(wanted, found[0])
    except InputError as error:
        source.notes.append(f"No {wanted.what} is used. {error}")
        return None
    source.notes.append(f"The {wanted.what} is taken from '{found[0]}' ({wanted.option} changes that).")
    return trace


def _condition(source: Source, text: str) -> Trace:
    if not (match := _CONDITION.fullmatch(text.strip())):
        return source.switch(_FILTERING, text)
    name, sign, given = match.groups()
    try:
        number = float(given.replace(",", "."))
    except ValueError:
        if sign != "=":
            raise InputError(f"--filtering '{text}': write a bare number, in the column's own unit") from None
        trace = source.state(_FILTERING, name)
        codes = [code for code, choice in enumerate(trace.choices) if choice.casefold() == given.casefold()]
        if not codes:
            raise InputError(
                f"{source.path}: '{trace.name}' is never '{given}'. {suggest(given, trace.choices)}"
            ) from None
        holds = np.isin(trace.values, codes)
    else:
        trace = source.trace(_FILTERING, name)
        holds = {"=": np.equal, "<": np.less, ">": np.greater}[sign](trace.values, number)
    return Trace(trace.name, "", trace.time_s, np.where(np.isnan(trace.values), np.nan, holds))
