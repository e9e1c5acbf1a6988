"""The last stage of a scan: from the demands of blocks, through overrides and holds, to what is written."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

from labctl.base.signals import Quality, Value
from labctl.control.interlocks import Interlocks
from labctl.control.io import Io
from labctl.control.output import Output, safe_values


@dataclass
class OutputsState:
    written: dict[str, bool | float | str] = field(default_factory=dict)
    switched_s: dict[str, float] = field(default_factory=dict)
    """When each output with a least on or off time last changed."""
    silent: list[str] = field(default_factory=list)
    """The signals that say that a device does not answer, or that an output is stuck."""


class OutputStage:
    def __init__(self, outputs: Mapping[str, Output], interlocks: Interlocks, io: Io) -> None:
        self.outputs, self._interlocks, self._io = outputs, interlocks, io
        io.safe = self.safe = safe_values(outputs)
        self._devices = sorted({output.online for output in outputs.values()})
        self._follows = [outputs[name].follows for name in self.safe]
        self._slow = {name: each for name, each in outputs.items() if each.min_on_s or each.min_off_s}
        self.load(OutputsState())

    def load(self, state: OutputsState) -> None:
        self.state = state
        self._last_demands: dict[str, Value] = {}

    def step(self) -> None:
        io = self._io
        if io.overrides:
            self._override()
        self._interlocks.step()
        for name, output in self._slow.items():
            if name not in io.overrides and name not in io.blind:
                self._wait_to_switch(name, output)
        for name in io.held:
            override = io.overrides.get(name)
            if name in self.safe and io.holds.against(name, override.by if override else "block"):
                io.demands[name] = self.safe[name]
        io.unjudged, io.blind = io.blind, set()
        self._write(io.demands)

    def shut_down(self) -> None:
        self._write(self.safe)

    def next_expiry_ms(self) -> float:
        """When an override ends. A scan is due then, so that it lasts the time that was asked."""
        ends_s = (each.until_s for each in self._io.overrides.values() if each.until_s is not None)
        return min((round(end_s * 1000) for end_s in ends_s), default=math.inf)

    def _override(self) -> None:
        io = self._io
        for name, override in list(io.overrides.items()):
            if override.until_s is None:
                override.until_s = round(io.now + override.for_s, 3)
            if io.now < override.until_s:
                io.demands[name] = override.value
                io.blind.discard(name)
            else:
                del io.overrides[name]
                io.event(
                    name, "manual", f"{name} is back in automatic: its manual override expired", signal=name
                )

    def _wait_to_switch(self, name: str, output: Output) -> None:
        io, written = self._io, self.state.written.get(name, output.safe)
        least_s = output.min_on_s if written else output.min_off_s
        if io.demands[name] != written and io.now < self.state.switched_s.get(name, -math.inf) + least_s:
            io.demands[name] = written
            io.blind.add(name)

    def _write(self, demands: dict[str, Value]) -> None:
        io, state, values = self._io, self.state, self._io.values
        silent = [device for device in self._devices if not values[device]]
        silent += [follows for follows in self._follows if values[follows] is False]
        if demands == self._last_demands and silent == state.silent:
            return
        before = self._last_demands if silent == state.silent else {}
        self._last_demands, state.silent = demands, silent
        for name, demand in demands.items():
            if name in before and before[name] == demand:
                continue
            output = self.outputs[name]
            value = _within_limits(output, demand)
            if state.written.get(name) != value:
                if name in self._slow and state.written.get(name, output.safe) != value:
                    state.switched_s[name] = io.now
                state.written[name] = io.frame.outputs[name] = value
            # Nobody knows what such an output does, so nothing may be worked out from it.
            if output.online in silent or output.follows in silent:
                io.withdraw(name, Quality.STALE)
            else:
                io.put(name, value)


def _within_limits(output: Output, demand: Value | None) -> Value:
    signal = output.signal
    if signal.type == "switch":
        return demand if isinstance(demand, bool) else output.safe
    if not isinstance(demand, int | float) or not math.isfinite(demand):
        return output.safe
    assert signal.minimum is not None and signal.maximum is not None
    return signal.rounded(min(max(demand, signal.minimum), signal.maximum))
