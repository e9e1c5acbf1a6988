"""`Source`: one interface for an analysis to read a recording or another logger's table.

with open_source(path, options) as source:
    do = source.trace(DO, do_option)
print_notes(source.notes)
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, Generic, Self

import numpy as np
from numpy.typing import NDArray

from labctl.base.errors import InputError, error_prefix
from labctl.base.signals import Event, Signal
from labctl.base.units import conversion
from labctl.recording.chunks import join
from labctl.recording.reader import FIRST_MS, LAST_MS, Recording, is_sqlite
from labctl.tables.choose import C, Wanted, candidates, choose, is_generic_name, named
from labctl.tables.column import Column
from labctl.tables.dates import Floats
from labctl.tables.options import TableOptions
from labctl.tables.quantities import numbers, switches
from labctl.tables.table import about
from labctl.tables.timeline import read_log


@dataclass(frozen=True)
class Trace:
    """The values of one column or signal."""

    name: str
    unit: str
    time_s: Floats
    """Seconds since the first row or scan, in order."""
    values: Floats
    """NaN where missing. A switch is 0 or 1, and a state is an index into `choices`."""
    choices: tuple[str, ...] = ()

    def at(self, time_s: Floats) -> Floats:
        """The latest value at each of these times. Signals of a recording have times of their own."""
        if time_s is self.time_s:
            return self.values
        return np.append(np.nan, self.values)[np.searchsorted(self.time_s, time_s, side="right")]


class _Source(ABC, Generic[C]):
    """In each method, `choice` is what the user gave for `wanted.option`: a name, a number, or None."""

    recording: Recording | None = None

    def __init__(self, path: Path, channels: Sequence[C], notes: list[str]) -> None:
        self.path = path
        self.notes = notes
        """What has been assumed so far. Commands print these."""
        self._channels = channels
        self.period_ms = (FIRST_MS, LAST_MS)

    @property
    def is_simulated(self) -> bool:
        return bool(self.recording and any(each.mode == "simulated" for each in self.recording.sessions))

    def provenance(self) -> list[str]:
        """The warning that a simulated run's figures need."""
        return ["This is a simulated run: its figures were not measured."] if self.is_simulated else []

    def missing(self, start_s: float, end_s: float) -> list[str]:
        """A warning for each part of a series that the period lacks."""
        return self.recording.warnings(*self.between(start_s, end_s).period_ms) if self.recording else []

    def between(self, start_s: float, end_s: float) -> Self:
        """A copy that reads only the events and samples of a period, however long the recording is.

        Traces still need cutting: each begins with the sample before the period, which `Trace.at` needs,
        and a table stays whole since it is in memory already. The notes are shared.
        """
        start_ms, end_ms = (round(min(max(1000 * s, FIRST_MS), LAST_MS)) for s in (start_s, end_s))
        part = copy.copy(self)
        part.period_ms = (start_ms, end_ms)
        return part

    def trace(self, wanted: Wanted, choice: str | None = None) -> Trace:
        """Read a column or signal as numbers in the wanted unit."""
        with about(self.path):
            return self._numbers(self._pick(wanted, choice), wanted)

    def switch(self, wanted: Wanted, choice: str | None = None) -> Trace:
        with about(self.path):
            return self._switch(self._pick(wanted, choice), wanted.option)

    def state(self, wanted: Wanted, choice: str | None = None) -> Trace:
        """Read a column or signal of words, such as the phases of a cycle."""
        with about(self.path):
            return self._state(self._pick(wanted, choice))

    def candidates(self, wanted: Wanted) -> list[str]:
        """The names that fit best. With exactly one, no `choice` is needed."""
        return [channel.heading for channel in candidates(self._channels, wanted)]

    def events(self, *kinds: str) -> list[Event]:
        """The events of these kinds, or of all. A table has none."""
        return list(self.recording.events(*self.period_ms, kinds)) if self.recording else []

    def _pick(self, wanted: Wanted, choice: str | None) -> C:
        if choice is not None:
            return named(self._channels, choice, wanted.option, wanted)
        channel = choose(self._channels, wanted)
        if len(self._channels) > 1 or is_generic_name(channel.name):
            self.notes.append(
                f"The {wanted.what} is taken from '{channel.heading}' ({wanted.option} changes that)."
            )
        return channel

    @abstractmethod
    def _numbers(self, channel: C, wanted: Wanted) -> Trace: ...
    @abstractmethod
    def _switch(self, channel: C, option: str) -> Trace: ...
    @abstractmethod
    def _state(self, channel: C) -> Trace: ...


Source = _Source[Any]


class _TableSource(_Source[Column]):
    def __init__(self, path: Path, options: TableOptions) -> None:
        self._options = options
        self._table, self._timeline = read_log(path, options)
        readings = [column for column in self._table.columns if column not in self._timeline.columns]
        super().__init__(path, readings, self._table.notes)

    def _trace(self, column: Column, unit: str, values: NDArray[Any], choices: tuple[str, ...] = ()) -> Trace:
        return Trace(column.name, unit, self._timeline.time_s, values[self._timeline.rows], choices)

    def _numbers(self, channel: Column, wanted: Wanted) -> Trace:
        return self._trace(
            channel, wanted.unit or channel.unit, numbers(self._table, channel, wanted, self._options)
        )

    def _switch(self, channel: Column, option: str) -> Trace:
        return self._trace(channel, "", switches(self._table, channel, option))

    def _state(self, channel: Column) -> Trace:
        return self._trace(channel, "", *channel.states())


@dataclass(frozen=True)
class _SignalChannel:
    """A signal of a recording, with the attributes that `tables.choose` looks at."""

    number: int
    heading: str
    name: str
    unit: str
    signal: Signal
    recording: Recording
    group: str = ""
    flat: bool = False

    @cached_property
    def empty(self) -> bool:
        return not len(self.recording.last_sample(self.name))


class _RecordingSource(_Source[_SignalChannel]):
    def __init__(self, recording: Recording) -> None:
        signals = enumerate(recording.signals.values(), 1)
        channels = [
            _SignalChannel(n, s.name, s.name, s.unit, s, recording) for n, s in signals if not _is_echo(s)
        ]
        super().__init__(recording.path, channels, [])
        self.recording = recording

    def _trace(self, channel: _SignalChannel, unit: str = "", gain: float = 1, offset: float = 0) -> Trace:
        start_ms, end_ms = self.period_ms
        before = channel.recording.last_sample(channel.name, start_ms - 1)
        series = join([before, *channel.recording.parts(channel.name, start_ms, end_ms)])
        return Trace(channel.name, unit, series.time_s, series.values * gain + offset, channel.signal.choices)

    def _numbers(self, channel: _SignalChannel, wanted: Wanted) -> Trace:
        if channel.signal.type == "state" or (wanted.unit and channel.signal.type == "switch"):
            raise InputError(f"{channel.name} ({wanted.option}) is a {channel.signal.type}, not a number")
        unit = wanted.unit or channel.unit
        if unit and not channel.unit:  # imported from a log that named none
            self.notes.append(f"{channel.name} has no unit, and is taken to be in {unit}.")
        with error_prefix(f"{channel.name} ({wanted.option})"):
            return self._trace(channel, unit, *conversion(channel.unit or unit, unit))

    def _switch(self, channel: _SignalChannel, option: str) -> Trace:
        trace = self._trace(channel)
        if channel.signal.type == "state" or len(np.unique(trace.values[np.abs(trace.values) > 0])) > 1:
            raise InputError(f"{channel.name} ({option}) is not a switch")
        return Trace(trace.name, "", trace.time_s, np.sign(np.abs(trace.values)))

    def _state(self, channel: _SignalChannel) -> Trace:
        if channel.signal.type != "state":
            raise InputError(f"{channel.name} is a {channel.signal.type}, not a state")
        return self._trace(channel)


def _is_echo(signal: Signal) -> bool:
    """What the wire tells of an output is named after it, and must not be taken for it."""
    return signal.apparatus == "rig" and signal.name.endswith(("_follows", "_open_time"))


@contextmanager
def open_source(path: Path, options: TableOptions) -> Iterator[Source]:
    """Open a recording or a table, told apart by what is in the file."""
    if path.is_file() and is_sqlite(path):
        with Recording(path) as recording:
            source = _RecordingSource(recording)
            if options != TableOptions():
                source.notes.append(
                    f"{path} is a recording, so the options for reading a table are not used."
                )
            yield source
    else:
        yield _TableSource(path, options)
