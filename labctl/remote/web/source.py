"""`RigView`, the state that the web server shows, and its implementation for a running rig."""

import logging
from collections.abc import Callable, Collection, Iterable, Mapping
from pathlib import Path
from typing import Any, Protocol

from labctl.control.holds import Hold
from labctl.engine.engine import Engine

log = logging.getLogger(__name__)

Json = dict[str, Any]


class RigView(Protocol):
    path: Path
    """The recording."""
    names: Collection[str]
    """The names of the signals."""
    views: Mapping[str, Callable[[], Any]]
    """JSON views of services such as calibration. Each has its route in the API."""

    def meta(self) -> Json: ...

    def state(self, names: Iterable[str] | None = None) -> Json:
        """The rig's state, with the values of the named signals, or of all."""


class RunningRig:
    def __init__(self, engine: Engine) -> None:
        self.path = engine.recorder.path
        self.names: Collection[str] = engine.rig.signals
        self.views: Mapping[str, Callable[[], Any]] = engine.views
        self._live = engine.live
        self._broken: set[str] = set()

    def meta(self) -> Json:
        recipes = {
            name.partition(".")[0]: status["recipes"]
            for name, status in self._statuses().items()
            if "recipes" in status
        }
        speed = self._live.speed
        return self._live.describe_rig() | {"speed": speed if speed < 1e9 else "max", "recipes": recipes}

    def state(self, names: Iterable[str] | None = None) -> Json:
        live, scan = self._live, self._live.scan
        return {
            "rig": live.rig.name,
            "mode": live.mode,
            "time": live.iso_time(live.time_ms),
            "elapsed_s": live.time_ms / 1000,
            "values": {name: live.describe_signal(name) for name in (self.names if names is None else names)},
            "alarms": scan.alarms.standing(),
            "held": {
                name: str(hold)
                for name in scan.io.held
                if name in live.rig.signals and (hold := scan.holds.against(name, "operator"))
            },
            "holds": [_describe(hold, scan.io.now) for hold in scan.holds.all()],
            "manual": {
                name: {"value": each.value, "by": each.by, "left_s": each.left_s(scan.io.now)}
                for name, each in scan.io.overrides.items()
            },
            "blocks": {
                name: {key: value for key, value in status.items() if key != "recipes"}
                for name, status in self._statuses().items()
            },
        }

    def _statuses(self) -> dict[str, Json]:
        scan, statuses = self._live.scan, {}
        for name, wired in scan.program.blocks.items():
            try:
                if status := wired.block.status(scan.states[name], scan.io):
                    statuses[name] = dict(status)
            except Exception:  # a bug in one block must not blind the operator
                if name not in self._broken:
                    log.exception("block %s cannot tell its status", name)
                self._broken.add(name)
        return statuses


def _describe(hold: Hold, now_s: float) -> Json:
    fields = {key: value for key, value in vars(hold).items() if key not in ("for_s", "until_s")}
    return fields | {"left_s": hold.left_s(now_s)}
