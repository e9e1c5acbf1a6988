"""`OldWiring`: making safe the channels that an earlier run left on, and that have left the rig file."""

import asyncio
import contextlib
from collections.abc import Sequence

from labctl.base.errors import RefusedError
from labctl.base.frames import Command
from labctl.control.commands import nothing_more
from labctl.control.program import RIG
from labctl.control.setting import Prepared
from labctl.devices.claims import Claims
from labctl.devices.link import Links
from labctl.devices.safe_levels import SafeLevel, make_old_safe
from labctl.engine.engine import Engine
from labctl.rig.last_wiring import LastWiring
from labctl.rig.watch import OLD_WIRING_OK

DISMISS = f"{RIG}.dismiss_old_wiring"
CURE = f"Make it safe by hand, and then give the running rig the command {DISMISS}."
RETRY_S = 30.0


class OldWiring:
    def __init__(
        self, levels: Sequence[SafeLevel], engine: Engine, record: LastWiring, claims: Claims
    ) -> None:
        self._engine, self._record, self._claims = engine, record, claims
        self._all = list(levels)
        self.left: dict[SafeLevel, str | None] = dict.fromkeys(levels)
        """Why each is not safe. None until it has been tried."""
        self._dismissed = asyncio.Event()
        if levels:
            description = "Say that the channels which left the rig file have been made safe by hand."
            engine.dispatcher.add_action(DISMISS, description, self._prepare_dismissal)
        else:
            engine.supply(OLD_WIRING_OK, True)

    @property
    def settled(self) -> list[SafeLevel]:
        return [level for level in self._all if level not in self.left]

    async def keep_trying(self, links: Links) -> None:
        while self.left:
            await self.attempt(links)
            if self.left:
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(RETRY_S):
                        await self._dismissed.wait()
                if not self.left:
                    await asyncio.to_thread(self._record.made_safe, self.settled)

    async def attempt(self, links: Links | None = None) -> None:
        engine, tried = self._engine, list(self.left)
        with contextlib.ExitStack() as held:
            origin, present = self._record.origin, engine.rig.devices
            outcome = await make_old_safe(tried, origin, present, self._claims, held, links)
        for level in [each for each in tried if each in self.left]:
            if level in outcome.failed:
                if self.left[level] is None:
                    self._announce(level, f"{warning(level, outcome.failed[level])} {CURE}", safe=False)
                self.left[level] = outcome.failed[level]
                continue
            del self.left[level]
            if level not in outcome.taken_over:
                self._announce(level, f"{level} has left the rig file, and was made safe", safe=True)
        engine.supply(OLD_WIRING_OK, not self.left)
        await asyncio.to_thread(self._record.made_safe, self.settled)

    def _prepare_dismissal(self, command: Command) -> Prepared:
        nothing_more(command)
        if not (named := [level for level, reason in self.left.items() if reason]):
            raise RefusedError("no channel that left the rig file is in doubt")

        def effect() -> None:
            for level in named:
                del self.left[level]
                self._announce(level, f"{level} was made safe by hand, says an operator", safe=True)
            self._engine.supply(OLD_WIRING_OK, True)
            self._dismissed.set()

        return Prepared(effect)

    def _announce(self, level: SafeLevel, message: str, *, safe: bool) -> None:
        where = {"signal": level.signal, "device": level.device, "channel": level.channel}
        self._engine.announce(RIG, "wiring", message, **where, safe=safe)


def warning(level: SafeLevel, reason: str) -> str:
    return f"{level} has left the rig file, and may still be on: {reason}"
