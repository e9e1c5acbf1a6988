"""The child process that answers /api/history and /api/events.

Each line of its input is a query. Each line of its output is the answer, or a JSON string that says why
there is none.
"""

import heapq
import itertools
import json
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from labctl.base.errors import InputError
from labctl.base.signals import Event
from labctl.engine.dispatcher import command_event
from labctl.recording.export.period import parse_moment
from labctl.recording.reader import LAST_MS, Recording
from labctl.remote.web.curves import curve

MOST_SIGNALS = 40
MOST_POINTS = 2000
MOST_EVENTS = 2000
_MOST_FITS = 600


def history(recording: Recording, options: Mapping[str, str]) -> dict[str, Any]:
    names = [name.strip() for name in options.get("signals", "").split(",") if name.strip()]
    if not 0 < len(names) <= MOST_SIGNALS:
        raise InputError(f"name 1 to {MOST_SIGNALS} signals, as in signals=mbr.tmp,mbr.flux")
    start_ms, end_ms = _period(recording, options)
    end_ms = min(end_ms, recording.end_ms or 0)
    points = _count(options, "points", 1000, MOST_POINTS)
    fits = list(itertools.islice(recording.events(start_ms, end_ms, ["our"]), _MOST_FITS + 1))
    return {
        "end": int(recording.unix_ms(end_ms)),
        "signals": {name: curve(recording, name, start_ms, end_ms, points) for name in names},
        "fits": [
            _describe(recording, fit)
            for fit in fits
            if len(fits) <= _MOST_FITS and fit.data.get("signal") in names
        ],
        "warnings": recording.warnings(start_ms, end_ms),
    }


def events(recording: Recording, options: Mapping[str, str]) -> dict[str, Any]:
    start_ms, end_ms = _period(recording, options)
    kinds = [kind for kind in options.get("kinds", "").split(",") if kind][:50]
    records = recording.commands(newest_first=True) if not kinds or "command" in kinds else iter(())
    merged = heapq.merge(
        recording.events(start_ms, end_ms, kinds, newest_first=True),
        (command_event(record) for record in records if start_ms <= record.time_ms <= end_ms),
        key=lambda event: -event.time_s,
    )
    chosen = (event for event in merged if options.get("apparatus", "") in ("", event.apparatus))
    limit = _count(options, "limit", 200, MOST_EVENTS)
    return {
        "events": [_describe(recording, event) for event in itertools.islice(chosen, limit)],
        "warnings": recording.warnings(start_ms, end_ms),
    }


def missing(recording: Recording, options: Mapping[str, str]) -> bool:
    return bool(recording.missing(*_period(recording, options)))


def iso_time(recording: Recording, time_ms: int) -> str:
    return f"{np.datetime64(int(recording.unix_ms(time_ms)), 'ms')}Z"


def _describe(recording: Recording, event: Event) -> dict[str, Any]:
    fields = {key: getattr(event, key) for key in ("apparatus", "kind", "message", "data")}
    return {"time": iso_time(recording, round(event.time_s * 1000)), "elapsed_s": event.time_s} | fields


def _period(recording: Recording, options: Mapping[str, str]) -> tuple[int, int]:
    """Parse `from` and `to`. Unlike an export, a plot may be moved past the ends of the recording."""
    start_ms = parse_moment(recording, options["from"], "from") if options.get("from") else recording.start_ms
    end_ms = parse_moment(recording, options["to"], "to") if options.get("to") else LAST_MS
    if start_ms > end_ms:
        raise InputError("from is later than to")
    return max(start_ms, recording.start_ms), end_ms


def _count(options: Mapping[str, str], key: str, default: int, most: int) -> int:
    text = options.get(key, str(default))
    if not (text.isdecimal() and len(text) < 9 and 0 < int(text) <= most):
        raise InputError(f"{key} must be a whole number from 1 to {most}")
    return int(text)


def main(path: Path) -> None:
    for line in sys.stdin:
        what, options = json.loads(line)
        answer: object
        try:
            with Recording(path) as recording:
                answer = {"history": history, "events": events, "missing": missing}[what](recording, options)
        except InputError as error:
            answer = str(error).replace(str(path), path.name)
        print(json.dumps(answer, separators=(",", ":")), flush=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
