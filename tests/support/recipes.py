"""A scan against its simulated plant, with an operator who can answer prompts."""

import json

from labctl.base.examples import EXAMPLES
from labctl.base.frames import Command
from labctl.control.resume import Handover, resume
from labctl.control.scan import Scan
from labctl.devices.conditioning import Conditioner
from labctl.devices.hardware import online_signal
from labctl.rig.files import read_files
from labctl.rig.load import parse_rig
from labctl.simulation.hardware import SimulatedHardware

_DOSE_PUMP = '{ device = "relays", channel = "relay5", safe = "off", pulse = "10 s", volume = "1 mL" }'
_STOCK = 'pumps.acetate = { output = "dose_pump", stock = "100 g/L" }'
PUMP = (
    ("[apparatus.resp1.outputs]\n", f"[apparatus.resp1.outputs]\ndose_pump = {_DOSE_PUMP}\n"),
    ('type = "recipes"\n', f'type = "recipes"\nvolume = "2.5 L"\n{_STOCK}\n'),
)


def rig_with(steps=None, example="respirometer", edits=(), scan_s=1, head=""):
    """An example rig, with one line if it is the respirometer, and `steps` as its recipe `own`."""
    files = read_files(EXAMPLES / f"{example}.toml")
    text = files[f"{example}.toml"].partition("# ---- Line 2")[0]
    for old, new in edits:
        assert old in text
        text = text.replace(old, new, 1)
    files[f"{example}.toml"] = f'scan = "{scan_s} s"\n{text}'
    if steps is not None:
        files["recipes/own.toml"] = f'description = "Own"\nsteps = [{steps}]\n{head}'
    return parse_rig(files)


class RecipeRig:
    def __init__(self, rig, attended=False):
        self.rig, self.attended = rig, attended
        self.name = rig.program.apparatus[0]
        self.scan = Scan(rig.program)
        self.plant = SimulatedHardware(rig.plants, [d.name for d in rig.devices], self.scan.outputs.safe, 1)
        self.conditioner = Conditioner(rig.inputs)
        self.time_ms, self.events, self.pulses, self.asked = 0, [], [], None
        self.news = {}
        self.step()

    def __getitem__(self, signal):
        return self.scan.io.values[f"{self.name}.{signal}"]

    @property
    def status(self):
        block = f"{self.name}.recipes"
        status = self.rig.program.blocks[block].block.status(self.scan.states[block], self.scan.io)
        return json.loads(json.dumps(status))

    def do(self, action, value=None, **options):
        self.scan.apply(Command("do", f"{self.name}.{action}", value, options, "tester"))

    def set(self, signal, value):
        self.scan.apply(Command("set", f"{self.name}.{signal}", value))

    def answer(self):
        if self.attended and self.asked and self.time_ms >= 1000 * (self.asked.time_s + 10):
            answer, self.asked = self.asked.data["answer"], None
            return Command("do", f"{self.name}.confirm", answer)
        return None

    def step(self, twin=None):
        """A `twin` scan gets the same inputs, and must give the same frame."""
        if command := self.answer():
            for scan in filter(None, (self.scan, twin)):
                scan.apply(command)
        now = self.time_ms / 1000
        samples = self.conditioner.condition(now, self.plant.read(now)) | self.news
        self.news = {}
        frame = self.scan.step(self.time_ms, dict(samples))
        if twin:
            assert twin.step(self.time_ms, dict(samples)) == frame
        self.plant.write(frame.outputs, frame.pulses_s)
        self.pulses += [s for name, s in frame.pulses_s.items() if name.endswith("dose_pump")]
        for event in frame.events:
            self.events.append(event)
            if event.apparatus == self.name:
                self.plant.plants[self.name].notice(event)
            if event.kind == "prompt" and event.data["waits"]:
                self.asked = event
        self.time_ms += self.rig.program.period_ms

    def run(self, seconds):
        end_ms = self.time_ms + 1000 * seconds
        while self.time_ms < end_ms:
            self.step()

    def until(self, condition, limit_s=4 * 86400):
        end_ms = self.time_ms + 1000 * limit_s
        while not condition():
            assert self.time_ms < end_ms, self.status
            self.step()

    def start(self, recipe="own", **parameters):
        self.do("recipe", recipe, **parameters)
        self.step()
        return self

    def finish(self):
        self.until(lambda: not self["recipe_step"])
        return self.of("recipe")[-1].data["state"]

    def restart(self, down_s=5, rig=None):
        before, self.rig = self.scan, rig or self.rig
        self.plant.write(self.scan.outputs.safe, {})
        self.time_ms += 1000 * down_s
        self.news = {online_signal(device.name): True for device in self.rig.devices}
        self.scan, self.conditioner, self.asked = Scan(self.rig.program), Conditioner(self.rig.inputs), None
        self.plant._open = {}
        resume(self.scan, Handover.of(before), before.time_ms, self.time_ms)
        self.step()

    def of(self, kind):
        return [event for event in self.events if event.kind == kind]

    def said(self, words):
        return any(words in event.message for event in self.events)

    def doses(self):
        return [(e.data["substance"], e.data["amount"], e.data["role"]) for e in self.of("dose")]
