"""The report's tables of calibrations, alarms, notes, other events and commands, each of bounded size."""

import json
from collections import Counter, deque
from collections.abc import Iterable, Iterator, Sequence

from labctl.base.page import Heading, PageTable, Part
from labctl.base.signals import Event
from labctl.recording.format import CommandRecord
from labctl.results.doses import show_ml
from labctl.results.report.period import Period

MOST_ROWS = 200
_MOST_NOTES = 1000
_LONGEST_TEXT = 2000
_NONE = "None."
_TROUBLE = ("doubt", "stall", "wiring", "recording")
_SHOWN_ELSEWHERE = (
    "calibration",
    "alarm",
    "note",
    "recipe",
    "result",
    "cycle",
    "our",
    "dose_outcome",
    "hold",
)
_ROUTINE = ("phase", "our_rejected", "prompt", "confirmed", "manual")

Entry = tuple[float, *tuple[str, ...]]
"""A time in s, and the cells that follow it."""


def journal(period: Period) -> list[Part]:
    notes = ((e.time_s, e.apparatus, str(e.data.get("by") or ""), e.message) for e in period.events("note"))
    others = ((e.time_s, e.apparatus, e.kind, e.message) for e in _other_events(period))
    commands = (
        _command(record)
        for record in period.recording.commands()
        if period.start_ms <= record.time_ms <= period.end_ms and not _is_note(record)
    )
    return [
        *_calibrations(period),
        *_alarms(period),
        *_irregular(period),
        Heading("Notes"),
        *table(period, ("Apparatus", "By", "Note"), notes, _MOST_NOTES),
        Heading("Other events"),
        *table(period, ("Apparatus", "Kind", "Event"), others),
        Heading("Commands"),
        *table(period, ("Command", "By", "Answer"), commands),
    ]


def latest_rows(period: Period, header: Sequence[str], entries: Sequence[Entry], total: int) -> list[Part]:
    """A table of `entries`, which says so if they are only the latest of a `total`."""
    if not entries:
        return [_NONE]
    rows = [(period.clock(at_s), period.elapsed(at_s), *map(_cut, cells)) for at_s, *cells in entries]
    table = PageTable(("Time (UTC)", "Elapsed", *header), rows)
    if total == len(entries):
        return [table]
    return [f"These are the latest {len(entries)} of {total}. --from and --to show the others.", table]


def table(
    period: Period, header: Sequence[str], entries: Iterable[Entry], most: int = MOST_ROWS
) -> list[Part]:
    latest = deque(enumerate(entries, 1), most)
    return latest_rows(period, header, [entry for _, entry in latest], latest[-1][0] if latest else 0)


def _calibrations(period: Period) -> list[Part]:
    """The period's calibrations, and each sensor's last one before it, on which its readings rest."""
    earlier = {
        (event.apparatus, event.data.get("signal")): event
        for event in period.recording.events(end_ms=period.start_ms - 1, kinds=["calibration"])
    }
    events = sorted([*earlier.values(), *period.events("calibration")], key=lambda event: event.time_s)
    entries = ((event.time_s, event.apparatus, event.message) for event in events)
    return [Heading("Calibrations"), *table(period, ("Apparatus", "Calibration"), entries)]


def _alarms(period: Period) -> list[Part]:
    """Counts of alarms, then their changes, so that a chattering one cannot push a rare one out of view."""
    raised: Counter[str] = Counter()
    standing: dict[str, bool] = {}
    for event in period.recording.events(end_ms=period.end_ms, kinds=["alarm"]):
        name, state = event.data["name"], event.data["state"]
        if state in ("raised", "cleared"):
            standing[name] = state == "raised"
        if state == "raised" and event.time_s * 1000 >= period.start_ms:
            raised[name] += 1
    counts = [
        (name, str(raised[name]), "not cleared" if stands else "cleared")
        for name, stands in standing.items()
        if stands or raised[name]
    ]
    entries = (
        (e.time_s, e.data["priority"], str(e.data.get("by") or ""), e.message) for e in period.events("alarm")
    )
    summary = [PageTable(("Alarm", "Times raised", "At the end"), counts)] if counts else []
    return [Heading("Alarms"), *summary, *table(period, ("Priority", "By", "Change"), entries)]


def _irregular(period: Period) -> Iterator[Part]:
    """Tables that show only if they have rows. Each has its own, so that no other kind can push it out."""
    doses = map(_dose, period.events("dose_outcome"))
    holds = ((e.time_s, e.apparatus, e.message) for e in period.events("hold"))
    troubles = ((e.time_s, e.kind, e.message) for e in period.events(*_TROUBLE))
    tables = {
        "Doses not given as asked": table(period, ("Output", "Outcome", "Asked", "Given"), doses),
        "Holds": table(period, ("Apparatus", "Change"), holds),
        "The daemon and its recording": table(period, ("Kind", "Event"), troubles),
    }
    for title, parts in tables.items():
        if parts != [_NONE]:
            yield from (Heading(title), *parts)


def _dose(event: Event) -> Entry:
    data = event.data
    return event.time_s, data["signal"], data["outcome"], show_ml(data["asked_ml"]), show_ml(data["given_ml"])


def _other_events(period: Period) -> Iterator[Event]:
    sql = "SELECT DISTINCT kind FROM events"
    recorded = {
        kind for (kind,) in period.recording.query_series(sql, start_ms=period.start_ms, end_ms=period.end_ms)
    }
    if kinds := recorded.difference(_SHOWN_ELSEWHERE, _TROUBLE, _ROUTINE):
        yield from (e for e in period.events(*kinds) if not (e.kind == "wasting" and e.data.get("confirmed")))


def _is_note(record: CommandRecord) -> bool:
    return record.command.verb == "do" and record.command.target.endswith(".note") and record.answer["ok"]


def _command(record: CommandRecord) -> Entry:
    command = record.command
    words = [command.verb, command.target, *([] if command.value is None else [_text(command.value)])]
    words += [f"{key}={_text(value)}" for key, value in command.options.items()]
    by = f"{command.by} ({record.source})" if command.by else record.source
    answer = "accepted" if record.answer["ok"] else f"refused: {record.answer.get('error')}"
    return record.time_ms / 1000, " ".join(words), by, answer


def _text(value: object) -> str:
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)


def _cut(text: str) -> str:
    return text if len(text) <= _LONGEST_TEXT else f"{text[:_LONGEST_TEXT]}… ({len(text)} characters in all)"
