"""Comparing a replay with its record, an hour of scans at a time.

An OUR is dated at the middle of its fit, and a dose can be confirmed late. So what the record holds for a
moment may be made by a later scan, and waits here until that scan has had its turn.
"""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from labctl.base.frames import Frame
from labctl.base.signals import Event, Quality, Role, Signal
from labctl.engine.engine import EDGE_EVENTS
from labctl.recording.chunks import EMPTY, QUALITIES, Series, by_signal, join, to_series
from labctl.recording.format import to_json
from labctl.recording.reader import Recording
from labctl.replay.stretches import Stretch
from labctl.replay.tally import Difference, Tally

_NOT_FROM_THE_SCAN = EDGE_EVENTS | {"import", "replay"}
_FRAMES_AT_ONCE = 3600
_MOST_EVENTS_WAITING = 10_000
_ABSENT = len(QUALITIES)
_NOTHING = "nothing"

_EventKey = tuple[int, str, str, str]
"""Time, subject, message and data."""


@dataclass
class _Track:
    signal: Signal
    tally: Tally
    recorded: Series = EMPTY
    """For a held signal, the sample in force. For any other, one that may yet be made by a later scan."""
    replayed: Series = EMPTY


class Comparison:
    def __init__(self, recording: Recording) -> None:
        self._recording = recording
        self.signals: dict[str, Signal] = {}
        self.tallies: dict[str, Tally] = defaultdict(Tally)
        self.events: dict[str, Tally] = defaultdict(Tally)
        self.scans = 0
        self._tracks: dict[str, _Track] = {}
        self._frames: list[Frame] = []
        self._unmatched: Counter[_EventKey] = Counter()
        self._next_ms = 0

    @property
    def is_waiting(self) -> bool:
        has_samples = any(len(t.recorded) for t in self._tracks.values() if not t.signal.held)
        return has_samples or bool(self._unmatched)

    @property
    def first(self) -> Difference | None:
        firsts = (tally.first for tally in (*self.tallies.values(), *self.events.values()) if tally.first)
        return min(firsts, key=lambda difference: difference.time_ms, default=None)

    def begin(self, stretch: Stretch, signals: Sequence[Signal]) -> None:
        self.flush()
        # A dose that was under way at a kill gets its sample from the first scan after it.
        doses = {
            name: self._tracks.pop(name).recorded
            for name in [signal.name for signal in signals if signal.role == Role.OUTPUT and not signal.held]
            if name in self._tracks and stretch.entry == "restart"
        }
        if stretch.entry != "saved":  # or else a scan that cannot be replayed may have made them
            self._give_up_samples()
        self._tracks = {signal.name: _Track(signal, self.tallies[signal.name]) for signal in signals}
        self._next_ms = stretch.start_ms
        for name, track in self._tracks.items():
            self.signals[name], track.recorded = track.signal, doses.get(name, EMPTY)
            if track.signal.held and name in self._recording.signals:
                before = self._recording.last_sample(name, stretch.start_ms - 1)
                track.recorded = self._look_up(track.signal, before.time_ms)

    def take(self, frame: Frame) -> None:
        self._frames.append(frame)
        if len(self._frames) >= _FRAMES_AT_ONCE:
            self.flush()

    def flush(self) -> None:
        if not (frames := self._frames):
            return
        period = self._next_ms, frames[-1].time_ms
        columns, scans_ms = by_signal(frames), np.array([frame.time_ms for frame in frames])
        for name, track in self._tracks.items():
            recorded = join([track.recorded, *self._recording.parts(name, *period, track.signal)])
            replayed = to_series(track.signal, *columns[name]) if name in columns else EMPTY
            if track.signal.held:
                replayed = join([track.replayed, replayed])
                track.recorded, track.replayed = recorded[-1:], replayed[-1:]
                _compare_samples(track, _in_force(recorded, scans_ms), _in_force(replayed, scans_ms))
            else:
                self._pair(track, recorded, replayed)
        for event in self._recording.events(*period):
            if event.kind not in _NOT_FROM_THE_SCAN:
                self._unmatched[key := _key(event)] += 1
                self.events[key[1]].recorded.count += 1
        for frame in frames:
            for event in frame.events:
                self._match(_key(event))
        self._give_up_events(keep=_MOST_EVENTS_WAITING)
        self._frames, self._next_ms, self.scans = [], period[1] + 1, self.scans + len(frames)

    def take_late(self, frame: Frame) -> None:
        """Take a scan after the period, but only what it dates within the period."""
        for name, dated_ms in frame.dated_ms.items():
            if dated_ms < self._next_ms and (track := self._tracks.get(name)) and not track.signal.held:
                self._pair(track, track.recorded, to_series(track.signal, [dated_ms], [frame.samples[name]]))
        for key in map(_key, frame.events):
            if key[0] < self._next_ms:
                self._match(key)

    def close(self) -> None:
        """Finish, counting as a difference whatever was recorded and is still unmatched."""
        self.flush()
        self._give_up_samples()
        self._give_up_events(keep=0)

    def _pair(self, track: _Track, recorded: Series, replayed: Series) -> None:
        if not np.array_equal(recorded.time_ms, replayed.time_ms):
            earlier_ms = np.setdiff1d(replayed.time_ms[replayed.time_ms < self._next_ms], recorded.time_ms)
            recorded = join([self._look_up(track.signal, earlier_ms), recorded])
        track.recorded = EMPTY
        is_ahead = len(recorded) and not (len(replayed) and replayed.time_ms[-1] >= recorded.time_ms[-1])
        if is_ahead and track.signal.role in (Role.DERIVED, Role.OUTPUT):
            recorded, track.recorded = recorded[:-1], recorded[-1:]
        _compare_samples(track, recorded, replayed)

    def _look_up(self, signal: Signal, times_ms: NDArray[np.int64]) -> Series:
        return join(
            part for t in times_ms.tolist() for part in self._recording.parts(signal.name, t, t, signal)
        )

    def _match(self, key: _EventKey) -> None:
        time_ms, subject, message, _ = key
        tally = self.events[subject]
        tally.replayed.count += 1
        if key in self._unmatched:
            self._unmatched[key] -= 1
            if not self._unmatched[key]:
                del self._unmatched[key]
        elif time_ms < self._next_ms and key in map(_key, self._recording.events(time_ms, time_ms)):
            tally.recorded.count += 1
        else:
            recorded = map(_key, self._recording.events(time_ms, time_ms))
            others = (other[2] for other in recorded if other[1] == subject)
            tally.differs(1, Difference(time_ms, subject, next(others, _NOTHING), message))

    def _give_up_samples(self) -> None:
        for track in self._tracks.values():
            if not track.signal.held:
                _compare_samples(track, track.recorded, EMPTY)
                track.recorded = EMPTY

    def _give_up_events(self, keep: int) -> None:
        for key in list(self._unmatched)[: max(len(self._unmatched) - keep, 0)]:
            time_ms, subject, message, _ = key
            self.events[subject].differs(
                self._unmatched.pop(key), Difference(time_ms, subject, message, _NOTHING)
            )


def _key(event: Event) -> _EventKey:
    subject = f"{event.apparatus} {event.kind}"
    if event.kind == "alarm":
        subject = f"alarm {event.data['name']} {event.data['state']}"
    if event.kind == "gap":  # whose other data are what the replay goes by
        return round(event.time_s * 1000), subject, "a gap", to_json(event.data["resumed"])
    return round(event.time_s * 1000), subject, event.message, to_json(event.data)


def _at(series: Series, times_ms: NDArray[np.int64], index: NDArray[np.intp]) -> Series:
    """The samples at `index`, where -1 stands for none."""
    quality = np.append(series.quality, np.uint8(_ABSENT))
    return Series(times_ms, np.append(series.values, np.nan)[index], quality[index])


def _in_force(series: Series, times_ms: NDArray[np.int64]) -> Series:
    return _at(series, times_ms, np.searchsorted(series.time_ms, times_ms, side="right") - 1)


def _exactly_at(series: Series, times_ms: NDArray[np.int64]) -> Series:
    index = np.full(len(times_ms), -1)
    index[np.searchsorted(times_ms, series.time_ms)] = np.arange(len(series))
    return _at(series, times_ms, index)


def _compare_samples(track: _Track, recorded: Series, replayed: Series) -> None:
    signal, tally = track.signal, track.tally
    tally.recorded.add(signal, recorded.values)
    tally.replayed.add(signal, replayed.values)
    if not np.array_equal(recorded.time_ms, replayed.time_ms):
        times_ms = np.union1d(recorded.time_ms, replayed.time_ms)
        recorded, replayed = _exactly_at(recorded, times_ms), _exactly_at(replayed, times_ms)
    is_good = recorded.quality == 0
    differs = (recorded.quality != replayed.quality) | (is_good & (recorded.values != replayed.values))
    if count := int(differs.sum()):
        at = int(differs.argmax())
        shown = _show(signal, recorded[at : at + 1]), _show(signal, replayed[at : at + 1])
        tally.differs(count, Difference(int(recorded.time_ms[at]), signal.name, *shown))


def _show(signal: Signal, sample: Series) -> str:
    if sample.quality[0] == _ABSENT:
        return _NOTHING
    reading = sample.readings(signal)[0]
    return reading.value if isinstance(reading, Quality) else signal.show(reading)
