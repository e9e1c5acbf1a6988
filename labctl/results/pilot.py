"""Reading flux, permeability, MLSS and kinetics from a pilot's recordings, for `labctl size --from`."""

import math
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from labctl.base.errors import InputError
from labctl.base.units import convert, show_duration
from labctl.design.sizing.measured import UNITS, Measurement
from labctl.design.sizing.sheet import figure
from labctl.recording.reader import FIRST_MS, LAST_MS, Recording

_SIGNALS = ("net_flux", "permeability", "mlss")
_LEAST_RUN_S = 7 * 86400


def read_pilot(paths: Sequence[Path]) -> list[Measurement]:
    """One measurement for each signal of an MBR, and one for each result of a finished recipe."""
    found = []
    for path in {path.resolve(): path for path in paths}.values():
        with Recording(path) as recording:
            own = [*_operation(recording), *_results(recording)]
        if not own:
            raise InputError(
                f"{path}: holds nothing that sizing can use. It needs an MBR that has filtered for a whole "
                "cycle, or a finished yield, decay, growth or critical-flux test."
            )
        found += own
    return found


def _provenance(recording: Recording) -> tuple[str, ...]:
    lacking = tuple(f"{recording.path}: {warning}" for warning in recording.warnings())
    if any(session.mode == "simulated" for session in recording.sessions):
        return (f"{recording.path} holds a simulated run: its figures were not measured.", *lacking)
    return lacking


def _operation(recording: Recording) -> Iterator[Measurement]:
    for name, signal in recording.signals.items():
        key = signal.short_name
        if key not in _SIGNALS or signal.type != "number":
            continue
        # A chunk at a time and in single precision, since months of 1 Hz samples are tens of millions.
        values, times_ms = [], []
        for part in recording.parts(name, FIRST_MS, LAST_MS):
            if (running := part.values > 0).any():
                values.append(part.values[running].astype(np.float32))
                times_ms += part.time_ms[running][[0, -1]].tolist()
        if not values:
            continue
        samples, span_s = np.concatenate(values), (max(times_ms) - min(times_ms)) / 1000
        median = convert(float(f"{np.median(samples):.6g}"), signal.unit, UNITS[key])
        source, warnings = f"{name} in {recording.path}", _provenance(recording)
        if key == "net_flux" and span_s < _LEAST_RUN_S:
            warnings += (f"{source} covers {show_duration(span_s)}: under a week says little of fouling.",)
        if len(samples) > 1:
            source += f", median of {len(samples)} samples"
        yield Measurement(key, median, source, warnings)


def _results(recording: Recording) -> Iterator[Measurement]:
    for event in recording.events(kinds=["result"]):
        test = f"{event.data.get('analysis', 'a')} test of {event.apparatus}"
        source = f"{test} at {show_duration(event.time_s)} in {recording.path}"
        warnings = (
            *_provenance(recording),
            *(f"{source}: {text}" for text in event.data.get("warnings", ())),
        )
        results = event.data.get("results", {})
        for key, result in results.items():
            if key not in UNITS or (value := result.get("value")) is None or not math.isfinite(value):
                continue
            remark = ""
            if key == "critical_flux":
                value, remark = _safe_flux(result, results.get("fouling_onset"))
            if UNITS[key]:  # a yield's unit only names its convention
                value = convert(value, result.get("unit", UNITS[key]), UNITS[key])
            yield Measurement(key, value, source + remark, warnings)


def _safe_flux(critical: Mapping[str, Any], onset: Mapping[str, Any] | None) -> tuple[float, str]:
    """A flux to design for, and its origin. At the critical flux itself the membrane already fouled."""
    above = f"which is safer than its critical flux of {figure(critical['value'], critical.get('unit', ''))}"
    if onset:
        return onset["value"], f": the onset of fouling, {above}"
    if critical.get("low") is not None:
        return critical["low"], f": the lower end of the interval, {above}"
    return critical["value"], ": the first step that fouled, with no lower bound, so it may be too high"
