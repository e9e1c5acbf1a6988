"""A simulated plant on the bench, with short signal names and no daemon around it."""

import numpy as np

from labctl.base.settings import Place, TomlTable
from labctl.base.signals import Event, Role, Signal
from labctl.simulation.plant import PlantSetup
from labctl_simulators.plants.respirometer import Respirometer
from labctl_simulators.plants.side_stream import SideStreamMbr
from labctl_simulators.plants.submerged import SubmergedMbr

SWITCH = None


class BarePlant:
    """`inputs` and `outputs` give each signal's unit, or SWITCH. Write to `outputs`, read from `now`."""

    def __init__(self, kind, inputs, outputs, *, process=None, seed=1, apparatus="x", **options):
        signals = [
            Signal(f"{apparatus}.{name}", role, "switch" if unit is SWITCH else "number", unit or "")
            for role, units in ((Role.INPUT, inputs), (Role.OUTPUT, outputs))
            for name, unit in units.items()
        ]
        table = TomlTable(options, Place("rig.toml", ("plant",)))
        process = process and TomlTable(process, Place("rig.toml", ("process",)))
        self.plant = kind(PlantSetup(apparatus, table, process, {s.name: s for s in signals}), seed)
        self.apparatus, self.outputs, self.time_s = apparatus, {}, 0.0
        self.step(0)

    def set(self, **outputs):
        self.outputs |= {f"{self.apparatus}.{name}": value for name, value in outputs.items()}

    def step(self, dt_s=1.0, **pulses_s):
        pulses = {f"{self.apparatus}.{name}": length for name, length in pulses_s.items()}
        readings = self.plant.step(dt_s, self.outputs, pulses)
        self.now = {name.partition(".")[2]: value for name, value in readings.items()}
        self.time_s += dt_s
        return self.now

    def notice(self, kind, message="", **data):
        self.plant.notice(Event(self.time_s, self.apparatus, kind, message, data))

    def run(self, seconds, control=None, dt_s=1.0):
        """Each reading over `seconds`, as arrays. `control` sets outputs, and may return pulses."""
        rows = [self.step(dt_s, **(control and control(self)) or {}) for _ in range(round(seconds / dt_s))]
        return {name: np.array([row[name] for row in rows]) for name in rows[0]}

    def band(self, reading, output, on_at, off_at):
        """On/off control, in either direction."""
        share = (self.now[reading] - on_at) / (off_at - on_at)
        if not 0 < share < 1:
            self.set(**{output: share <= 0})


def respirometer(**options):
    outputs = dict.fromkeys(["aeration", "heater", "stirrer"], SWITCH)
    outputs |= dict.fromkeys(["acid", "base", "dose_pump"], "s")
    bench = BarePlant(Respirometer, {"do": "mg/L", "ph": "pH", "temperature": "°C"}, outputs, **options)
    bench.set(stirrer=True)
    return bench


_MBR_INPUTS = {"do": "mg/L", "ph": "pH", "temperature": "°C", "level": "L", "p_permeate": "kPa"}


def side_stream(**options):
    running = ["loop_pump", "scour_air", "filter_valve", "backwash_valve", "mixer"]
    outputs = dict.fromkeys(["feed_pump", "recycle_pump", "loop_feed_pump", "permeate_pump"], "mL/min")
    outputs |= dict.fromkeys([*running, "recycle_valve", "waste_valve", "aeration", "chiller"], SWITCH)
    bench = BarePlant(SideStreamMbr, _MBR_INPUTS | {"p_in": "kPa", "p_out": "kPa"}, outputs, **options)
    bench.set(loop_feed_pump=400.0, **dict.fromkeys(running, True))
    return bench


def run_side_stream(bench):
    """The Ghent pilot's cycles."""
    filtration_s, biology_min = bench.time_s % 475, bench.time_s / 60 % 40
    bench.set(
        permeate_pump=90.1 if filtration_s < 450 else -272.0 if filtration_s < 468 else 0.0,
        recycle_pump=600.0 * (biology_min >= 17),
        recycle_valve=biology_min >= 28,
        waste_valve=bench.time_s % 21600 >= 21560,
    )
    bench.band("level", "feed_pump", 16.9, 17.1)
    bench.set(feed_pump=150.0 * bool(bench.outputs.get(f"{bench.apparatus}.feed_pump")))
    bench.band("temperature", "chiller", 15.2, 14.8)
    if biology_min < 17:
        bench.band("do", "aeration", 1.8, 2.2)
    else:
        bench.set(aeration=False)


def submerged(**options):
    inputs = _MBR_INPUTS | {"ph_anoxic": "pH", "anoxic_level": "L", "level_ok": SWITCH}
    outputs = dict.fromkeys(["feed_pump", "recycle_pump", "permeate_pump", "waste_pump"], "mL/min")
    outputs |= dict.fromkeys(["feed_valve", "aeration", "mixer"], SWITCH)
    bench = BarePlant(SubmergedMbr, inputs, outputs, **options)
    bench.set(recycle_pump=292.0, aeration=True, mixer=True)
    return bench


def run_submerged(bench):
    """The Naples pilot's flows, with a minute of relaxation in every ten."""
    bench.set(
        feed_pump=72.92,
        feed_valve=bench.time_s % 60 < 4,
        permeate_pump=80.4 * (bench.time_s % 600 < 540),
        waste_pump=0.56,
    )
