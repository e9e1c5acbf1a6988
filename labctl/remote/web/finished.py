"""The dashboard's view of a finished recording: the rig as it stood at the end."""

import dataclasses
import logging
import math
from collections.abc import Callable, Collection, Iterable, Mapping
from pathlib import Path
from typing import Any

from labctl.base.errors import InputError
from labctl.base.signals import Signal
from labctl.recording.chunks import QUALITIES
from labctl.recording.reader import Recording
from labctl.remote.web.curves import as_value
from labctl.remote.web.layout import plain_layout, rig_layout
from labctl.remote.web.queries import iso_time
from labctl.remote.web.source import Json
from labctl.rig.stored import parse_stored_rig

log = logging.getLogger(__name__)


class FinishedRecording:
    def __init__(self, path: Path) -> None:
        self.path = path
        with Recording(path) as recording:
            if not recording.sessions or (end_ms := recording.end_ms) is None:
                raise InputError(f"{path}: holds no data yet.")
            self._session, self._signals = recording.sessions[-1], recording.signals
            self._values = {name: _last(recording, each, end_ms) for name, each in self._signals.items()}
            self._end = {"time": iso_time(recording, end_ms), "elapsed_s": end_ms / 1000}
            for warning in recording.warnings():
                log.warning("%s", warning)
        self.names: Collection[str] = self._signals
        self.views: Mapping[str, Callable[[], Any]] = {}
        self.layout = self._layout()

    def _layout(self) -> Json:
        if self._session.rig_files:
            try:
                return rig_layout(parse_stored_rig(self._session.rig_files, self.path.parent)[0])
            except InputError as error:
                log.warning("the recorded rig cannot be loaded, so only its signals are shown: %s", error)
        return plain_layout(self._signals)

    def meta(self) -> Json:
        signals = {
            name: dataclasses.asdict(each) | {"writable": False} for name, each in self._signals.items()
        }
        return {
            "rig": self._session.rig_name,
            "mode": self._session.mode,
            "version": self._session.version,
            "apparatus": {name: each["title"] for name, each in self.layout.items()},
            "signals": signals,
            "actions": {},
            "speed": 0,
            "recipes": {},
        }

    def state(self, names: Iterable[str] | None = None) -> Json:
        return {
            "rig": self._session.rig_name,
            "mode": self._session.mode,
            **self._end,
            "values": {name: self._values[name] for name in (self.names if names is None else names)},
            "alarms": [],
            "held": {},
            "holds": [],
            "manual": {},
            "blocks": {},
        }


def _last(recording: Recording, signal: Signal, end_ms: int) -> Json:
    last = recording.last_sample(signal.name)
    number = float(last.values[0]) if len(last) else math.nan
    return {
        "value": None if math.isnan(number) else as_value(signal, number),
        "unit": signal.unit,
        "quality": QUALITIES[last.quality[0]].value if len(last) else "stale",
        "time": iso_time(recording, int(last.time_ms[0]) if len(last) else end_ms),
    }
