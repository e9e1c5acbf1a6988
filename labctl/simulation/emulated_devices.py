"""The emulated devices of a rig, each listening where its driver can reach it, with faults to inject."""

import asyncio
import random
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Self
from urllib.parse import quote

from labctl.base import plugins
from labctl.base.errors import InputError, suggest
from labctl.devices.options import SerialPort
from labctl.devices.wiring import DevicePlan
from labctl.simulation.emulator import Emulator, ServerEmulator, Terminals
from labctl.simulation.servers import LOOPBACK, PtyServer, Send, TcpServer

_FAULTS = {
    "silent": "hears nothing and says nothing",
    "unplugged": "its port is gone, for every device on it",
    "power-cycle": "restarts once, with its outputs off",
    "stuck": "the outputs that are on now stay as they are, whatever is written",
}
_LINE_FAULTS = {
    "mute": "obeys, but its replies are lost",
    "late": "replies after its timeout has passed",
    "noise": "replies are garbled, cut short or preceded by rubbish",
}


class Station(ABC):
    """One emulated device."""

    faults: Mapping[str, str]

    def __init__(self, plan: DevicePlan) -> None:
        self.plan = plan
        self.terminals = Terminals(plan.driver.channels(plan.options), plan.bindings.keys())
        self.active: set[str] = set()

    async def inject(self, fault: str, active: bool = True) -> None:
        if fault not in self.faults:
            raise InputError(f"{self.plan.name} has no fault '{fault}'. {suggest(fault, self.faults)}")
        if fault == "power-cycle":
            if active:
                self.terminals.power_off()
                await self.restart()
        elif fault == "stuck":
            self.terminals.stuck = {name for name, level in self.terminals.levels.items() if level and active}
        elif fault == "unplugged":
            await (self.stop() if active else self.start())
        else:
            (self.active.add if active else self.active.discard)(fault)

    @property
    @abstractmethod
    def tcp_port(self) -> int | None: ...

    @property
    @abstractmethod
    def keys(self) -> dict[str, Any]:
        """The options that point the driver here."""

    @abstractmethod
    async def start(self) -> None: ...

    @abstractmethod
    async def stop(self) -> None: ...

    @abstractmethod
    async def restart(self) -> None: ...


class _LineStation(Station):
    faults = _FAULTS | _LINE_FAULTS

    def __init__(self, plan: DevicePlan, kind: type[Emulator[Any]], line: PtyServer | TcpServer) -> None:
        super().__init__(plan)
        self._emulator = kind(plan.options, self.terminals)
        self._line = line
        self._random = random.Random(plan.name)
        self._unasked_timer: asyncio.TimerHandle | None = None
        line.listeners.append(self._hear)

    @property
    def tcp_port(self) -> int | None:
        return self._line.port if isinstance(self._line, TcpServer) else None

    @property
    def keys(self) -> dict[str, Any]:
        if isinstance(self._line, TcpServer):
            return {"host": LOOPBACK, "tcp_port": self._line.port}
        return {"port": str(self._line.path), "framing": "8N1"}  # a pseudo-terminal takes no parity

    async def start(self) -> None:
        await self._line.start()
        self._unasked_timer = self._unasked_timer or asyncio.get_running_loop().call_later(
            1, self._send_unasked
        )

    async def stop(self) -> None:
        if self._unasked_timer:
            self._unasked_timer.cancel()
        self._unasked_timer = None
        await self._line.stop()

    async def restart(self) -> None:
        self._emulator = type(self._emulator)(self.plan.options, self.terminals)

    def _send_unasked(self) -> None:
        self._unasked_timer = asyncio.get_running_loop().call_later(1, self._send_unasked)
        self._say(self._emulator.unasked(), self._line.send)

    def _hear(self, data: bytes, send: Send) -> None:
        if "silent" not in self.active:
            self._say(self._emulator.receive(data), send)

    def _say(self, reply: bytes, send: Send) -> None:
        if not reply or self.active & {"silent", "mute"}:
            return
        if "noise" in self.active:
            at = self._random.randrange(len(reply))
            spoiled = [b"\x00\xfe\x13\r\n" + reply, reply[:at]]
            if isinstance(self._line, PtyServer):  # TCP never delivers a changed byte
                spoiled.append(reply[:at] + b"\xff" + reply[at + 1 :])
            reply = self._random.choice(spoiled)
        if "late" in self.active:
            asyncio.get_running_loop().call_later(1.5 * self.plan.options.timeout, send, reply)
        else:
            send(reply)


class _ServerStation(Station):
    def __init__(self, plan: DevicePlan, kind: type[ServerEmulator[Any]], port: int) -> None:
        super().__init__(plan)
        self.faults = {**_FAULTS, **kind.faults}
        self._emulator = kind(plan.options, self.terminals, self.active)
        self._port = port
        self._listening = False

    @property
    def tcp_port(self) -> int:
        return self._port

    @property
    def keys(self) -> dict[str, Any]:
        return self._emulator.keys(self._port)

    async def start(self) -> None:
        if not self._listening:
            self._port, self._listening = await self._emulator.start(self._port), True

    async def stop(self) -> None:
        if self._listening:
            self._listening = False
            await self._emulator.stop()

    async def restart(self) -> None:
        await self.stop()
        self._emulator = type(self._emulator)(self.plan.options, self.terminals, self.active)
        await self.start()


class EmulatedDevices:
    """Serves every device while it is entered. Serial ports appear in `folder`."""

    def __init__(self, plans: Sequence[DevicePlan], folder: Path, tcp_ports: Mapping[str, int]) -> None:
        self.stations: dict[str, Station] = {}
        ptys: dict[str, PtyServer] = {}
        for plan in plans:
            if plan.driver_name not in plugins.installed("emulator"):
                raise InputError(
                    f"{plan.name}: the driver '{plan.driver_name}' has no emulator. Use `labctl run --sim`."
                )
            kind, endpoint = plugins.load("emulator", plan.driver_name), plan.options.endpoint
            station: Station
            if issubclass(kind, ServerEmulator):
                station = _ServerStation(plan, kind, tcp_ports.get(plan.name, 0))
            elif isinstance(endpoint, SerialPort):
                pty = ptys.setdefault(endpoint.port, PtyServer(folder / f"tty-{quote(plan.name, safe='')}"))
                station = _LineStation(plan, kind, pty)
            else:
                station = _LineStation(plan, kind, TcpServer(tcp_ports.get(plan.name, 0)))
            self.stations[plan.name] = station

    async def __aenter__(self) -> Self:
        for name, station in self.stations.items():
            try:
                await station.start()
            except OSError as error:
                await self.__aexit__()
                raise InputError(
                    f"{name} cannot listen: {error.strerror or error}. "
                    "Stop the program that has its port, or write the rig to a new file."
                ) from None
        return self

    async def __aexit__(self, *_: object) -> None:
        for station in self.stations.values():
            await station.stop()
