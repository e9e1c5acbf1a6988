"""Setting the engine up on a rig's real devices."""

import contextlib
from pathlib import Path

from labctl.devices.devices import Devices
from labctl.engine.engine import Engine
from labctl.rig.load import Rig
from labctl.rig.watch import OLD_WIRING_OK


def live_engine(rig: Rig, recording: Path, resources: contextlib.ExitStack) -> Engine:
    engine = Engine(rig, Devices(rig.devices), recording)
    engine.supply(OLD_WIRING_OK, True)
    return engine
