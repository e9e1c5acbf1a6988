"""The report's sections on each apparatus: respirogram, readings, membrane, indicators and setpoints."""

import dataclasses

from labctl.base.page import Heading, PageTable, Part
from labctl.base.signals import Quality, Role
from labctl.results.membrane.fouling import fouling_of_cycles, recorded_cycle
from labctl.results.report.indicators import indicators, lab_results
from labctl.results.report.period import Period
from labctl.results.report.trends import trend_plots

_MOST_READINGS = 20
_CLOSE_UP_MS = 3_600_000


def operation(period: Period, apparatus: str) -> list[Part]:
    readings = "respirogram and readings" if "our" in period.signals(apparatus) else "readings"
    figures = indicators(period, apparatus)
    sections = {
        readings: _readings(period, apparatus),
        "TMP and fouling": _membrane(period, apparatus),
        "indicators and removal" if figures else "lab results": [*figures, *lab_results(period, apparatus)],
        "setpoints": _setpoints(period, apparatus),
    }
    return [
        part
        for title, parts in sections.items()
        if parts
        for part in (Heading(f"{apparatus}: {title}"), *parts)
    ]


def _readings(period: Period, apparatus: str) -> list[Part]:
    signals = period.signals(apparatus)
    # The gauges behind a worked-out TMP say nothing more than it does.
    has_tmp = "tmp" in signals and signals["tmp"].role == Role.DERIVED
    shown = [signals["our"]] if "our" in signals else []
    shown += [
        signal
        for name, signal in signals.items()
        if signal.role == Role.INPUT
        and name != "our"
        and not signal.held
        and not (has_tmp and signal.unit == "kPa")
    ]
    parts: list[Part] = [*trend_plots(period, shown[:_MOST_READINGS])]
    if left_out := shown[_MOST_READINGS:]:
        parts.append(f"{len(left_out)} more signals are not shown. labctl export gives them all.")
    return parts


def _membrane(period: Period, apparatus: str) -> list[Part]:
    signals = period.signals(apparatus)
    pressure = [signals[name] for name in ("tmp", "flux") if name in signals]
    permeability = [signals["permeability"]] if "permeability" in signals else []
    events = [event for event in period.events("cycle") if event.apparatus == apparatus]
    if not events and not (pressure and pressure[0].role == Role.DERIVED):
        return []
    result = fouling_of_cycles([*map(recorded_cycle, events)], events[-1].data["limit"] if events else None)
    parts = dataclasses.replace(result, tables={}, method="").as_parts()
    close_up = dataclasses.replace(period, start_ms=max(period.start_ms, period.end_ms - _CLOSE_UP_MS))
    if close_up != period and (whole := trend_plots(period, pressure + permeability, highest=True)):
        parts += [
            "The whole period. Only the highest value of each interval is drawn, to hide the pauses.",
            *whole,
        ]
    if cycles := trend_plots(close_up, pressure):
        parts += ["The cycles of the last hour.", *cycles]
    return [*parts, f"Method: {result.method}"]


def _setpoints(period: Period, apparatus: str) -> list[Part]:
    rows = []
    for signal in period.recording.signals.values():
        if signal.apparatus == apparatus and signal.role == Role.SETPOINT and signal.held:
            samples = (
                period.recording.last_sample(signal.name, ms) for ms in (period.start_ms, period.end_ms)
            )
            readings = (next(iter(sample.readings(signal)), None) for sample in samples)
            first, last = (signal.show(None if isinstance(each, Quality) else each) for each in readings)
            rows.append((signal.short_name, first, "" if last == first else last, signal.description))
    return (
        [PageTable(("Setpoint", "At the start", "At the end, if changed", "Meaning"), rows)] if rows else []
    )
