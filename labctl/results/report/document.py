"""Assembling the HTML report: its title, the facts of the recording, and its sections."""

from itertools import groupby

from labctl.base.page import PageTable, Part, page
from labctl.base.units import show_duration
from labctl.base.version import VERSION
from labctl.control.program import RIG
from labctl.recording.format import Session
from labctl.results.report.experiments import experiments
from labctl.results.report.journal import journal
from labctl.results.report.operation import operation
from labctl.results.report.period import Period
from labctl.results.source import Source

_NOT_MEASURED = {
    "simulated": ("SIMULATED", "These figures come from a simulated plant. They were not measured."),
    "replay": (
        "REPLAYED",
        "This is a replay: control and derived figures were worked out again, and drove nothing.",
    ),
}


def report(source: Source, period: Period) -> str:
    """The HTML of a period of the recording that `source` has open."""
    sessions = _sessions(period)
    modes = list(dict.fromkeys(session.mode for session in sessions))
    marks = [_NOT_MEASURED[mode] for mode in modes if mode in _NOT_MEASURED]
    first_day, last_day = (period.clock(ms / 1000)[:10] for ms in (period.start_ms, period.end_ms))
    title = f"{sessions[-1].rig_name}, {first_day}" + (f" to {last_day}" if last_day != first_day else "")
    if marks:
        partly = "PARTLY " if len(marks) < len(modes) else ""
        title += f" ({partly}{' AND '.join(mark for mark, _ in marks)})"
    names = dict.fromkeys(signal.apparatus for signal in period.recording.signals.values())
    parts: list[Part] = [
        *([" ".join(text for _, text in marks)] if len(modes) == 1 and marks else []),
        _facts(period, sessions),
        *experiments(period, source),
        *(part for apparatus in names if apparatus != RIG for part in operation(period, apparatus)),
        *journal(period),
    ]
    lacking = [f"Warning: {each}" for each in period.recording.warnings(period.start_ms, period.end_ms)]
    return page(title, [*lacking, *parts])


def _sessions(period: Period) -> list[Session]:
    """The sessions that overlap the period."""
    begun = [session for session in period.recording.sessions if session.start_ms <= period.end_ms]
    begun = begun or [period.recording.sessions[0]]
    return begun[max(sum(session.start_ms <= period.start_ms for session in begun) - 1, 0) :]


def _facts(period: Period, sessions: list[Session]) -> PageTable:
    start_s, end_s = period.start_ms / 1000, period.end_ms / 1000
    down_s = sum(s.start_ms - (s.previous_end_ms or 0) for s in sessions[1:]) / 1000
    # A mode is listed where it changes, so that the part that was not measured can be told.
    modes = [next(alike) for _, alike in groupby(sessions, lambda session: session.mode)]
    versions = ", ".join(dict.fromkeys(session.version for session in sessions))
    duration, restarts = show_duration(end_s - start_s), len(sessions) - 1
    data = [s.mode + (f" from {period.clock(s.start_ms / 1000)}" if len(modes) > 1 else "") for s in modes]
    rows = [
        ("Period", f"{period.clock(start_s)} to {period.clock(end_s)} UTC ({duration})"),
        ("Data", "\n".join(data)),
        ("Restarts", f"{restarts}, down for {show_duration(down_s)} in all" if restarts else "none"),
        ("Software", f"recorded by labctl {versions}, reported by labctl {VERSION}"),
    ]
    return PageTable(("Recording", period.recording.path.name), rows)
