"""Setting the engine up on a rig's real devices, which no other labctl may have."""

import asyncio
import contextlib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from labctl.base.errors import RefusedError
from labctl.control.program import RIG
from labctl.daemon.old_wiring import OldWiring, warning
from labctl.devices.claims import Claims, claim_names
from labctl.devices.devices import Devices
from labctl.devices.safe_levels import safe_levels
from labctl.engine.engine import Engine
from labctl.rig.last_wiring import LastWiring, Wiring
from labctl.rig.load import Rig


def live_engine(rig: Rig, recording: Path, resources: contextlib.ExitStack) -> Engine:
    """Raises `RefusedError` if another labctl has one of the devices. Nothing is written until it runs."""
    claims = Claims(f"the rig {rig.name}")
    with ThreadPoolExecutor() as pool:  # so that names which cannot be looked up cost one second in all
        for plan, names in zip(rig.devices, pool.map(claim_names, rig.devices), strict=True):
            try:
                resources.enter_context(claims.take(f"the device {plan.name}", names))
            except RefusedError as error:
                raise RefusedError(f"{error} Stop that one, or correct the device's address.") from None
    return _RecordedDevices(rig, recording, claims).engine


class _RecordedDevices(Devices):
    """Devices whose outputs are on record for as long as they may be on, with those of earlier runs."""

    def __init__(self, rig: Rig, recording: Path, claims: Claims) -> None:
        super().__init__(rig.devices)
        self._record = record = LastWiring(rig.folder / next(iter(rig.files)))
        self._levels = [
            level
            for plan in rig.devices
            for level in safe_levels(plan, rig.document["devices"][plan.name], record.origin)
        ]
        last = record.read() or record.read_recordings([recording]) or Wiring()
        self.engine = Engine(rig, self, recording)
        old = [level for level in last.unsafe if level not in self._levels]
        self._old = OldWiring(old, self.engine, record, claims)
        self._retries: asyncio.Task[None] | None = None

    async def start(self) -> None:
        try:
            self._record.begin(self._levels, list(self._old.left))
        except OSError as error:
            message = (
                f"the wiring cannot be recorded, so after a kill an edit may leave an output on: {error}"
            )
            self.engine.announce(RIG, "wiring", message)
        await super().start()
        self._retries = asyncio.create_task(self._old.keep_trying(self.links), name="old wiring")

    async def stop(self) -> list[str]:
        if self._retries:
            self._retries.cancel()
        problems = await super().stop()
        if self._retries:
            await asyncio.wait([self._retries])
        if self._old.left:
            await self._old.attempt()
        safe = [level for level in self._levels if level.device not in self.unsafe]
        self._record.made_safe([*safe, *self._old.settled])
        return problems + [warning(level, str(reason)) for level, reason in self._old.left.items()]
