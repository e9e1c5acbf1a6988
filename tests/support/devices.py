"""Small rigs of real drivers on emulated devices."""

import asyncio
import contextlib
import subprocess
import threading
import time
from urllib.parse import quote

from labctl.base.settings import Place, TomlTable
from labctl.base.signals import Role, Signal
from labctl.cli._emulate import _HEADING
from labctl.devices.devices import Devices
from labctl.devices.wiring import Connection, Wire, plan_devices
from labctl.rig.load import load_rig
from labctl.simulation.emulated_devices import EmulatedDevices
from support import LABCTL, assert_clean, reserved_port, wait_until

QUICK = {"period": "30 ms", "timeout": "0.3 s", "stale_after": "1.5 s"}
BOARD = {
    "device": "Dev1",
    "channels": {
        "do": {"type": "current-in", "line": "ai0"},
        "p": {"type": "voltage-in", "line": "ai1"},
        "full": {"type": "digital-in", "line": "port0/line7"},
        "pump": {"type": "voltage-out", "line": "ao0"},
        "air": {"type": "digital-out", "line": "port0/line0"},
        "acid": {"type": "counter-pulse", "line": "ctr0"},
    },
}
METER = {
    "identity": {"query": "K.18", "reply": "45"},
    "channels": {
        "ph": {"query": "K.7", "pattern": r"^pH +(\S+)", "unit": "pH", "example": "pH 7.02 21.3 °C"},
        "temperature": {"query": "K.7", "pattern": r"(\S+) °C", "unit": "°C", "example": "pH 7.02 21.3 °C"},
        "oxygen": {"query": "K.7", "pattern": r"(\S+) mg", "unit": "mg/L", "example": "8,11 mg/l"},
    },
}


def wire(name, where, use="input", unit=None, safe=None, limits=(None, None), **keys):
    """The signal `a.NAME` on `device.channel`. Without a unit it is a switch."""
    device, channel = where.split(".")
    role = Role.INPUT if use == "input" else Role.OUTPUT
    kind = "switch" if unit is None else "number"
    signal = Signal(f"a.{name}", role, kind, unit or "", minimum=limits[0], maximum=limits[1])
    if safe is None and use != "input":
        safe = False if unit is None else 0.0
    return Wire(
        signal, use, Connection(device=device, channel=channel, **keys), Place("rig.toml", (name,)), safe
    )


def plan(devices, *wires):
    return plan_devices(
        {name: TomlTable(keys, Place("rig.toml", ("devices", name))) for name, keys in devices.items()}, wires
    )


async def until(condition, limit_s=20):
    deadline = time.monotonic() + limit_s
    while not condition():
        assert time.monotonic() < deadline, f"still false after {limit_s} s"
        await asyncio.sleep(0.005)


class Scanned:
    """`Devices` under a scan that keeps all it is given."""

    def __init__(self, plans):
        self.devices = Devices(plans)
        self.write = self.devices.write
        self.now = {}
        self.history = []
        self.scanning = True

    async def __aenter__(self):
        await self.devices.start()
        self._task = asyncio.create_task(self._scan())
        return self

    async def __aexit__(self, *_):
        self._task.cancel()
        await self.devices.stop()

    async def _scan(self):
        while True:
            if self.scanning:
                news = self.devices.read(0)
                self.now |= news
                self.history += news.items()
            await asyncio.sleep(0.01)

    def seen(self, name):
        return [reading for signal, reading in self.history if signal == name]

    async def sees(self, name, reading):
        await until(lambda: self.now.get(name) == reading)

    async def online(self, device, online=True):
        await self.sees(f"rig.{device}_online", online)

    async def samples(self, name, count):
        """Wait for `count` further readings."""
        before = len(self.seen(name))
        await until(lambda: len(self.seen(name)) >= before + count)


@contextlib.asynccontextmanager
async def emulated(folder, devices, *wires):
    """The stations by name, each with the `changes` of its outputs, and plans that point at them."""
    ports = {name: reserved_port() for name in devices}  # so that one can be unplugged and come back
    async with EmulatedDevices(plan(devices, *wires), folder, ports) as emulated_devices:
        for station in emulated_devices.stations.values():
            changes = station.changes = []
            station.terminals.on_change = lambda *change, changes=changes: changes.append(change)
        pointed = {
            name: {**QUICK, **keys, **emulated_devices.stations[name].keys} for name, keys in devices.items()
        }
        yield emulated_devices.stations, plan(pointed, *wires)


class EmulatorProcess:
    """`labctl emulate`, with all that it has printed so far.

    It listens on the ports that an earlier run left in `file`. Reserved ones are put there, so that a device
    can be unplugged, or the emulator killed, and come back.
    """

    def __init__(self, rig, file, *options, reserve_ports=True):
        if reserve_ports and not file.exists():
            ports = (
                f"# {quote(each.name)} listens on port {reserved_port()}" for each in load_rig(rig).devices
            )
            file.write_text("\n".join([_HEADING, *ports]), "utf-8")
        self._command = [*LABCTL, "emulate", str(rig), "--write", str(file), *map(str, options)]
        self.changes = []
        self.messages = []

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.kill()
        assert_clean("\n".join(self.messages))

    def start(self):
        pipe, before = subprocess.PIPE, len(self.messages)
        process = self.process = subprocess.Popen(
            self._command, stdin=pipe, stdout=pipe, stderr=pipe, text=True
        )
        for stream, lines in ((process.stdout, self.changes), (process.stderr, self.messages)):
            threading.Thread(target=_collect, args=(stream, lines), daemon=True).start()
        wait_until(lambda: self.messages[before:] or process.poll() is not None, 60)
        assert self.messages[before].startswith("Serving"), self.messages

    def kill(self):
        self.process.kill()
        self.process.wait()
        self.process.stdin.close()

    def type(self, line):
        """Give a command, and return the first line of its answer."""
        before = len(self.messages)
        print(line, file=self.process.stdin, flush=True)
        return wait_until(lambda: self.messages[before:])[0]

    def level(self, signal):
        """An output as it last went over the wire, such as "on" or "45 rpm". None if it never changed."""
        return next(
            (line.split(" ", 2)[2] for line in reversed(self.changes) if line.startswith(f"{signal} ")), None
        )


def _collect(stream, lines):
    with stream:
        for line in stream:
            lines.append(line.rstrip("\n"))
