"""Parsing --from and --to, such as "2026-03-01T14:00", "90min" or "-2h", into times of a recording."""

import datetime as dt
import re

from labctl.base.errors import InputError
from labctl.base.units import parse_quantity, show_duration
from labctl.recording.reader import Recording

_LONGEST_S = 1e10


def parse_moment(recording: Recording, text: str, option: str) -> int:
    """The elapsed time in ms. `text` is an ISO time, in UTC unless it has an offset, or a duration.

    A duration counts from the start, or back from the end if it is negative.
    """
    text = text.strip()
    try:
        if re.match(r"\d{4}-\d", text):
            moment = dt.datetime.fromisoformat(text)
            moment = moment if moment.tzinfo else moment.replace(tzinfo=dt.UTC)
            return recording.elapsed_ms(round(moment.timestamp() * 1000))
        seconds = max(-_LONGEST_S, min(parse_quantity(text, "s", bare=True), _LONGEST_S))
    except (ValueError, OverflowError):
        raise InputError(
            f"{option} '{text[:40]}' is neither a time such as 2026-03-01T14:00Z nor a duration such as 90min"
        ) from None
    return round(seconds * 1000) + ((recording.end_ms or 0) if seconds < 0 else 0)


def parse_period(recording: Recording, start: str | None, end: str | None) -> tuple[int, int]:
    """The elapsed times in ms of --from and --to, both included, and cut to what was recorded."""
    first_ms, last_ms = recording.start_ms, recording.end_ms or 0
    start_ms = first_ms if start is None else parse_moment(recording, start, "--from")
    end_ms = last_ms if end is None else parse_moment(recording, end, "--to")
    if start_ms > last_ms or end_ms < first_ms:
        raise InputError(
            f"{recording.path}: has nothing in that period. It runs from {show_time(recording, first_ms)} "
            f"to {show_time(recording, last_ms)} ({show_duration((last_ms - first_ms) / 1000)})."
        )
    if start_ms > end_ms:
        raise InputError(f"--from {start} is later than --to {end}")
    return max(start_ms, first_ms), min(end_ms, last_ms)


def show_time(recording: Recording, time_ms: int) -> str:
    """An elapsed time as ISO 8601 in UTC, to the second."""
    return recording.iso_time(time_ms)
