"""The part of a recording that a report covers, and how the report writes its times."""

from collections.abc import Iterator
from dataclasses import dataclass

from labctl.base.signals import Event, Signal
from labctl.recording.chunks import Series
from labctl.recording.export.period import show_time
from labctl.recording.reader import Recording

_LONGEST_IN_HOURS_MS = 3 * 86_400_000


@dataclass(frozen=True)
class Period:
    recording: Recording
    start_ms: int
    end_ms: int

    @property
    def unit(self) -> tuple[str, int]:
        """The unit of elapsed time, and its length in ms."""
        return ("d", 86_400_000) if self.end_ms - self.start_ms > _LONGEST_IN_HOURS_MS else ("h", 3_600_000)

    def clock(self, time_s: float) -> str:
        """Format a time in UTC, with a no-break space so that a narrow column does not wrap."""
        return show_time(self.recording, round(time_s * 1000)).replace("T", "\N{NO-BREAK SPACE}").rstrip("Z")

    def elapsed(self, time_s: float) -> str:
        """Format an elapsed time in the unit of the plots' time axis."""
        unit, unit_ms = self.unit
        return f"{time_s * 1000 / unit_ms:.2f}\N{NO-BREAK SPACE}{unit}"

    def events(self, *kinds: str) -> Iterator[Event]:
        return self.recording.events(self.start_ms, self.end_ms, kinds)

    def series(self, name: str) -> Series:
        return self.recording.series(name, self.start_ms, self.end_ms)

    def signals(self, apparatus: str) -> dict[str, Signal]:
        """The numeric signals of an apparatus, by their short names."""
        signals = self.recording.signals.values()
        return {s.short_name: s for s in signals if s.apparatus == apparatus and s.type == "number"}
