"""A live rig with its calibrator, stepped scan by scan, whose probes a test can put anywhere."""

import asyncio
import json
import random
import time
from collections import Counter

from labctl.engine.calibration.calibrator import Calibrator
from labctl.engine.calibration.file import CalibrationFile
from labctl.engine.engine import Engine
from labctl.engine.requests import parse_request
from labctl.engine.simulated_rig import simulated_hardware
from support.rigs import rig

_SCANNED_S = Counter()


class Wires:
    """The simulated plant, but for the readings in `dipped`."""

    def __init__(self, rig):
        self.plant = simulated_hardware(rig, 1)
        self.dipped, self.written, self.pulses = {}, {}, []
        self._noise = random.Random(1)

    def read(self, now_s):
        return self.plant.read(now_s) | {
            name: value + self._noise.gauss(0, 0.002) if isinstance(value, float | int) else value
            for name, value in self.dipped.items()
        }

    def write(self, outputs, pulses_s):
        self.written |= outputs
        self.pulses += pulses_s.items()
        self.plant.write(outputs, pulses_s)


class CalibratedRig:
    def __init__(self, folder, example="respirometer", *edits, recording="a.db", mode="live", later_d=0):
        self.rig = rig(example, *edits)
        self.wires, self.events = Wires(self.rig), []
        # Scans run ahead of the real clock, which to a restart would seem to have gone back.
        self.path, ahead_s = folder / recording, later_d * 86400 + _SCANNED_S[folder / recording]
        self.engine = Engine(
            self.rig, self.wires, self.path, mode, wall_clock_s=lambda: time.time() + ahead_s
        )
        self.engine.live.listeners.append(self.events.append)
        self.calibrator = Calibrator(self.engine)
        self.time_ms = self.engine.pace.start_ms
        self.frames = []

    async def __aenter__(self):
        self.engine.recorder.start()
        self._saving = asyncio.create_task(self.calibrator.run())
        self.run(3)
        return self

    async def __aexit__(self, *_):
        """As a crash, but one that comes after the disk has caught up."""
        await self.saved()
        self.stop_saving()
        self.engine.recorder.close()

    def stop_saving(self):
        self._saving.cancel()

    async def saved(self):
        store = self.calibrator._store
        async with asyncio.timeout(30):
            file = CalibrationFile(store._file.path)
            while not self._saving.done() and file.read() != (store.records, None):  # noqa: ASYNC110
                await asyncio.sleep(0.005)

    def __getitem__(self, name):
        return self.engine.scan.io.values[name]

    def run(self, seconds):
        for _ in range(seconds):
            self.frames.append(frame := self.engine._step(self.time_ms))
            self.wires.write({}, frame.pulses_s)
            self.time_ms += 1000
            _SCANNED_S[self.path] += 1

    def dialog(self, name):
        return self.engine.views["calibrate"]()[name]

    def kept(self):
        return self.engine.views["calibrations"]()["calibrations"]

    async def command(self, verb, target, value=None, **options):
        payload = json.dumps({"value": value, **options}).encode()
        return await self.engine.dispatcher.submit(parse_request(verb, target, payload, "AB"), "test")

    async def send(self, name, step, **fields):
        apparatus, _, short = name.partition(".")
        return await self.command("do", f"{apparatus}.calibrate", short, step=step, **fields)

    async def step(self, name, step, **fields):
        answer = await self.send(name, step, **fields)
        assert answer["ok"], answer["error"]
        return answer["value"]

    async def refusal(self, name, step, **fields):
        before = self.dialog(name)
        answer = await self.send(name, step, **fields)
        assert not answer["ok"]
        assert self.dialog(name) == before
        return answer["error"]

    async def read(self, name, raw, **fields):
        self.dip(name, raw)
        return await self.step(name, "read", **fields)

    def dip(self, name, raw):
        self.wires.dipped[name] = raw
        self.run(35)

    async def accept(self, name):
        await self.step(name, "accept")
        async with asyncio.timeout(30):
            while self.dialog(name)["stage"] == "saving":
                await asyncio.sleep(0.005)
                self.run(1)
        return self.dialog(name)

    async def put_back(self, name):
        self.wires.dipped.clear()
        await self.step(name, "back")
        self.run(62)
        assert self.dialog(name)["stage"] == "idle"

    async def calibrate_ph(self, name="resp1.ph"):
        """An electrode with a slope of 95 % that reads 0.1 too high at pH 7."""
        await self.step(name, "start")
        await self.read(name, 7.1, buffer=7)
        await self.read(name, 4.25, buffer=4)
        await self.accept(name)
        await self.put_back(name)

    def raised(self):
        return {e.data["name"] for e in self.events if e.kind == "alarm" and e.data["state"] == "raised"}

    def announced(self):
        return [event.message for event in self.events if event.kind == "calibration"]
