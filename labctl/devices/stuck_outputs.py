"""`StuckOutputs`: telling an output that is stuck from one that its device has merely lost."""

from collections.abc import Mapping

from labctl.devices.bindings import Binding
from labctl.devices.driver import Bad, Level

_REWRITES = 2
RETRY_S = 10.0
_FORGIVEN_AFTER_S = 600.0


class StuckOutputs:
    """Keyed by channel. It uses no I/O and no clock."""

    def __init__(self, bindings: Mapping[str, Binding]) -> None:
        self._bindings = bindings
        self.suspects: dict[str, int] = {}
        """How many readings in a row have differed from what was written."""
        self.stuck: dict[str, Level | Bad] = {}
        """The level at which each is stuck."""
        self._retry_at: dict[str, float] = {}

    def judge(self, agrees: Mapping[str, bool], found: Mapping[str, Level | Bad], now: float) -> list[str]:
        """Take in a reading. Returns the channels that had been lost, and that a rewrite has mended."""
        mended = []
        for channel, agreed in agrees.items():
            level = found[channel]
            if agreed and self.suspects.pop(channel, 0):
                mended.append(channel)
            elif agreed and channel in self.stuck:
                # Being asked for the very level at which it is stuck proves nothing. But an interlock may
                # hold it there for as long as it counts as stuck, so in the end it gets another chance.
                assert not isinstance(level, Bad)
                has_moved = not self._bindings[channel].channel.agrees(level, self.stuck[channel])
                if has_moved or now > self._retry_at[channel] + _FORGIVEN_AFTER_S:
                    del self.stuck[channel]
            elif not agreed and channel not in self.stuck:
                self.suspects[channel] = self.suspects.get(channel, 0) + 1
                if self.suspects[channel] > _REWRITES:
                    del self.suspects[channel]
                    self.stuck[channel], self._retry_at[channel] = level, now + RETRY_S
        return mended

    def take_retries(self, wrong: list[str], now: float) -> list[str]:
        """Those of the `wrong` channels that are stuck, and due to be written again."""
        due = [channel for channel in wrong if channel in self.stuck and self._retry_at[channel] <= now]
        self._retry_at |= dict.fromkeys(due, now + RETRY_S)
        return due
