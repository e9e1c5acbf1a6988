"""`labctl import`: writing another logger's table as a recording."""

import datetime as dt
import re
import sqlite3
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from labctl.base.errors import InputError
from labctl.base.files import output_file, refuse_existing
from labctl.base.signals import Event, Quality
from labctl.base.version import VERSION
from labctl.recording.chunks import QUALITIES, Series
from labctl.recording.format import SCANS, ClockMark, Session
from labctl.recording.reader import is_sqlite
from labctl.recording.writer import Writer
from labctl.rig.load import Rig
from labctl.tables.as_signals import Imported, is_remarks, mapped_columns, own_columns
from labctl.tables.column import Column
from labctl.tables.options import TableOptions
from labctl.tables.table import Table, about
from labctl.tables.timeline import Timeline, read_log
from labctl.tables.zones import find_zone

_STALE, _BAD = QUALITIES.index(Quality.STALE), QUALITIES.index(Quality.BAD)
_GAP_STEPS = 3.5
_GAP = -1


@dataclass(frozen=True)
class _Scans:
    time_ms: NDArray[np.int64]
    rows: NDArray[np.intp]
    """The row of the table for each scan, or `_GAP` for one that marks where the log fell silent."""


def import_log(
    path: Path,
    output: Path,
    options: TableOptions,
    rig: Rig | None = None,
    mapping: Mapping[str, str] | None = None,
    start: str | None = None,
) -> list[str]:
    """Write a new recording, and return notes on what was assumed."""
    refuse_existing(output)
    if path.is_file() and is_sqlite(path):
        raise InputError(
            f"{path}: is a recording or another database, not a table. `labctl info` shows a recording."
        )
    with output_file(output) as draft:
        table, timeline = read_log(path, options)
        with about(path):
            start_ms = _start_ms(table, timeline, start, options)
            imported, remarks = _contents(table, timeline, rig, mapping or {}, options)
        scans = _scans(table, timeline, imported)
        session = Session(
            0,
            None,
            "imported",
            VERSION,
            rig.name if rig else re.sub(r"[^a-z0-9_-]+", "_", path.stem.lower()),
            rig.files if rig else {},
            tuple(each.signal for each in imported),
        )
        origin = Event(0, "log", "import", f"Imported from {path.name}", {"notes": table.notes})
        try:
            with closing(Writer(draft)) as writer:
                writer.write([session, ClockMark(0, start_ms), origin, *_events(remarks, timeline)])
                nothing = np.zeros(len(scans.rows))
                writer.write_series(SCANS.name, Series(scans.time_ms, nothing, nothing.astype(np.uint8)))
                for each in imported:
                    writer.write_series(each.signal.name, _series(each, scans))
            # Nothing more will be written, so readers need not leave -wal and -shm files beside it.
            with closing(sqlite3.connect(draft)) as db:
                db.execute("PRAGMA journal_mode = DELETE")
        except sqlite3.Error as error:
            raise InputError(f"{output}: cannot be written: {error}.") from error
        refuse_existing(output)
    return table.notes


def _start_ms(table: Table, timeline: Timeline, start: str | None, options: TableOptions) -> int:
    if start is not None:
        try:
            moment = dt.datetime.fromisoformat(start)
        except ValueError:
            raise InputError(f"--start '{start}' is not a time such as 2026-03-01T14:00") from None
        if not moment.tzinfo:
            moment = moment.replace(tzinfo=find_zone(options.timezone or "+0"))
        return round(moment.timestamp() * 1000)
    if timeline.start_doubt:
        raise InputError(timeline.start_doubt)
    if timeline.start_s is None:
        table.note(
            "The log has no date, so it is stored as starting on 1 January 1970 (--start changes that)."
        )
    table.note(timeline.start_note)
    return round((timeline.start_s or 0) * 1000)


def _contents(
    table: Table, timeline: Timeline, rig: Rig | None, mapping: Mapping[str, str], options: TableOptions
) -> tuple[list[Imported], list[Column]]:
    """The signals, and the columns of remarks."""
    imported = mapped_columns(table, mapping, rig.signals, options) if rig else []
    if rig and not imported:
        raise InputError("no column is named like a signal of the rig: give --map COLUMN=SIGNAL")
    used = [*timeline.columns, *(each.column for each in imported)]
    rest = [column for column in table.columns if column not in used]
    if empty := [column for column in rest if column.empty and not column.is_text]:
        table.note(f"Left out for having no values: {', '.join(column.heading for column in empty)}.")
    remarks = [column for column in rest if is_remarks(column)]
    readings = [column for column in rest if column not in empty + remarks]
    imported += own_columns(table, readings, set(rig.signals if rig else ()), options)
    if not imported:
        raise InputError("has times, but no column of readings")
    return imported, remarks


def _scans(table: Table, timeline: Timeline, imported: Sequence[Imported]) -> _Scans:
    time_ms = np.rint(timeline.time_s * 1000).astype(np.int64)
    # Of rows with the same time the last stands, unless it is empty.
    filled = np.any([~np.isnan(each.values[timeline.rows]) for each in imported], axis=0)
    order = np.lexsort((filled, time_ms))
    last = order[np.append(np.diff(time_ms[order]) > 0, True)]
    if dropped := len(time_ms) - len(last):
        table.note(f"Left out {dropped} rows that have the same time as the next, to the millisecond.")
    time_ms, rows = time_ms[last], timeline.rows[last]
    steps = np.diff(time_ms)
    if len(steps) < 2:
        return _Scans(time_ms, rows)
    # Long steps on both sides are a logger that was set to a slower rate, not a gap.
    around = np.pad(steps, 1, mode="reflect")
    usual = np.maximum(np.minimum(around[:-2], around[2:]), int(np.percentile(steps, 75, method="lower")))
    gaps = np.flatnonzero(steps > _GAP_STEPS * usual)
    if len(gaps):
        table.note(f"Gaps in the log, each marked by a stale sample: {len(gaps)}.")
    return _Scans(np.insert(time_ms, gaps + 1, time_ms[gaps] + usual[gaps]), np.insert(rows, gaps + 1, _GAP))


def _series(imported: Imported, scans: _Scans) -> Series:
    values = np.append(imported.values, np.nan)[scans.rows]
    missing = np.isnan(values)
    quality = np.select([missing, np.isinf(values)], [_STALE, _BAD]).astype(np.uint8)
    if imported.signal.held:
        kept = np.append(True, (values[1:] != values[:-1]) & ~(missing[1:] & missing[:-1]))
    elif missing.mean() > 0.5:  # read less often than the other columns, so an empty cell is no fault
        kept = ~missing | (scans.rows == _GAP)
    else:
        kept = np.full(len(values), True)
    rounded = np.where(quality == 0, np.round(values, imported.signal.decimals), np.nan)
    return Series(scans.time_ms[kept], rounded[kept], quality[kept])


def _events(remarks: Sequence[Column], timeline: Timeline) -> Iterator[Event]:
    for column in remarks:
        texts = column.texts[timeline.rows]
        for row in np.flatnonzero(texts != ""):
            yield Event(float(timeline.time_s[row]), "log", "note", texts[row], {"column": column.heading})
