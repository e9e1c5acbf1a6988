"""The `[devices]` table of a National Instruments board."""

import re
from dataclasses import replace
from typing import Annotated, Literal

from pydantic import Field, model_validator

from labctl.base.errors import InputError
from labctl.base.settings import Seconds, Settings, in_unit
from labctl.devices.driver import Channel, WatchdogOptions
from labctl.devices.options import Text

Volts = Annotated[float, in_unit("V")]
_EXAMPLES = {"ai": "ai0", "ao": "ao0", "port": "port0/line0", "ctr": "ctr0"}
# For each type: how its lines are named, and the keys that it has a use for.
_TYPES = {
    "voltage-in": ("ai", {"min", "max", "terminals"}),
    "current-in": ("ai", {"shunt", "terminals"}),
    "digital-in": ("port", set()),
    "voltage-out": ("ao", {"min", "max"}),
    "digital-out": ("port", set()),
    "counter-pulse": ("ctr", set()),
}


class Terminal(Settings):
    type: Literal["voltage-in", "current-in", "digital-in", "voltage-out", "digital-out", "counter-pulse"]
    line: str
    min: Volts = -10.0
    max: Volts = 10.0
    terminals: Literal["default", "diff", "rse", "nrse"] = "default"
    shunt: Annotated[float, in_unit("ohm"), Field(gt=0)] = 249.0

    @model_validator(mode="after")
    def _fits(self) -> "Terminal":
        kind, keys = _TYPES[self.type]
        if not re.fullmatch(re.sub("0", r"\\d+", _EXAMPLES[kind]), self.line):
            raise InputError(
                f"a {self.type} needs one line, such as \"{_EXAMPLES[kind]}\", not '{self.line}'."
            )
        if spare := self.model_fields_set - keys - {"type", "line"}:
            raise InputError(f"a {self.type} has no use for {', '.join(sorted(spare))}. Remove it.")
        if self.min >= self.max:
            raise InputError("min must be below max.")
        return self

    @property
    def channel(self) -> Channel:
        channel = {
            "voltage-in": Channel(unit="V"),
            "current-in": Channel(unit="mA"),
            "digital-in": Channel(switch=True),
            "voltage-out": Channel(
                writable=True, unit="V", minimum=self.min, maximum=self.max, readable=False
            ),
            "digital-out": Channel(writable=True, switch=True, readable=False),
            "counter-pulse": Channel(
                writable=True, switch=True, readable=False, timer_step_s=1e-4, pulse_only=True
            ),
        }[self.type]
        return replace(channel, terminals=(self.line,))


class DaqmxOptions(WatchdogOptions):
    watchdog: Seconds = Field(10.0, description="time without a scan until a board that can acts by itself")
    device: Text = Field(description='the name in NI MAX, such as "Dev1"')
    server: Text | None = Field(
        None, description="HOST:PORT of an NI gRPC Device Server, if the board is not here"
    )
    channels: dict[str, Terminal] = Field(min_length=1, description="type, line, min, max, terminals, shunt")

    @model_validator(mode="after")
    def _lines_differ(self) -> "DaqmxOptions":
        names: dict[str, str] = {}
        for name, terminal in self.channels.items():
            if (first := names.setdefault(terminal.line, name)) != name:
                raise InputError(
                    f"the channels '{first}' and '{name}' are both on {terminal.line}. Use a free line."
                )
        return self

    @property
    def patience_s(self) -> float:
        return max(20.0, super().patience_s)  # the first call also loads nidaqmx and NI's driver

    @property
    def instrument(self) -> str:
        return f"{self.device} at {self.server}" if self.server else self.device

    @property
    def network_host(self) -> str | None:
        return self.server and self.server.rpartition(":")[0]
