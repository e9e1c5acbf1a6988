"""Running a replay: choosing its player, pacing it, and summarising it."""

import asyncio
import contextlib
import math
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

from labctl.base.errors import InputError
from labctl.base.frames import Command
from labctl.recording.export.period import parse_period, show_time
from labctl.recording.reader import Recording
from labctl.replay.closed_loop import ClosedLoop
from labctl.replay.compare import Comparison
from labctl.replay.imported import ImportedLog
from labctl.replay.output import ReplayRecorder, open_output
from labctl.replay.player import Player
from labctl.replay.stretches import Stretch
from labctl.replay.summary import Summary, summarise_exact, summarise_imported, summarise_simulated
from labctl.rig.load import Rig

if TYPE_CHECKING:
    from labctl.replay.broadcast import Broadcast

_LONGEST_BURST_S = 0.02
_RUN_ON_MS = 86_400_000
_RUN_ON_IF_DIFFERENT_MS = 3_600_000


@dataclass(frozen=True)
class Replay:
    recording: Path
    rig: Rig | None = None
    settings: Sequence[Command] = ()
    start: str | None = None
    end: str | None = None
    simulated: bool = False
    seed: int = 0
    tolerance: float = 0.05
    speed: float = math.inf
    output: Path | None = None
    broker: str | None = None
    progress: Callable[[float, str], None] = lambda _share, _time: None
    """Told the share that is done, and the time in the recording."""
    stop: asyncio.Event = field(default_factory=asyncio.Event)


async def run_replay(replay: Replay) -> Summary:
    async with contextlib.AsyncExitStack() as resources:
        recording = resources.enter_context(_opened(replay))
        player = _player(recording, replay)
        run = _ReplayLoop(replay, player)
        if replay.output:
            run.output = resources.enter_context(open_output(replay.output, player))
        if replay.broker and replay.broker != "off":
            from labctl.replay.broadcast import open_broadcast

            run.broadcast = await resources.enter_async_context(
                open_broadcast(replay.broker, player, replay.rig)
            )
        await run.play()
        if replay.simulated:
            return summarise_simulated(player, run.comparison, run.played_ms, replay.tolerance)
        summarise = summarise_imported if isinstance(player, ImportedLog) else summarise_exact
        return summarise(player, run.comparison, run.played_ms)


@contextlib.contextmanager
def _opened(replay: Replay) -> Iterator[Recording]:
    """Open the recording. A slow replay of a running rig reads a copy, so that the WAL can shrink."""
    with Recording(replay.recording) as recording:
        if replay.speed == math.inf or not Path(f"{replay.recording.resolve()}.lock").exists():
            yield recording
            return
        folder = tempfile.TemporaryDirectory(prefix="labctl-replay-")
        recording.copy_to(copy := Path(folder.name, replay.recording.name))
    with folder, Recording(copy) as recording:
        yield recording


def _player(recording: Recording, replay: Replay) -> Player:
    if not recording.sessions or recording.end_ms is None:
        raise InputError(f"{recording.path}: holds no scan yet, so there is nothing to replay.")
    if any(event.data["source_mode"] == "imported" for event in recording.events(kinds=["replay"])):
        raise InputError(f"{recording.path}: is itself the replay of an imported log. Replay that import.")
    if replay.simulated:
        return ClosedLoop(recording, replay.rig, replay.settings, replay.seed)
    kind = ImportedLog if recording.sessions[0].mode == "imported" else Player
    return kind(recording, replay.rig, replay.settings)


class _ReplayLoop:
    def __init__(self, replay: Replay, player: Player) -> None:
        self._replay, self._player = replay, player
        self._start_ms, self._end_ms = parse_period(player.recording, replay.start, replay.end)
        self.comparison = Comparison(player.recording)
        self.output: ReplayRecorder | None = None
        self.broadcast: Broadcast | None = None
        self.played_ms: list[int] = []
        """The times of the first and the last scan."""

    async def play(self) -> None:
        player, last = self._player, None
        for stretch in player.stretches():
            if stretch.start_ms > self._end_ms or self._replay.stop.is_set():
                break
            if stretch.end_ms < self._start_ms:
                continue
            if stretch.entry == "saved" and stretch.start_ms > self._start_ms:
                player.note(
                    f"Not all scans before {show_time(player.recording, stretch.start_ms)} are in the "
                    "recording. The replay goes on from the state that was saved then."
                )
            await self._play(last := stretch.from_on(self._start_ms))
        if not (last and self.played_ms):
            raise InputError(f"{player.recording.path}: has no scan to replay in that period.")
        self.comparison.flush()
        if type(player) is Player:
            self._play_past_end(last)
        self.comparison.close()
        for warning in player.recording.warnings(self._start_ms, self._end_ms):
            player.note(warning)

    async def _play(self, stretch: Stretch) -> None:
        player, replay, comparison = self._player, self._replay, self.comparison
        player.begin(stretch)
        comparison.begin(stretch, player.compared())
        if self.output:
            self.output.begin(stretch)
        if self.broadcast:
            await self.broadcast.begin(stretch.start_ms)
        takers = [each.take for each in (comparison, self.output, self.broadcast) if each]
        began_s = paused_s = time.monotonic()
        for time_ms, samples in player.scans(stretch.start_ms, min(stretch.end_ms, self._end_ms)):
            due_s, now_s = began_s + (time_ms - stretch.start_ms) / 1000 / replay.speed, time.monotonic()
            if now_s < due_s or now_s - paused_s > _LONGEST_BURST_S:
                await self._pause(time_ms, due_s - now_s)
                paused_s = time.monotonic()
                if replay.stop.is_set() and self.played_ms:
                    return
            frame = player.step(time_ms, samples)
            for take in takers:
                take(frame)
            player.given.clear()
            self.played_ms[1:] = [time_ms] if self.played_ms else [time_ms, time_ms]

    async def _pause(self, time_ms: int, wait_s: float) -> None:
        share = (time_ms - self._start_ms) / max(self._end_ms - self._start_ms, 1)
        self._replay.progress(share, show_time(self._player.recording, time_ms))
        if self.broadcast:
            await self.broadcast.catch_up()
        with contextlib.suppress(TimeoutError):
            # The broker's client needs several turns of the loop for each message.
            async with asyncio.timeout(max(wait_s, 0.005 if self.broadcast else 0)):
                await self._replay.stop.wait()

    def _play_past_end(self, stretch: Stretch) -> None:
        """Go past the end of the period, for as long as a later scan may still make something dated in it."""
        player, comparison, last_ms = self._player, self.comparison, self.played_ms[1]
        limit_ms = last_ms + (_RUN_ON_IF_DIFFERENT_MS if comparison.first else _RUN_ON_MS)
        for time_ms, samples in player.scans(
            max(last_ms + 1, stretch.start_ms), min(stretch.end_ms, limit_ms)
        ):
            if not comparison.is_waiting:
                return
            comparison.take_late(player.step(time_ms, samples))
