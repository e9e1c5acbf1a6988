"""The register map of a Modbus device: where its values are, how they are packed, and built-in profiles."""

import functools
import struct
import tomllib
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from importlib.resources import files
from typing import Annotated, Any, Literal

from pydantic import Field, model_validator

from labctl.base.errors import InputError
from labctl.base.settings import Settings
from labctl.devices.driver import Bad, Channel, Level

Address = Annotated[int, Field(ge=0, le=0xFFFF)]
TableName = Literal["coil", "discrete", "input", "holding"]
FLASH_STEP_S = 0.1

_FORMATS = {"uint16": "H", "int16": "h", "uint32": "I", "int32": "i", "float32": "f"}
_LONGEST_READ = 125
_ARC_WORDS = 10
# By Hamilton's unit mask: its name, the unit of our channel, and the gain and offset between them.
_ARC_UNITS = {
    0x2: ("K", "°C", 1.0, -273.15),
    0x4: ("°C", "°C", 1.0, 0.0),
    0x8: ("°F", "°C", 5 / 9, -160 / 9),
    0x10: ("%-vol", None, 1.0, 0.0),
    0x20: ("%-sat", "%", 1.0, 0.0),
    0x40: ("µg/L", "mg/L", 0.001, 0.0),
    0x80: ("mg/L", "mg/L", 1.0, 0.0),
    0x1000: ("pH", "pH", 1.0, 0.0),
    0x200000: ("mV", "mV", 1.0, 0.0),
    0x800000: ("mbar", "mbar", 1.0, 0.0),
}
# Temperature out of either range, and error. A warning or the calibration flag leaves the value usable.
_ARC_FAULTS = 0x01 | 0x02 | 0x10


class Expect(Settings):
    """A register that is read on connecting. It must exist and, if `values` are given, hold one of them."""

    table: Literal["input", "holding"] = "holding"
    address: Address
    values: tuple[int, ...] = ()
    cure: str = "Check that this is the right device."


class Register(Settings):
    table: TableName
    address: Address
    type: Literal["uint16", "int16", "uint32", "int32", "float32", "hamilton-arc"] = "uint16"
    word_order: Literal["big", "little"] = "big"
    unit: str = ""
    factor: float = Field(1.0, gt=0)
    """What one count is worth in `unit`."""
    max: float | None = None
    flash_address: Address | None = None
    """Where a Waveshare relay takes the length of a pulse."""
    expect: Expect | None = None

    @model_validator(mode="after")
    def _fits(self) -> "Register":
        analog = self.model_fields_set & {"type", "word_order", "unit", "factor", "max"}
        if self.is_bit and analog:
            raise InputError(f"a {self.table} is one bit. Remove {', '.join(sorted(analog))}.")
        if self.flash_address is not None and self.table != "coil":
            raise InputError("only a coil can flash. Remove flash_address.")
        if self.end > 0x10000:
            raise InputError("the value runs past the last register. Check the address.")
        return self

    @property
    def is_bit(self) -> bool:
        return self.table in ("coil", "discrete")

    @property
    def is_arc(self) -> bool:
        return self.type == "hamilton-arc"

    @property
    def end(self) -> int:
        return self.address + (_ARC_WORDS if self.is_arc else struct.calcsize(_FORMATS[self.type]) // 2)

    @property
    def channel(self) -> Channel:
        terminals = tuple(f"{self.table} {address}" for address in range(self.address, self.end))
        return replace(self._channel(), terminals=terminals)

    def _channel(self) -> Channel:
        if self.is_bit:
            timer_step_s = None if self.flash_address is None else FLASH_STEP_S
            return Channel(writable=self.table == "coil", switch=True, timer_step_s=timer_step_s)
        if self.table == "input" or self.is_arc:
            return Channel(unit=self.unit)
        if self.type == "float32":
            return Channel(writable=True, unit=self.unit, maximum=self.max)
        counts = 1 << 16 * (self.end - self.address)
        lowest = 0 if self.type.startswith("u") else -counts // 2
        highest = (lowest + counts - 1) * self.factor
        maximum = highest if self.max is None else min(highest, self.max)
        return Channel(True, unit=self.unit, minimum=lowest * self.factor, maximum=maximum, step=self.factor)

    def decode(self, words: Sequence[int]) -> Level | Bad:
        if self.is_bit:
            return bool(words[0])
        if self.is_arc:
            return _decode_arc(words, self.unit)
        ordered = words if self.word_order == "big" else words[::-1]
        (number,) = struct.unpack(f">{_FORMATS[self.type]}", struct.pack(f">{len(words)}H", *ordered))
        return float(number * self.factor)

    def encode(self, level: float) -> list[int]:
        counts = level / self.factor
        packed = struct.pack(f">{_FORMATS[self.type]}", counts if self.type == "float32" else round(counts))
        words = list(struct.unpack(f">{len(packed) // 2}H", packed))
        return words if self.word_order == "big" else words[::-1]


def _decode_arc(words: Sequence[int], wanted: str) -> float | Bad:
    mask, value, status, lowest, highest = struct.unpack("<IfIff", struct.pack("<10H", *words))
    name, unit, gain, offset = _ARC_UNITS.get(mask, (f"the unit {mask:#x}", None, 1.0, 0.0))
    if unit != wanted:
        return Bad(f"the sensor reports {name}. Set it to {wanted}, or wire the channel that has its unit.")
    if status & _ARC_FAULTS:
        return Bad(f"the sensor reports the status {status:#04x}. Look it over with Hamilton's software.")
    if not lowest <= value <= highest:
        return Bad(f"{value:g} {name} is outside the sensor's range of {lowest:g} to {highest:g}.")
    return float(value * gain + offset)


@dataclass(frozen=True)
class RegisterSpan:
    """What one request reads."""

    table: TableName
    address: int
    count: int
    registers: Mapping[str, Register]


def spans(registers: Mapping[str, Register], used: Collection[str]) -> list[RegisterSpan]:
    """The fewest requests that read `used`. They span no gap in the map, which a device might refuse."""
    runs: list[dict[str, Register]] = []
    for name, register in sorted(registers.items(), key=lambda item: (item[1].table, item[1].address)):
        if not runs or not _continues(list(runs[-1].values()), register):
            runs.append({})
        runs[-1][name] = register
    result = []
    for run in runs:
        if wanted := {name: register for name, register in run.items() if name in used}:
            # Spare bits cost nothing, and relay boards document only the read of all their coils.
            span = [register for name, register in run.items() if register.is_bit or name in wanted]
            count = max(register.end for register in span) - span[0].address
            result.append(RegisterSpan(span[0].table, span[0].address, count, wanted))
    return result


def _continues(run: Sequence[Register], register: Register) -> bool:
    return (
        register.table == run[0].table
        and not (register.is_arc or run[0].is_arc)  # these are only served whole and alone
        and register.address <= max(each.end for each in run)
        and register.end - run[0].address <= _LONGEST_READ
    )


@functools.cache
def profiles() -> dict[str, dict[str, Any]]:
    return tomllib.loads(files(__package__).joinpath("modbus_profiles.toml").read_text("utf-8"))
