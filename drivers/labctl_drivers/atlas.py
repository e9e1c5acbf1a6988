"""Drivers for Atlas Scientific EZO circuits and the EZO-PMP pump, in UART mode."""

import re
from collections.abc import Mapping
from typing import Annotated, ClassVar, TypeVar

from pydantic import Field

from labctl.base.errors import InputError
from labctl.base.settings import PositiveSeconds, in_unit
from labctl.devices.driver import Bad, Channel, DeviceError, Driver, Level, NoReply, SerialOptions, Use, Water
from labctl.devices.link import whole_lines

_NUMBER = r"-?\d+(?:\.\d+)?"
_READING = r"-?\d+\.\d+"
_RESTARTS = (b"*RS", b"*RE")
_FASTEST_ML_MIN = 105.0


class AtlasOptions(SerialOptions):
    gap_s: ClassVar[float] = 0.02

    timeout: PositiveSeconds = Field(1.5, description="longest wait for one reply")


_OptionsT = TypeVar("_OptionsT", bound=AtlasOptions)


class _Ezo(Driver[_OptionsT]):
    Options: ClassVar[type[AtlasOptions]] = AtlasOptions
    kind: ClassVar[str]
    setup: ClassVar[tuple[str, ...]] = ()

    async def connect(self) -> None:
        identity = r"(?i)\?i,([\w.]+),.*"
        reply = await self.link.ask_line(b"i\r", rf"{identity}|\*ER")
        if not reply[1]:  # stray bytes from power-up spoil the first command
            reply = await self.link.ask_line(b"i\r", identity)
        if reply[1].replace(".", "").upper() != self.kind:
            raise DeviceError(f"this is an EZO {reply[1]} circuit, not {self.kind}. Check the port.")
        self.link.unasked()
        for command in ("*OK,1", "C,0", *self.setup):
            await self._command(command)

    async def _command(self, command: str, data: str = "") -> re.Match[str]:
        """Send `command`, and await `*OK` straight after a line that matches `data`, if that is given."""
        expected = re.compile(rf"(?m)^{data}\n\*OK$" if data else r"(?m)^\*OK$")

        def parse(received: bytes) -> re.Match[str] | None:
            _check_no_restart(received)
            lines = whole_lines(received)
            if "*ER" in lines:
                raise DeviceError(f"the circuit refuses {command} ({' '.join(lines)[-30:]}).")
            return expected.search("\n".join(lines))

        reply = await self.link.ask(f"{command}\r".encode(), parse)
        _check_no_restart(self.link.unasked())
        return reply


def _check_no_restart(received: bytes) -> None:
    if any(code in received for code in _RESTARTS):
        raise NoReply("the circuit has restarted, and must be set up again.")


class _Compensated(_Ezo[AtlasOptions]):
    _sent: tuple[str, ...] = ()

    def _compensation(self, water: Water) -> tuple[str, ...]:
        return (f"T,{water.temperature_c:.1f}",)

    async def compensate(self, water: Water) -> None:
        commands = self._compensation(water)
        for command in commands:
            if command not in self._sent:
                await self._command(command)
        self._sent = commands


class AtlasDo(_Compensated):
    """Atlas Scientific EZO-DO. Channel: oxygen (mg/L), compensated by the signal's key water."""

    kind = "DO"
    setup = ("O,mg,1", "O,%,0")

    @classmethod
    def channels(cls, options: AtlasOptions) -> Mapping[str, Channel]:
        return {"oxygen": Channel(unit="mg/L", compensated=True)}

    def _compensation(self, water: Water) -> tuple[str, ...]:
        return (
            *super()._compensation(water),
            f"P,{water.pressure_kpa:.1f}",
            f"S,{water.salinity_g_kg:.1f},ppt",
        )

    async def read(self) -> Mapping[str, float]:
        return {"oxygen": float((await self._command("R", f"({_READING})"))[1])}


class AtlasPh(_Compensated):
    """Atlas Scientific EZO-pH. Channel: ph, compensated by the signal's key water."""

    kind = "PH"

    @classmethod
    def channels(cls, options: AtlasOptions) -> Mapping[str, Channel]:
        return {"ph": Channel(unit="pH", compensated=True)}

    async def read(self) -> Mapping[str, float]:
        return {"ph": float((await self._command("R", f"({_READING})"))[1])}


class AtlasRtd(_Ezo[AtlasOptions]):
    """Atlas Scientific EZO-RTD. Channel: temperature (°C)."""

    kind = "RTD"
    _scale = "c"

    @classmethod
    def channels(cls, options: AtlasOptions) -> Mapping[str, Channel]:
        return {"temperature": Channel(unit="°C")}

    async def connect(self) -> None:
        await super().connect()
        self._scale = (await self._command("S,?", r"\?,?[Ss],([CKFckf])"))[1].lower()

    async def read(self) -> Mapping[str, float | Bad]:
        shown = float((await self._command("R", f"({_READING}|-1023)"))[1])
        if shown < -1000:
            return {"temperature": Bad("no probe is connected to the circuit.")}
        return {"temperature": {"c": shown, "k": shown - 273.15, "f": (shown - 32) / 1.8}[self._scale]}


class AtlasPumpOptions(AtlasOptions):
    dose_rate: Annotated[float, in_unit("mL/min")] = Field(
        _FASTEST_ML_MIN,
        gt=0,
        le=_FASTEST_ML_MIN,
        examples=["105 mL/min"],
        description="a pulse doses this rate times its length",
    )


class AtlasPump(_Ezo[AtlasPumpOptions]):
    """Atlas Scientific EZO-PMP. Channels: flow (mL/min; negative reverses, 0 stops) or dose (pulses)."""

    Options = AtlasPumpOptions
    kind = "PMP"
    _flow = 0.0

    @classmethod
    def channels(cls, options: AtlasPumpOptions) -> Mapping[str, Channel]:
        most, motor = _FASTEST_ML_MIN, ("motor",)
        return {
            "flow": Channel(
                writable=True,
                unit="mL/min",
                minimum=-most,
                maximum=most,
                step=0.01,
                least=0.5,
                terminals=motor,
            ),
            "dose": Channel(writable=True, switch=True, timer_step_s=0.001, pulse_only=True, terminals=motor),
        }

    @classmethod
    def check_use(cls, used: Mapping[str, Use]) -> None:
        if len(used) > 1 or "input" in used.values():
            raise InputError("an EZO pump takes one output, on flow or on dose. Remove the other signal.")

    async def read(self) -> Mapping[str, Level | Bad]:
        runs = (await self._command("D,?", rf"\?,?D,(?:{_NUMBER}|-?\*),([01])"))[1] == "1"
        # The pump tells only whether it runs.
        flow = (self._flow or Bad("the pump runs, though it was not started.")) if runs else 0.0
        return {"flow": flow, "dose": runs}

    async def write(self, channel: str, level: Level) -> None:
        if level:
            await self._command(f"DC,{level:.2f},*")
        else:
            await self.link.ask_line(b"X\r", r"\*DONE.*|\*OK")
        self._flow = float(level)

    async def pulse(self, channel: str, seconds: float) -> None:
        await self._command(f"D,{self.options.dose_rate * seconds / 60:.2f}")
