"""Example rigs stepped scan by scan, with no daemon around them."""

import functools
from collections import defaultdict

from labctl.base.examples import EXAMPLES
from labctl.base.frames import Command
from labctl.base.signals import Quality
from labctl.control.output import safe_values
from labctl.control.resume import Handover, resume
from labctl.control.scan import Scan
from labctl.devices.conditioning import Conditioner
from labctl.engine.simulated_rig import simulated_hardware
from labctl.rig.files import read_files
from labctl.rig.load import parse_rig
from labctl.simulation.hardware import SimulatedHardware


def edited(example, *edits):
    """The files of an example, with each (old, new) replaced once, in the first file that has it."""
    files = read_files(EXAMPLES / f"{example}.toml")
    for old, new in edits:
        name = next(name for name, text in files.items() if old in text)
        files[name] = files[name].replace(old, new, 1)
    return files


@functools.cache
def rig(example, *edits):
    return parse_rig(edited(example, *edits))


class SteppedRig:
    def __init__(self, example, *edits, seed=1):
        self.rig = rig(example, *edits)
        self.scan = Scan(self.rig.program)
        self.hardware = simulated_hardware(self.rig, seed)
        self.conditioner = Conditioner(self.rig.inputs)
        self.forced = {}
        """Readings that stand in for those of the plant."""
        self.written = {}
        self.events, self.pulses, self.samples = [], [], defaultdict(list)
        self.time_s = -1
        self.run(2)

    def __getitem__(self, name):
        return self.scan.io.values[name]

    def step(self):
        self.time_s += 1
        readings = self.conditioner.condition(self.time_s, self.hardware.read(self.time_s)) | self.forced
        frame = self.scan.step(self.time_s * 1000, readings)
        self.hardware.write(frame.outputs, frame.pulses_s)
        self.written |= frame.outputs
        self.events += frame.events
        self.pulses += [(self.time_s, name, seconds) for name, seconds in frame.pulses_s.items()]
        return frame

    def run(self, seconds, keep=()):
        for _ in range(round(seconds)):
            samples = self.step().samples
            for name in keep:
                if name in samples and not isinstance(samples[name], Quality):
                    self.samples[name].append((self.time_s, samples[name]))

    def until(self, condition, limit_s):
        """Run until `condition()` holds, and give the seconds that took."""
        for taken_s in range(round(limit_s) + 1):
            if condition():
                return taken_s
            self.step()
        raise AssertionError(f"not within {limit_s} s; alarms: {self.raised()}")

    def values(self, name, after_s=0):
        return [value for time_s, value in self.samples[name] if time_s >= after_s]

    def set(self, name, value, **options):
        self.scan.apply(Command("set", name, value, options))

    def do(self, action, value=None, **options):
        self.scan.apply(Command("do", action, value, options))

    def fault(self, apparatus, name, active=True):
        self.hardware.plants[apparatus].inject(name, active)

    def raised(self):
        return [e.data["name"] for e in self.events if e.kind == "alarm" and e.data["state"] == "raised"]

    def handover(self):
        return Handover.of(self.scan)

    def restart(self, down_s, new_rig=None, handover=None):
        """As after a crash, but with a plant that stood still meanwhile, unless its signals have changed."""
        handover, end_ms = handover or self.handover(), self.scan.time_ms
        if new_rig and new_rig.signals.keys() != self.rig.signals.keys():
            self.hardware = SimulatedHardware(new_rig.plants, (), safe_values(new_rig.program.outputs), 1)
            self.conditioner = Conditioner(new_rig.inputs)
        self.rig = new_rig or self.rig
        self.scan = Scan(self.rig.program)
        self.time_s += down_s
        resume(self.scan, handover, end_ms, (self.time_s + 1) * 1000)
        self.hardware._now_s, self.hardware._open = self.time_s, {}
        self.hardware._news = {f"rig.{device.name}_online": True for device in self.rig.devices}
        self.step()
