"""A small rig on emulated devices, whose file can be edited between runs of the real daemon."""

import contextlib
import json
import tomllib

import tomlkit

from labctl.base.errors import InputError
from labctl.recording.reader import Recording
from support import wait_until
from support.daemons import Daemon
from support.devices import EmulatorProcess

_RIG = """
name = "lab"
scan = "0.2 s"
mqtt.broker = "off"
web.listen = "off"

[devices]
relays = { driver = "modbus", profile = "waveshare-relay", host = "one", period = "0.2 s" }
spare = { driver = "modbus", profile = "waveshare-relay", host = "two", period = "0.2 s" }
left = { driver = "modbus", profile = "waveshare-relay", port = "bus", unit = 1, period = "0.2 s" }
right = { driver = "modbus", profile = "waveshare-relay", port = "bus", unit = 2, period = "0.2 s" }

[apparatus.tank]
outputs.pump = { device = "relays", channel = "relay1", safe = "off" }
blocks.always = { type = "rules", rules = [{ set = { pump = "on" } }] }
blocks.recipes = { type = "recipes", kind = "other" }
plant.type = "respirometer"
"""


class WiredRig(EmulatorProcess):
    """`relays` and `spare` are on TCP, and `left` and `right` share a serial line. The pump always runs."""

    def __init__(self, folder):
        (folder / "real.toml").write_text(_RIG)
        super().__init__(folder / "real.toml", folder / "emulated.toml")
        self.folder, self.file = folder, folder / "rig" / "rig.toml"
        self.file.parent.mkdir()

    def document(self, pump="relays.relay1", also=(), **keys):
        """The rig with its pump on `device.channel`. It has that device, with `keys`, and those in `also`."""
        rig = tomllib.loads((self.folder / "emulated.toml").read_text("utf-8"))
        device, channel = pump.split(".")
        rig["devices"] = {name: rig["devices"][name] for name in (device, *also)}
        rig["devices"][device] |= keys
        if "channels" in keys:
            del rig["devices"][device]["profile"]
        rig["apparatus"]["tank"]["outputs"]["pump"] |= {"device": device, "channel": channel}
        return rig

    def write(self, document=None, file=None):
        (file := file or self.file).write_text(tomlkit.dumps(document or self.document()), "utf-8")
        return file

    def edges(self, where):
        return [line.split()[2] for line in self.changes if line.split()[1] == where]

    def becomes(self, where, *edges):
        wait_until(lambda: self.edges(where) == list(edges), 20)

    @contextlib.contextmanager
    def running(self, pump="relays.relay1", *options, document=None, edges=("on",), **popen):
        """The daemon, once it has switched the pump on. It is killed afterwards."""
        self.write(document or self.document(pump))
        before = len(self.edges(pump))
        with Daemon(self.file, *options, **popen) as daemon:
            wait_until(
                lambda: self.edges(pump)[before:][-len(edges) :] == list(edges) or daemon.process.poll(), 60
            )
            assert daemon.process.poll() is None, daemon.log
            yield daemon

    def kill_with_pump_on(self, pump="relays.relay1", *options, **keys):
        with self.running(pump, *options, **keys):
            pass

    def record(self):
        return json.loads(self.file.with_name("rig.toml.wiring.json").read_text("utf-8"))

    def wait_recorded(self):
        def has_session():
            with contextlib.suppress(InputError):
                return self.events("started")

        wait_until(has_session)

    def events(self, kind):
        with Recording(self.file.with_name("lab.db")) as recording:
            return [event for event in recording.events() if event.kind == kind]
