"""The summary of a recording that `labctl info` prints, worked out from its index alone."""

from collections import Counter
from typing import Any

import numpy as np

from labctl.base.text import aligned
from labctl.base.units import show_duration
from labctl.recording.chunks import Series
from labctl.recording.export.period import show_time
from labctl.recording.format import SCANS
from labctl.recording.reader import LAST_MS, Recording, conversion_or_nan

_MOST_SESSIONS_SHOWN = 10


def summarise(recording: Recording) -> dict[str, Any]:
    """The period, sessions, signals, events and commands of a recording, as plain JSON values."""
    sessions, end_ms = recording.sessions, recording.end_ms
    ends_ms = [*(session.previous_end_ms for session in sessions[1:]), end_ms]
    start_ms, answers = recording.start_ms, Counter(each.answer["ok"] for each in recording.commands())
    events: Counter[str] = Counter()
    for kind, count in recording.query_series("SELECT kind, count(*) FROM events GROUP BY kind"):
        events[kind] += count
    return {
        "rig": sessions[-1].rig_name if sessions else None,
        "format": next(recording.query("PRAGMA user_version"))[0],
        "bytes": recording.path.stat().st_size,
        "start": None if end_ms is None else show_time(recording, start_ms),
        "end": None if end_ms is None else show_time(recording, end_ms),
        "duration_s": ((end_ms or 0) - start_ms) / 1000,
        "scans": _extent(recording, SCANS.name)["samples"],
        "sessions": [
            {
                "start": show_time(recording, max(session.start_ms, start_ms)),
                "start_s": max(session.start_ms, start_ms) / 1000,
                "end_s": max(session.start_ms, last_ms or 0) / 1000,
                "mode": session.mode,
                "version": session.version,
            }
            for session, last_ms in zip(sessions, ends_ms, strict=False)
        ],
        "signals": [
            {"name": name, "role": signal.role.value, "type": signal.type, "unit": signal.unit}
            | _extent(recording, name)
            for name, signal in recording.signals.items()
        ],
        "events": dict(sorted(events.items())),
        "commands": {"accepted": answers[True], "refused": answers[False]},
        "closed": recording.is_closed,
        "parts": [
            {
                "file": part.name,
                "start": show_time(recording, part.start_ms),
                "end": show_time(recording, part.end_ms),
            }
            for part in recording.closed_parts
        ],
        "warnings": recording.warnings(),
    }


def _extent(recording: Recording, name: str) -> dict[str, Any]:
    signal = recording.signal(name)
    count, sealed_ms, extremes = 0, -1, [np.nan]
    for id_, declared in recording.declarations(name).items():
        sql = "SELECT total(count), max(end_ms), min(minimum), max(maximum) FROM chunks WHERE signal = ?"
        gain, offset = conversion_or_nan(declared.unit, signal.unit)
        for samples, end_ms, *bounds in recording.query_series(sql, id_):
            count, sealed_ms = count + int(samples), max(sealed_ms, -1 if end_ms is None else end_ms)
            extremes += [bound * gain + offset for bound in bounds if bound is not None]
    unsealed: Series = recording.series(name, sealed_ms + 1, LAST_MS)
    values = np.append(extremes, unsealed.values)
    known = signal.type == "number" and not np.isnan(values).all()
    return {
        "samples": count + len(unsealed),
        "minimum": signal.rounded(float(np.nanmin(values))) if known else None,
        "maximum": signal.rounded(float(np.nanmax(values))) if known else None,
    }


def show_summary(summary: dict[str, Any]) -> str:
    events = ", ".join(f"{count} {kind}" for kind, count in summary["events"].items())
    period = f"{summary['start']} to {summary['end']} ({show_duration(summary['duration_s'])})"
    lines = [
        f"Rig       {summary['rig'] or 'none'}",
        f"Period    {period if summary['start'] else 'nothing is recorded yet'}",
        f"Scans     {summary['scans']}",
        f"File      {summary['bytes'] / 1e6:.2f} MB, format {summary['format']}"
        + (", a closed part of a series" if summary["closed"] else ""),
        *(f"Part      {part['file']}" for part in summary["parts"]),
        *(f"Warning   {warning}" for warning in summary["warnings"]),
        f"Events    {events or 'none'}",
        "Commands  {accepted} accepted, {refused} refused".format(**summary["commands"]),
        f"Sessions  {len(summary['sessions'])}",
    ]
    if len(summary["sessions"]) > _MOST_SESSIONS_SHOWN:
        lines[-1] += f", of which the last {_MOST_SESSIONS_SHOWN} are"
    lines += [
        f"  {s['start']}  {show_duration(s['end_s'] - s['start_s'])}, {s['mode']}, labctl {s['version']}"
        for s in summary["sessions"][-_MOST_SESSIONS_SHOWN:]
    ]
    keys = ("name", "unit", "role", "samples", "minimum", "maximum")
    table = [["Signal", *(key.title() for key in keys[1:])]]
    table += [
        ["" if signal[key] is None else str(signal[key]) for key in keys] for signal in summary["signals"]
    ]
    return "\n".join([*lines, "", aligned(table, left=3)])
