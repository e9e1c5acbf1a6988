"""Recordings as pandas frames."""

import warnings
from collections.abc import Iterable
from os import PathLike
from pathlib import Path

import numpy as np
import pandas as pd

from labctl.recording.export.period import parse_period
from labctl.recording.export.rows import Rows, event_rows, parse_interval_ms, sample_rows, select_signals
from labctl.recording.reader import Recording


class RecordingFrames:
    """Each call reads the file afresh and closes it, so a notebook never holds up a running daemon.

    `start` and `end` are ISO times or durations, as for `labctl export`.
    """

    def __init__(self, path: Path) -> None:
        self._path = path
        Recording(path).close()

    def __repr__(self) -> str:
        return f"open_recording({str(self._path)!r})"

    def __enter__(self) -> "RecordingFrames":
        return self

    def __exit__(self, *_: object) -> None:
        """Nothing is held open."""

    @property
    def units(self) -> dict[str, str]:
        """The unit of every signal, by name."""
        with Recording(self._path) as recording:
            return {name: signal.unit for name, signal in recording.signals.items()}

    def frame(
        self,
        signals: str | Iterable[str] = (),
        *,
        start: str | None = None,
        end: str | None = None,
        every: str | None = None,
    ) -> pd.DataFrame:
        """The rows of `labctl export`, indexed by UTC time. `attrs["units"]` has the unit of each column."""
        with Recording(self._path) as recording:
            chosen = select_signals(recording, signals.split(",") if isinstance(signals, str) else signals)
            every_ms = None if every is None else parse_interval_ms(every)
            period_ms = parse_period(recording, start, end)
            return _warned(_frame(sample_rows(recording, chosen, period_ms, every_ms)), recording, period_ms)

    def events(self, *, start: str | None = None, end: str | None = None) -> pd.DataFrame:
        with Recording(self._path) as recording:
            period_ms = parse_period(recording, start, end)
            return _warned(_frame(event_rows(recording, period_ms)), recording, period_ms)


def open_recording(path: str | PathLike[str]) -> RecordingFrames:
    return RecordingFrames(Path(path).expanduser().absolute())


def _warned(frame: pd.DataFrame, recording: Recording, period_ms: tuple[int, int]) -> pd.DataFrame:
    for warning in recording.warnings(*period_ms):
        warnings.warn(warning, stacklevel=3)
    return frame


def _frame(rows: Rows) -> pd.DataFrame:
    empty = [np.empty(0, np.int64), np.empty(0)]
    empty += [np.empty(0, object if field.decimals is None else float) for field in rows.fields]
    batches = ([batch.unix_ms, batch.time_ms / 1000, *batch.columns] for batch in rows.batches)
    unix_ms, *columns = map(np.concatenate, zip(empty, *batches, strict=True))
    units = {"elapsed_s": "s"} | {field.name: field.unit for field in rows.fields}
    index = pd.DatetimeIndex(unix_ms.astype("datetime64[ms]"), tz="UTC", name="time")
    frame = pd.DataFrame(dict(zip(units, columns, strict=True)), index=index)
    frame.attrs["units"] = units
    return frame
