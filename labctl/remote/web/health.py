"""The health check (/healthz) and the Prometheus metrics (/metrics)."""

import bisect
import itertools
import time
from collections.abc import Iterable, Iterator
from typing import Any

from labctl.engine.engine import Engine

_LATE_S = (0.001, 0.002, 0.003, 0.005, 0.0075, 0.01, 0.02, 0.05, 0.1, 0.5, 1.0)
_STALLED_S = 5.0

Sample = tuple[dict[str, str], float]


class Health:
    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._counts = [0] * (len(_LATE_S) + 1)
        self._late_s = 0.0
        self._scanned_s: float | None = None

    async def watch(self) -> None:
        live, pace, seen_ms = self._engine.live, self._engine.pace, None
        with live.feed() as feed:
            while True:
                await feed.wait()
                feed.events.clear()
                if (time_ms := live.scan.time_ms) != seen_ms:
                    seen_ms, self._scanned_s = time_ms, time.monotonic()
                    self._counts[bisect.bisect_left(_LATE_S, pace.late_s)] += 1
                    self._late_s += pace.late_s

    def verdict(self) -> dict[str, Any]:
        """The answer of /healthz. It needs no token, so it names no file and no value."""
        pace, problems = self._engine.pace, []
        limit_s = _STALLED_S + 2 * pace.period_ms / 1000 / pace.speed
        if self._scanned_s is None or time.monotonic() - self._scanned_s > limit_s:
            problems.append("the scan does not run")
        if self._engine.recorder.problem:
            problems.append("the recording cannot be written")
        return {"ok": not problems, "problems": problems}

    def metrics(self, clients: int) -> str:
        engine = self._engine
        recorder, values, signals = engine.recorder, engine.scan.io.values, engine.rig.signals
        numbers = (
            ({"signal": name, "unit": signal.unit}, values[name])
            for name, signal in signals.items()
            if signal.type != "state" and values[name] is not None
        )
        states = (
            ({"signal": name, "state": choice}, values[name] == choice)
            for name, signal in signals.items()
            for choice in signal.choices
        )
        good = (({"signal": name}, values[name] is not None) for name in signals)
        alarms = (
            ({"alarm": name, "priority": engine.scan.alarms.alarms[name].priority}, state.active)
            for name, state in engine.scan.alarms.states.items()
        )
        free: list[Sample] = [] if recorder.free_bytes is None else [({}, recorder.free_bytes)]
        families: list[tuple[str, str, Iterable[Sample]]] = [
            ("info", "The rig and its mode", [({"rig": engine.rig.name, "mode": engine.live.mode}, 1)]),
            ("healthy", "The verdict of /healthz", [({}, self.verdict()["ok"])]),
            ("value", "A number or a switch, while it is good", numbers),
            ("state", "1 for the present choice of a state", states),
            ("good", "Whether a signal has a good value", good),
            ("alarm_active", "Whether an alarm's cause is present", alarms),
            ("scans_missed_total", "Scans left out since the PC stalled", [({}, engine.pace.missed)]),
            ("scans_unrecorded_total", "Scans that could not be written", [({}, recorder.lost_scans)]),
            ("recording_backlog", "Entries that wait for the disk", [({}, recorder.backlog)]),
            ("disk_free_bytes", "Room beside the recording", free),
            ("live_clients", "Clients of /api/live", [({}, clients)]),
            ("cpu_seconds_total", "Processor time of the daemon", [({}, time.process_time())]),
        ]
        lines = [line for family in families for line in _family(*family)]
        return "\n".join([*lines, *self._lateness(), ""])

    def _lateness(self) -> Iterator[str]:
        name = "labctl_scan_lateness_seconds"
        yield f"# HELP {name} How long after its time a scan began\n# TYPE {name} histogram"
        for limit, count in zip([*_LATE_S, "+Inf"], itertools.accumulate(self._counts), strict=True):
            yield f'{name}_bucket{{le="{limit}"}} {count}'
        yield f"{name}_sum {self._late_s}\n{name}_count {sum(self._counts)}"


def _family(name: str, meaning: str, samples: Iterable[Sample]) -> Iterator[str]:
    yield f"# HELP labctl_{name} {meaning}"
    yield f"# TYPE labctl_{name} {'counter' if name.endswith('_total') else 'gauge'}"
    for labels, value in samples:
        pairs = ",".join(f'{key}="{_escaped(text)}"' for key, text in labels.items())
        yield f"labctl_{name}{f'{{{pairs}}}' if pairs else ''} {value:.15g}"


def _escaped(text: str) -> str:
    return text.replace("\\", r"\\").replace('"', r"\"").replace("\n", r"\n")
