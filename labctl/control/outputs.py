"""The output stage of a scan: applies manual overrides and interlocks to demands, and starts pulses."""

import math
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field

from labctl.base.signals import Quality, Signal, Value
from labctl.control.interlocks import Interlock, InterlockState
from labctl.control.io import Io


@dataclass(frozen=True)
class Output:
    signal: Signal
    safe: Value
    online: str
    """The signal that tells whether its device answers."""
    pulse_s: float | None = None
    """For a pulse output, the time that gives the volume of `pulse_volume_signal`."""


def pulse_volume_signal(output: str) -> str:
    """The setpoint that says what one pulse of `output` gives."""
    return f"{output}_pulse_volume"


def total_signal(output: str) -> str:
    """The signal that sums the doses of `output`."""
    return f"{output}_volume"


def safe_values(outputs: Mapping[str, Output]) -> dict[str, Value]:
    """The safe value of each steady output. A pulse output has no level to write."""
    return {name: output.safe for name, output in outputs.items() if output.pulse_s is None}


@dataclass
class OutputsState:
    manual: dict[str, tuple[bool | float, float]] = field(default_factory=dict)
    """The value of each override, and when it expires."""
    totals_ml: dict[str, float] = field(default_factory=dict)
    pulse_ends_s: dict[str, float] = field(default_factory=dict)
    written: dict[str, bool | float | str] = field(default_factory=dict)
    offline: list[str] = field(default_factory=list)
    interlocks: dict[str, InterlockState] = field(default_factory=dict)


class OutputStage:
    def __init__(self, outputs: Mapping[str, Output], interlocks: Mapping[str, Interlock], io: Io) -> None:
        self.outputs, self.interlocks, self._io = outputs, interlocks, io
        self.safe = safe_values(outputs)
        self._devices = sorted({output.online for output in outputs.values()})
        self._last_demands: dict[str, Value] = {}
        self.load(OutputsState())

    def load(self, state: OutputsState) -> None:
        self.state, self._last_demands = state, {}
        state.interlocks = {name: state.interlocks.get(name, InterlockState()) for name in self.interlocks}
        self._with_states = [(name, each, state.interlocks[name]) for name, each in self.interlocks.items()]

    def step(self, emergency_stops: Collection[str]) -> None:
        io, state = self._io, self.state
        for name, (value, until_s) in list(state.manual.items()):
            if io.now < until_s:
                io.demands[name] = value
            else:
                del state.manual[name]
                io.event(
                    name, "manual", f"{name} is back in automatic: its manual override expired", signal=name
                )
        io.held = self._held(emergency_stops)
        for name in io.held:
            if name in self.safe:
                io.demands[name] = self.safe[name]
            else:
                self._end_pulse(name)
        self._write(io.demands)
        if io.doses_ml:
            for name, volume_ml in io.doses_ml.items():
                self._pulse(name, volume_ml)
            io.doses_ml = {}

    def shut_down(self) -> None:
        self._write(self.safe)

    def release(self, names: Iterable[str]) -> None:
        """End the overrides and the pulses of these outputs."""
        for name in names:
            self.state.manual.pop(name, None)
            self._io.doses_ml.pop(name, None)
            self._end_pulse(name)

    def why_no_pulse(self, name: str, volume_ml: float) -> str | None:
        io = self._io
        if name in io.held:
            return io.held[name]
        if not io.values[self.outputs[name].online]:
            return "its device does not answer"
        if io.now < self.state.pulse_ends_s.get(name, -math.inf):
            return "its last pulse is still running"
        reasons = (each.forbids(state, name, volume_ml, io.now) for each, state in self._interlocks_on(name))
        return next(filter(None, reasons), None)

    def waiting_dose(self, name: str) -> str | None:
        """An output that the next scan doses, and that is `name` or shares an interlock with it."""
        related = {name, *(other for interlock, _ in self._interlocks_on(name) for other in interlock.holds)}
        return next((other for other in self._io.doses_ml if other in related), None)

    def _interlocks_on(self, name: str) -> list[tuple[Interlock, InterlockState]]:
        return [(interlock, state) for _, interlock, state in self._with_states if name in interlock.holds]

    def _held(self, emergency_stops: Collection[str]) -> dict[str, str]:
        io = self._io
        held: dict[str, str] = {}
        values, now, dt = io.values, io.now, io.dt
        for name, interlock, state in self._with_states:
            if reason := interlock.hold_reason(state, values, now, dt):
                held = dict.fromkeys(interlock.holds, f"interlock {name}: {reason}") | held
            if values[name] is not state.tripped:
                io.put(name, state.tripped)
        for apparatus in emergency_stops:
            held |= {name: "emergency stop" for name in self.outputs if name.startswith(f"{apparatus}.")}
        return held

    def _write(self, demands: dict[str, Value]) -> None:
        io, state = self._io, self.state
        offline = [device for device in self._devices if not io.values[device]]
        if demands == self._last_demands and offline == state.offline:
            return
        before = self._last_demands if offline == state.offline else {}
        self._last_demands, state.offline = demands, offline
        for name, demand in demands.items():
            if name in before and before[name] == demand:
                continue
            output = self.outputs[name]
            value = _within_limits(output, demand)
            if state.written.get(name) != value:
                state.written[name] = io.frame.outputs[name] = value
            # Nobody knows what a silent device's outputs do, so nothing may be worked out from them.
            if output.online in offline:
                io.withdraw(name, Quality.STALE)
            else:
                io.put(name, value)

    def _pulse(self, name: str, volume_ml: float) -> None:
        io, output = self._io, self.outputs[name]
        assert output.pulse_s is not None and output.signal.maximum is not None
        volume_ml = min(volume_ml, output.signal.maximum)
        if not volume_ml > 0 or self.why_no_pulse(name, volume_ml):
            for interlock, state in self._interlocks_on(name):
                if interlock.forbids(state, name, volume_ml, io.now):
                    interlock.note_refusal(state, name, io.now)
            return
        duration_s = io.frame.pulses_s[name] = round(
            output.pulse_s * volume_ml / io.values[pulse_volume_signal(name)], 3
        )
        end_s = self.state.pulse_ends_s[name] = io.now + duration_s
        for interlock, state in self._interlocks_on(name):
            interlock.note(state, name, volume_ml, end_s)
        self.state.totals_ml[name] = self.state.totals_ml.get(name, 0.0) + volume_ml
        io.put(name, volume_ml)
        io.put(total_signal(name), self.state.totals_ml[name])

    def _end_pulse(self, name: str) -> None:
        io = self._io
        if io.now < self.state.pulse_ends_s.get(name, -math.inf):
            self.state.pulse_ends_s[name] = io.now
            io.frame.pulses_s[name] = 0.0
            io.event(
                name, "pulse_cut", f"a pulse of {name} was cut short, so its total is too high", signal=name
            )


def _within_limits(output: Output, demand: Value | None) -> Value:
    signal = output.signal
    if signal.type == "switch":
        return demand if isinstance(demand, bool) else output.safe
    if not isinstance(demand, int | float) or not math.isfinite(demand):
        return output.safe
    assert signal.minimum is not None and signal.maximum is not None
    return signal.rounded(min(max(demand, signal.minimum), signal.maximum))
