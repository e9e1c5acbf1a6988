"""The events and commands of a recording, merged into one stream for export."""

import heapq
from collections.abc import Iterator

from labctl.base.signals import Event
from labctl.recording.format import CommandRecord
from labctl.recording.reader import LAST_MS, Recording


def events_and_commands(recording: Recording, period_ms: tuple[int, int]) -> Iterator[Event]:
    """Merge both by time. A period that reaches the last scan includes what came after it, such as a stop."""
    start_ms, end_ms = period_ms
    end_ms = LAST_MS if end_ms >= (recording.end_ms or 0) else end_ms
    commands = (_as_event(each) for each in recording.commands() if start_ms <= each.time_ms <= end_ms)
    return heapq.merge(commands, recording.events(start_ms, end_ms), key=lambda event: event.time_s)


def _as_event(record: CommandRecord) -> Event:
    command = record.command
    message = f"{command.verb} {command.target} {'' if command.value is None else command.value}".rstrip()
    if not record.answer["ok"]:
        message += f" was refused: {record.answer.get('error')}"
    data = {**command.options, "source": record.source, "by": command.by, "ok": record.answer["ok"]}
    return Event(record.time_ms / 1000, command.target.partition(".")[0], "command", message, data)
