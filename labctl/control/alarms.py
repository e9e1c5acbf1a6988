"""Alarms in the manner of ISA-18.2: priority, delay, deadband, acknowledging and shelving."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Literal

from labctl.control.interlocks import Trigger
from labctl.control.io import Io

Priority = Literal["low", "medium", "high"]


class Alarm(Trigger):
    priority: Priority = "medium"
    delay_runs_back: ClassVar[bool] = False


class FaultAlarm(Alarm):
    """An alarm whose delay counts back while all is well, with no reset, to catch a probe that flickers."""

    delay_runs_back = True


@dataclass
class AlarmState:
    active: bool = False
    acknowledged: bool = True
    pending_s: float = 0.0
    since_s: float = 0.0
    shelved_until_s: float | None = None


class Alarms:
    def __init__(self, alarms: Mapping[str, Alarm], io: Io) -> None:
        self.alarms, self._io = alarms, io
        self.load({})

    def load(self, states: Mapping[str, AlarmState]) -> None:
        self.states = {name: states.get(name, AlarmState()) for name in self.alarms}
        self._watched = [(name, alarm.when.holds, self.states[name]) for name, alarm in self.alarms.items()]

    def step(self) -> None:
        io = self._io
        values = io.values
        for name, holds, state in self._watched:
            if state.shelved_until_s is not None and io.now >= state.shelved_until_s:
                self.unshelve(name)
            if state.active:
                if self.alarms[name].is_over(values):
                    state.active, state.pending_s = False, 0.0
                    self._announce(name, "cleared")
            elif not holds(values):
                # A delay whose condition cannot be judged stands still.
                if state.pending_s and self.alarms[name].when.is_ruled_out(values, io.unjudged):
                    runs_back = self.alarms[name].delay_runs_back
                    state.pending_s = max(state.pending_s - io.dt, 0.0) if runs_back else 0.0
            elif state.pending_s < self.alarms[name].delay:
                state.pending_s += io.dt
            else:
                state.active, state.since_s = True, io.now
                self._announce(name, "raised")

    def acknowledge(self, name: str, by: str) -> None:
        if not self.states[name].acknowledged:
            self.states[name].acknowledged = True
            self._announce(name, "acknowledged", by=by)

    def shelve(self, name: str, duration_s: float, by: str) -> None:
        state = self.states[name]
        state.shelved_until_s, state.acknowledged = self._io.now + duration_s, True
        self._announce(name, "shelved", by=by, for_s=duration_s)

    def unshelve(self, name: str, by: str = "") -> None:
        self.states[name].shelved_until_s = None
        self._announce(name, "unshelved", by=by)
        if self.states[name].active:
            self._announce(name, "raised")

    def standing(self) -> list[dict[str, Any]]:
        """The alarms that an operator should see: active, not yet acknowledged, or shelved."""
        return [
            {"name": name, "priority": self.alarms[name].priority, "message": self._message(name)}
            | {key: value for key, value in vars(state).items() if key != "pending_s"}
            for name, state in self.states.items()
            if state.active or not state.acknowledged or state.shelved_until_s is not None
        ]

    def _message(self, name: str) -> str:
        return self.alarms[name].message or self.alarms[name].when.text

    def _announce(self, name: str, change: str, **data: Any) -> None:
        state = self.states[name]
        if state.shelved_until_s is not None and change != "shelved":
            return
        if change == "raised":
            state.acknowledged = False
        message = f"{name} {change}: {self._message(name)}"
        self._io.event(
            name, "alarm", message, name=name, state=change, priority=self.alarms[name].priority, **data
        )
