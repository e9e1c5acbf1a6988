"""Emulator of a Modbus TCP or RTU device. It packs its own frames, so as not to share a driver's mistake."""

import math
import struct

from pymodbus.framer import FramerRTU

from labctl.simulation.emulator import Emulator, Terminals
from labctl_drivers.modbus import ModbusOptions
from labctl_drivers.modbus_map import Register

_TABLES = {1: "coil", 2: "discrete", 3: "holding", 4: "input"}
_CODES = {"uint16": "H", "int16": "h", "uint32": "I", "int32": "i", "float32": "f"}
# An Arc sensor's unit mask and measuring range.
_ARC = {
    "mg/L": (0x80, 0.0, 25.0),
    "%": (0x20, 0.0, 300.0),
    "pH": (0x1000, 0.0, 14.0),
    "°C": (0x4, -20.0, 130.0),
    "mV": (0x200000, -1500.0, 1500.0),
}
_ILLEGAL_FUNCTION, _ILLEGAL_ADDRESS, _ILLEGAL_VALUE, _FAILURE = 1, 2, 3, 4


class _ModbusRefusal(Exception):
    """Carries a Modbus exception code."""


def _with_crc(frame: bytes) -> bytes:
    return frame + FramerRTU.compute_CRC(frame).to_bytes(2)


class EmulatedModbus(Emulator[ModbusOptions]):
    def __init__(self, options: ModbusOptions, terminals: Terminals) -> None:
        super().__init__(options, terminals)
        self._heard = b""
        # Where channels share a register, as an oxygen sensor's units do, the wired one has the last word.
        self._channels = sorted(options.channels.items(), key=lambda item: item[0] not in terminals.wired)
        expected = [options.identity, *(register.expect for register in options.channels.values())]
        self._fixed = {(each.table, each.address): (*each.values, 100)[0] for each in expected if each}

    def receive(self, data: bytes) -> bytes:
        self._heard += data
        replies = b""
        while (reply := self._next_rtu() if self.options.port else self._next_tcp()) is not None:
            replies += reply
        return replies

    def _next_tcp(self) -> bytes | None:
        if len(self._heard) < 8:
            return None
        transaction, protocol, length, unit = struct.unpack_from(">HHHB", self._heard)
        if protocol or not 2 <= length <= 254:
            self._heard = b""
        if len(self._heard) < 6 + length:
            return None
        request, self._heard = self._heard[7 : 6 + length], self._heard[6 + length :]
        if unit != self.options.unit:
            return b""
        reply = self._answer(request)
        return struct.pack(">HHHB", transaction, 0, 1 + len(reply), unit) + reply

    def _next_rtu(self) -> bytes | None:
        heard = self._heard = self._heard[-512:]
        for start in range(len(heard) - 7):
            length = 9 + heard[start + 6] if heard[start + 1] in (15, 16) else 8
            frame = heard[start : start + length]
            if len(frame) == length and frame == _with_crc(frame[:-2]):
                self._heard = heard[start + length :]
                return (
                    _with_crc(frame[:1] + self._answer(frame[1:-2])) if frame[0] == self.options.unit else b""
                )
        return None

    def _answer(self, request: bytes) -> bytes:
        function = request[0]
        try:
            if function not in (*_TABLES, 5, 6, 16):
                raise _ModbusRefusal(_ILLEGAL_FUNCTION)
            address, number = struct.unpack_from(">HH", request, 1)
            if function in _TABLES:
                data = self._read(_TABLES[function], address, number)
                return bytes([function, len(data)]) + data
            if function == 5:
                self._write_coil(address, number)
            else:
                self._write_registers(address, request[3:5] if function == 6 else request[6:])
            return request[:5]
        except struct.error:
            return bytes([function | 0x80, _ILLEGAL_VALUE])
        except _ModbusRefusal as refusal:
            return bytes([function | 0x80, refusal.args[0]])

    def _read(self, table: str, first: int, count: int) -> bytes:
        bits = table in ("coil", "discrete")
        if not 1 <= count <= (2000 if bits else 125):
            raise _ModbusRefusal(_ILLEGAL_VALUE)
        cells = {address: value for (where, address), value in self._fixed.items() if where == table}
        for name, register in reversed(self._channels):
            if register.table == table and register.address < first + count and first < register.end:
                if register.is_arc and (first, count) != (register.address, 10):
                    raise _ModbusRefusal(_ILLEGAL_ADDRESS)
                cells.update(enumerate(_words(register, self.terminals.levels[name]), register.address))
        if not all(address in cells for address in range(first, first + count)):
            raise _ModbusRefusal(_ILLEGAL_ADDRESS)
        values = [cells[first + index] for index in range(count)]
        if bits:
            return sum(bit << index for index, bit in enumerate(values)).to_bytes((count + 7) // 8, "little")
        return struct.pack(f">{count}H", *values)

    def _write_coil(self, address: int, value: int) -> None:
        for name, register in self._channels:
            if register.table == "coil" and register.address == address:
                if value not in (0, 0xFF00):
                    raise _ModbusRefusal(_ILLEGAL_VALUE)
                return self.terminals.set(name, value == 0xFF00)
            if register.flash_address == address:
                return self.terminals.pulse(name, value / 10)
        raise _ModbusRefusal(_ILLEGAL_ADDRESS)

    def _write_registers(self, address: int, data: bytes) -> None:
        for name, register in self._channels:
            if register.table == "holding" and register.address == address and not register.is_arc:
                ordered = data if register.word_order == "big" else data[2:] + data[:2]
                (number,) = struct.unpack(f">{_CODES[register.type]}", ordered)
                if not math.isfinite(number):
                    raise _ModbusRefusal(_ILLEGAL_VALUE)
                return self.terminals.set(name, float(number * register.factor))
        raise _ModbusRefusal(_ILLEGAL_ADDRESS)


def _words(register: Register, level: float) -> list[int]:
    if register.is_bit:
        return [int(level)]
    if register.is_arc:
        mask, lowest, highest = _ARC.get(register.unit, (0x1, 0.0, 0.0))
        value, status = (-999.0, 0x10) if math.isnan(level) else (min(max(level, lowest), highest), 0)
        fields = zip("IfIff", (mask, value, status, lowest, highest), strict=True)
        return [word for code, field in fields for word in _split(code, field)[::-1]]
    code, number = _CODES[register.type], level / register.factor
    if code != "f":
        if math.isnan(number):
            raise _ModbusRefusal(_FAILURE)
        span = 256 ** struct.calcsize(f">{code}")
        lowest = -span // 2 if code.islower() else 0
        number = min(max(round(number), lowest), lowest + span - 1)
    return _split(code, number)[:: 1 if register.word_order == "big" else -1]


def _split(code: str, number: float) -> list[int]:
    packed = struct.pack(f">{code}", number)
    return [int.from_bytes(packed[at : at + 2]) for at in range(0, len(packed), 2)]
