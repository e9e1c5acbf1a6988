"""An example MBR stepped against its simulated plant, the fouling block alone, and made-up TMP logs."""

import numpy as np

from labctl.base.frames import Command, Frame
from labctl.base.settings import Place, TomlTable
from labctl.base.signals import Quality, Role
from labctl.base.water import viscosity_pa_s
from labctl.control.blocks.fouling import Fouling
from labctl.control.holds import Holds
from labctl.control.io import Io
from labctl.control.scan import Scan
from labctl.control.scope import Scope
from labctl.devices.conditioning import Conditioner
from labctl.engine.simulated_rig import simulated_hardware
from labctl.rig.load import load_rig

DAY_S = 86_400


class Mbr:
    def __init__(self, rig, seed=1, scan_s=1):
        rig, self._scan_s = load_rig(rig), scan_s
        self.scan, self._conditioner = Scan(rig.program), Conditioner(rig.inputs)
        self._hardware = simulated_hardware(rig, seed)
        self.plant, self.events, self.time_s = self._hardware.plants["mbr"], [], 0

    def __getitem__(self, name):
        return self.scan.io.values[f"mbr.{name}"]

    def set(self, **setpoints):
        for name, value in setpoints.items():
            self.scan.apply(Command("set", f"mbr.{name}", value))

    def run(self, seconds):
        for now_s in range(self.time_s, self.time_s + round(seconds), self._scan_s):
            frame = self.scan.step(
                now_s * 1000, self._conditioner.condition(now_s, self._hardware.read(now_s))
            )
            self._hardware.write(frame.outputs, frame.pulses_s)
            self.events += frame.events
        self.time_s += round(seconds)

    def cycles(self):
        return [event.data for event in self.events if event.kind == "cycle"]

    def raised_s(self, alarm):
        alarms = (e for e in self.events if e.kind == "alarm" and e.data["state"] == "raised")
        return [event.time_s for event in alarms if event.data["name"] == f"mbr.{alarm}"]


class LiveFouling:
    """The block with nothing around it. `keys` are those of its table."""

    def __init__(self, **keys):
        scope = Scope("mbr")
        for name, unit in (("tmp", "kPa"), ("flux", "LMH"), ("temperature", "°C")):
            scope.declare(name, Role.INPUT, unit=unit)
        scope.declare("mode", Role.INPUT, type="switch")
        self.block = TomlTable({"tmp": "tmp", "filtering": "mode", **keys}, Place("")).parse(Fouling, scope)
        self.io, self.state, self.cycles = (
            Io(scope.signals, scope.constants, Holds({}, None), None),
            Fouling.State(),
            [],
        )

    def __getitem__(self, name):
        return self.io.values[f"mbr.{name}"]

    def feed(self, rows):
        """Rows of time, mode and TMP, and then perhaps flux and temperature. None is a bad reading."""
        for time_s, *readings in rows:
            self.io.now, self.io.frame = time_s, Frame()
            named = zip(("mbr.mode", "mbr.tmp", "mbr.flux", "mbr.temperature"), readings, strict=False)
            self.io.take({name: Quality.BAD if value is None else value for name, value in named})
            self.block.step(self.state, self.io)
            self.cycles += [event.data for event in self.io.frame.events]
        return self


def made_up(start_d, end_d, start_kpa, flux=30.0, temperature=lambda _: 20.0, noise=0.02, seed=0):
    """Rows each 30 s of 10 min cycles that rise by 0.05 kPa/min. `start_kpa(day)` is at 30 LMH and 20 °C."""
    times_s = range(round(start_d * DAY_S), round(end_d * DAY_S), 30)
    errors = np.random.default_rng(seed).normal(0, noise, len(times_s)).tolist()
    for time_s, error in zip(times_s, errors, strict=True):
        into_s, celsius = time_s % 600, temperature(time_s / DAY_S)
        tmp = (start_kpa(time_s / DAY_S) + 0.05 * into_s / 60) * flux / 30
        tmp *= viscosity_pa_s(celsius) / viscosity_pa_s(20)
        filters = into_s < 540
        yield time_s, filters, round(tmp * filters + error, 3), flux * filters, celsius
