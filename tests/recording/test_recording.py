import dataclasses
import sqlite3
import zlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from labctl.base.errors import InputError, RefusedError
from labctl.base.frames import Frame
from labctl.base.signals import Quality
from labctl.recording.chunks import pack, to_series, unpack
from labctl.recording.files import back_up, claimed
from labctl.recording.format import DamagedError
from labctl.recording.overview import overview
from labctl.recording.reader import Recording
from labctl.recording.writer import Writer
from support import ROOT
from support.disks import PHASE, TMP, frames, session


@pytest.fixture
def writer(tmp_path):
    writer = Writer(tmp_path / "a.db")
    writer.write(session())
    yield writer
    writer.close()


@given(
    st.integers(0, 6),
    st.lists(st.floats(-1e9, 1e9) | st.sampled_from([Quality.BAD, Quality.STALE]), min_size=1),
)
def test_a_chunk_gives_back_exactly_what_the_scan_saw(decimals, raw):
    signal = dataclasses.replace(TMP, decimals=decimals)
    readings = [x if isinstance(x, Quality) else signal.rounded(x) for x in raw]
    times = [3**index % 10**12 for index in range(len(raw))]
    back = unpack(pack(to_series(signal, times, readings), decimals), signal)
    assert (back.time_ms.tolist(), back.readings(signal)) == (times, readings)


@given(st.binary(max_size=200), st.booleans())
def test_a_damaged_chunk_is_called_so(data, compressed):
    try:
        series = unpack(zlib.compress(data) if compressed else data, TMP)
    except DamagedError:
        return
    assert len(series) * 17 == len(data)


def test_a_chunk_with_a_state_that_its_signal_lacks_is_damaged():
    phase = dataclasses.replace(TMP, type="state", choices=("filter", "relax"), decimals=0)
    for index in (-1.0, 2.0):
        with pytest.raises(DamagedError, match="no such state"):
            unpack(pack(to_series(TMP, [0], [index]), 0), phase)


def test_a_chunk_can_be_read_with_the_code_in_the_manual(writer, tmp_path):
    writer.write(Frame(t, {"a.tmp": x}) for t, x in ((1000, 4.21), (2000, -0.5), (3000, Quality.BAD)))
    writer.seal()
    page, names = (ROOT / "docs" / "recording-format.md").read_text("utf-8"), {}
    exec(page.split("```python")[1].split("```")[0], names)
    assert list(names["samples"](tmp_path / "a.db", "a.tmp")) == [(1000, 4.21), (2000, -0.5), (3000, None)]


def test_it_reads_whole_while_written_and_does_not_move(writer, tmp_path):
    writer.write(frames(range(700)))
    with Recording(tmp_path / "a.db") as recording:
        writer.write(frames(range(700, 1300)))
        assert recording.end_ms == 699_000
        assert recording.series("a.tmp").values.tolist() == [t % 100 / 100 for t in range(700)]
        assert recording.series("a.tmp", 599_000, 600_000).time_ms.tolist() == [599_000, 600_000]


def test_a_write_that_fails_changes_nothing(writer, tmp_path):
    writer.write(frames(range(599)))
    with pytest.raises(KeyError):
        writer.write([*frames([599]), Frame(599_500, {"a.unknown": 1.0}), *frames([600])])
    writer.write(frames([599, 600]))
    with Recording(tmp_path / "a.db") as recording:
        assert recording.series("a.tmp").time_s.tolist() == list(range(601))


def test_a_changed_rig_does_not_change_what_was_measured(writer, tmp_path):
    writer.write([Frame(0, {"a.tmp": 1.5, "a.phase": "off"})])
    changed = dataclasses.replace(TMP, unit="mbar"), dataclasses.replace(PHASE, choices=("new", "on"))
    writer.write([*session(5000, changed), Frame(5000, {"a.tmp": 20.0, "a.phase": "on"})])
    with Recording(tmp_path / "a.db") as recording:
        assert recording.series("a.tmp").values.tolist() == pytest.approx([15, 20])
        assert recording.series("a.phase").readings(recording.signals["a.phase"]) == ["off", "on"]


@pytest.mark.parametrize("points", [3, 500])
def test_an_overview_keeps_peaks_and_gaps(writer, tmp_path, points):
    spike = Frame(100_500, {"a.tmp": 99.0})
    writer.write([*frames(range(101)), spike, *frames(range(101, 1200)), *frames(range(2500, 3500))])
    with Recording(tmp_path / "a.db") as recording:
        seen = overview(recording, "a.tmp", 0, 3_599_999, points)
    assert (np.nanmax(seen.maximum), np.nanmin(seen.minimum)) == (99, 0)
    assert np.isnan(seen.maximum[points // 2]) and np.isfinite(seen.maximum[-points // 10])


def test_a_backup_of_a_live_recording_is_whole(writer, tmp_path):
    writer.write(frames(range(700)))
    back_up(tmp_path / "a.db", tmp_path / "b.db")
    with Recording(tmp_path / "b.db") as copy:
        assert len(copy.series("a.tmp")) == 700
    assert [file.name for file in tmp_path.glob("b.*")] == ["b.db"]
    with pytest.raises(InputError, match="overwrites nothing"):
        back_up(tmp_path / "a.db", tmp_path / "b.db")


def test_a_newer_format_is_refused(writer, tmp_path):
    with sqlite3.connect(tmp_path / "a.db") as db:
        db.execute("PRAGMA user_version = 3")
    for opening in (Recording, Writer):
        with pytest.raises(InputError, match="Upgrade labctl"):
            opening(tmp_path / "a.db")


def test_only_one_may_claim_a_recording(tmp_path):
    with (
        claimed(tmp_path / "a.db"),
        pytest.raises(RefusedError, match="another labctl"),
        claimed(tmp_path / "a.db"),
    ):
        pass
    assert not list(tmp_path.iterdir())
