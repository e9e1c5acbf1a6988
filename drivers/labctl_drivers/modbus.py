"""Driver for Modbus TCP and RTU. pymodbus builds and checks the frames; the link carries them, once each."""

import itertools
import struct
from collections.abc import Mapping, Sequence
from typing import Any

from pydantic import Field, field_validator, model_validator
from pymodbus.framer import FramerRTU, FramerSocket
from pymodbus.pdu import DecodePDU, ModbusPDU, bit_message, register_message

from labctl.base.errors import InputError, suggest
from labctl.base.settings import PositiveSeconds
from labctl.devices.driver import Bad, Channel, DeviceError, DeviceOptions, Driver, Level, NoReply, Use
from labctl.devices.link import Link
from labctl.devices.options import Baud, Endpoint, Framing, SerialPort, TcpPort, Text
from labctl_drivers.modbus_map import FLASH_STEP_S, Expect, Register, TableName, profiles, spans

_READS: dict[TableName, type[ModbusPDU]] = {
    "coil": bit_message.ReadCoilsRequest,
    "discrete": bit_message.ReadDiscreteInputsRequest,
    "holding": register_message.ReadHoldingRegistersRequest,
    "input": register_message.ReadInputRegistersRequest,
}
_EXCEPTIONS = {
    1: "illegal function",
    2: "illegal address",
    3: "illegal value",
    4: "device failure",
    6: "busy",
}
_GATEWAY_EXCEPTIONS = (10, 11)
_LONGEST_FLASH = 0x7FFF


class ModbusOptions(DeviceOptions):
    timeout: PositiveSeconds = Field(0.5, description="longest wait for one reply")
    host: Text | None = Field(None, description="for Modbus TCP")
    tcp_port: int = Field(502, ge=1, le=0xFFFF)
    port: Text | None = Field(
        None, description='for Modbus RTU: a path, "COM3", or "usb:" and a serial number'
    )
    baud: Baud = 9600
    framing: Framing = "8N1"
    unit: int = Field(1, ge=0, le=255, description="the device's address")
    profile: str | None = Field(None, description=", ".join(profiles()))
    identity: Expect | None = Field(None, description="a register to check before anything is written")
    channels: dict[str, Register] = Field(
        {}, description="table, address, type, word_order, unit, factor, max"
    )

    @model_validator(mode="before")
    @classmethod
    def _with_profile(cls, keys: Mapping[str, Any]) -> Mapping[str, Any]:
        profile = profiles().get(str(keys.get("profile")))
        if profile is None or not isinstance(own := keys.get("channels", {}), Mapping):
            return keys
        return {**profile, **keys, "channels": {**profile["channels"], **own}}

    @field_validator("profile")
    @classmethod
    def _known(cls, name: str) -> str:
        if name not in profiles():
            raise InputError(f"there is no profile '{name}'. {suggest(name, profiles())}")
        return name

    @model_validator(mode="after")
    def _complete(self) -> "ModbusOptions":
        if (self.host is None) == (self.port is None):
            raise InputError("give either host, for Modbus TCP, or port, for Modbus RTU.")
        if self.port and not 1 <= self.unit <= 247:
            raise InputError("on a serial line, unit must be from 1 to 247. Unit 0 would reach every device.")
        if not self.channels:
            raise InputError(f"give a table of channels, or a profile. {suggest('', profiles())}")
        writable = sorted(
            (r.table, r.address, r.end, n) for n, r in self.channels.items() if r.channel.writable
        )
        for (table, _, end, name), (next_table, start, _, next_name) in itertools.pairwise(writable):
            if table == next_table and start < end:
                raise InputError(f"the channels '{name}' and '{next_name}' overlap. Check their addresses.")
        return self

    @property
    def endpoint(self) -> Endpoint:
        if self.port:
            return SerialPort(self.port, self.baud, self.framing, gap_s=0.002)
        return TcpPort(str(self.host), self.tcp_port)

    @property
    def instrument(self) -> str:
        return f"unit {self.unit} on {self.port or f'{self.host}:{self.tcp_port}'}"


class _Flash(bit_message.WriteSingleCoilRequest):
    """A coil write that carries a time, where pymodbus would send only on or off."""

    def x_encode(self) -> bytes:
        return struct.pack(">HH", self.address, self.count)


class Modbus(Driver[ModbusOptions]):
    """Modbus TCP and RTU devices, by a table of channels or a profile."""

    Options = ModbusOptions

    def __init__(self, options: ModbusOptions, used: Mapping[str, Use], link: Link) -> None:
        super().__init__(options, used, link)
        self._decoder = DecodePDU(is_server=False)
        self._framer = (FramerRTU if options.port else FramerSocket)(self._decoder)
        self._transaction = 0
        self._spans = spans(options.channels, used or list(options.channels)[:1])

    @classmethod
    def channels(cls, options: ModbusOptions) -> Mapping[str, Channel]:
        return {name: register.channel for name, register in options.channels.items()}

    async def connect(self) -> None:
        first = self._spans[0]
        await self._read(first.table, first.address, first.count)
        checks = {"identity": self.options.identity} | {
            name: self.options.channels[name].expect for name in self.used
        }
        for name, expect in checks.items():
            if expect is None:
                continue
            try:
                (found,) = await self._read(expect.table, expect.address, 1)
            except NoReply:
                raise
            except DeviceError as error:
                raise DeviceError(f"{name}: {error} {expect.cure}") from None
            if expect.values and found not in expect.values:
                raise DeviceError(f"{name}: {expect.table} {expect.address} holds {found}. {expect.cure}")

    async def read(self) -> Mapping[str, Level | Bad]:
        levels: dict[str, Level | Bad] = {}
        for span in self._spans:
            try:
                words = await self._read(span.table, span.address, span.count)
            except NoReply:
                raise
            except DeviceError as error:
                levels |= dict.fromkeys(span.registers, Bad(str(error)))
                continue
            for name, register in span.registers.items():
                levels[name] = register.decode(
                    words[register.address - span.address : register.end - span.address]
                )
        return levels

    async def write(self, channel: str, level: Level) -> None:
        register = self.options.channels[channel]
        request: ModbusPDU
        if register.is_bit:
            request = bit_message.WriteSingleCoilRequest(address=register.address, bits=[bool(level)])
        elif len(words := register.encode(level)) == 1:
            request = register_message.WriteSingleRegisterRequest(address=register.address, registers=words)
        else:
            request = register_message.WriteMultipleRegistersRequest(
                address=register.address, registers=words
            )
        await self._write(request, channel)

    async def pulse(self, channel: str, seconds: float) -> None:
        address, steps = self.options.channels[channel].flash_address, round(seconds / FLASH_STEP_S)
        assert address is not None
        if steps > _LONGEST_FLASH:
            raise DeviceError(f"{channel} cannot time a pulse of over {_LONGEST_FLASH * FLASH_STEP_S:.0f} s.")
        await self._write(_Flash(address=address, count=steps), channel)

    async def _read(self, table: TableName, address: int, count: int) -> Sequence[int]:
        bits = table in ("coil", "discrete")
        size = (count + 7) // 8 if bits else 2 * count
        request = _READS[table](address=address, count=count)
        reply = self._decoder.decode(await self._ask(request, bytes([size]), 2 + size, f"{table} {address}"))
        return reply.bits if bits else reply.registers

    async def _write(self, request: ModbusPDU, channel: str) -> None:
        await self._ask(request, request.x_encode()[:4], 5, f"the write to {channel}")

    async def _ask(self, request: ModbusPDU, begins: bytes, length: int, what: str) -> bytes:
        """Send a request. Its reply has the same unit and function, then `begins`, and is `length` long."""
        unit, function = self.options.unit, request.function_code
        self._transaction = transaction = self._framer.next_transaction_id(self._transaction)
        request.dev_id, request.transaction_id = unit, transaction
        mark = bytes([unit]) if self.options.port else struct.pack(">HH", transaction, 0)

        def parse(received: bytes) -> bytes | None:
            # Noise, or a neighbour's late reply, may come first.
            start = -1
            while (start := received.find(mark, start + 1)) >= 0:
                _, sender, _, reply = self._framer.decode(received[start:])
                answer = len(reply) == length and reply.startswith(bytes([function]) + begins)
                if sender == unit and (answer or (len(reply) == 2 and reply[0] == function | 0x80)):
                    return reply
            return None

        reply = await self.link.ask(self._framer.buildFrame(request), parse)
        if reply[0] == function:
            return reply
        if reply[1] in _GATEWAY_EXCEPTIONS:
            raise NoReply(f"the gateway has no reply from unit {unit}. Check its power, cable and address.")
        raise DeviceError(
            f"unit {unit} refuses {what}: {_EXCEPTIONS.get(reply[1], f'exception {reply[1]}')}."
        )
