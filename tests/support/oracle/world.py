"""All that is outside the daemon: devices, clocks, the disk, and a log of what happens to them.

Its state follows from the log, which is written unbuffered, so both outlast the process that is killed.
"""

import json
import os
from typing import NamedTuple

from support.oracle.layout import CHANNELS, OUTPUTS, PROBES


class Entry(NamedTuple):
    time_s: float
    kind: str
    args: list

    def __str__(self):
        return f"{self.time_s:9.3f} {self.kind} {' '.join(map(str, self.args))}"


class World:
    def __init__(self, folder, layout, clock=None):
        """With no `clock`, time is moved by setting `now_s`."""
        self.folder, self.layout, self._clock = folder, layout, clock
        self._began_s = clock() if clock else 0
        self.now_s = self.wall_shift_s = self.slept_s = 0.0
        self.levels = {channel: 0 for channel, name in CHANNELS.items() if name in OUTPUTS}
        self.probes, self.links, self.disk = dict(PROBES), {"board": "ok", "probes": "ok"}, "ok"
        self.commands = []
        self.on_dose = None
        self._timers = {}

    def note(self, kind, *args):
        self._end_pulses()
        self._append(Entry(self.now_s, kind, list(args)))

    def read(self, device):
        self._end_pulses()
        if device == "board":
            return self.levels
        return {channel: self.probes[name] for channel, name in CHANNELS.items() if name in PROBES}

    def write(self, channel, level, timer_s=None):
        self.note("write", channel, level, timer_s)
        if self.on_dose and level and CHANNELS[channel] in ("acid", "spike"):
            self.on_dose()

    def log(self):
        return [Entry(*row) for row in json.loads(f"[{(self.folder / 'log').read_text()[:-2]}]")]

    def catch_up(self, entries):
        for entry in entries:
            self._apply(entry)
            self.now_s = entry.time_s

    def _end_pulses(self):
        if self._clock:
            self.now_s = self._clock() - self._began_s
        for channel, end_s in sorted(self._timers.items(), key=lambda timer: timer[1]):
            if end_s <= self.now_s:
                self._append(Entry(end_s, "timer", [channel]))

    def _append(self, entry):
        file = os.open(f"{self.folder}/log", os.O_WRONLY | os.O_APPEND | os.O_CREAT)
        os.write(file, json.dumps(entry).encode() + b",\n")
        os.close(file)
        self._apply(entry)

    def _apply(self, entry):
        match entry.kind, *entry.args:
            case "write", channel, level, timer_s:
                self.levels[channel] = level
                self._timers.pop(channel, None)
                if timer_s:
                    self._timers[channel] = entry.time_s + timer_s
            case "timer", channel:
                self.levels[channel] = 0
                del self._timers[channel]
            case "probe", name, value:
                self.probes[name] = value
            case "link", device, state:
                self.links[device] = state
            case "disk", state:
                self.disk = state
            case "clock" | "shift", by_s:
                self.wall_shift_s += by_s
            case "sleep", for_s:
                self.slept_s += for_s
            case "edit", edit:
                self.layout = self.layout.edited(edit)
            case "send", _, id_, words:
                self.commands.append((id_, words))
