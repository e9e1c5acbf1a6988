"""A simulated plant on the bench, with short signal names and no daemon around it."""

from labctl.base.settings import Place, Table
from labctl.base.signals import Event, Role, Signal
from labctl.devices.plant import PlantSetup

SWITCH = None


class Bench:
    """`inputs` and `outputs` give each signal's unit, or SWITCH. Write to `outputs`, read from `now`."""

    def __init__(self, kind, inputs, outputs, *, process=None, seed=1, apparatus="x", **options):
        signals = [
            Signal(f"{apparatus}.{name}", role, "switch" if unit is SWITCH else "number", unit or "")
            for role, units in ((Role.INPUT, inputs), (Role.OUTPUT, outputs))
            for name, unit in units.items()
        ]
        table = Table(options, Place("rig.toml", ("plant",)))
        process = process and Table(process, Place("rig.toml", ("process",)))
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

    def notice(self, kind, **data):
        self.plant.notice(Event(self.time_s, self.apparatus, kind, "", data))
