import numpy as np
import pytest

from labctl.base.signals import Role, Signal
from labctl.recording.chunks import Series
from labctl.recording.format import SCANS, ClockMark, Session
from labctl.recording.reader import Recording
from labctl.recording.writer import Writer
from labctl.remote.web.curves import curve

MINUTE, DAY = 60_000, 86_400_000
DOWN, UP, END = 10 * DAY, 12 * DAY, 20 * DAY
SIGNALS = (Signal("a.tmp", Role.INPUT), Signal("a.aim", Role.SETPOINT, held=True))


def series(times, values):
    values = np.array(values, float)
    return Series(np.array(times), values, np.where(np.isnan(values), 2, 0).astype(np.uint8))


@pytest.fixture(scope="module")
def recording(tmp_path_factory):
    """20 days with one peak, one dip, one bad reading, and two days in which labctl was down."""
    path = tmp_path_factory.mktemp("curves") / "rig.db"
    times = np.concatenate([np.arange(0, DOWN + 1, MINUTE), np.arange(UP, END + 1, MINUTE)])
    tmp = np.full(len(times), 5.0)
    tmp[[1501, 1777, 2000]] = 40, -3, np.nan
    writer = Writer(path)
    sessions = [Session(start, end, "live", "1", "a", {}, SIGNALS) for start, end in ((0, None), (UP, DOWN))]
    writer.write([*sessions, ClockMark(0, 0)])
    writer.write_series(SCANS.name, series(times, np.zeros(len(times))))
    writer.write_series("a.tmp", series(times, tmp))
    writer.write_series("a.aim", series([0, DAY + 60 * MINUTE, UP], [9, 2, 2]))
    writer.close()
    with Recording(path) as recording:
        yield recording


def value_at(line, time_ms):
    return line["value"][np.searchsorted(line["time"], time_ms, side="right") - 1]


@pytest.mark.parametrize(("end_ms", "points"), [(END, 100), (2 * DAY, 400)])
def test_a_thinned_line_keeps_its_peaks(recording, end_ms, points):
    line = curve(recording, "a.tmp", 0, end_ms, points)
    assert line["thinned"] and len(line["time"]) <= 4 * points
    assert {40, -3} < set(line["value"])


def test_a_bad_reading_is_a_gap_also_in_a_thinned_line(recording):
    assert value_at(curve(recording, "a.tmp", 0, 2 * DAY, 400), 2000 * MINUTE) is None


@pytest.mark.parametrize("name", ["a.tmp", "a.aim"])
@pytest.mark.parametrize("points", [50, 2000])
def test_the_time_that_labctl_was_down_is_a_gap(recording, name, points):
    line = curve(recording, name, 8 * DAY, 14 * DAY, points)
    assert [value_at(line, day * DAY) is None for day in (9, 11, 13)] == [False, True, False]


@pytest.mark.parametrize(("start_ms", "end_ms"), [(0, END), (3 * DAY, 3 * DAY + MINUTE)])
def test_a_held_value_stands_between_its_changes(recording, start_ms, end_ms):
    assert value_at(curve(recording, "a.aim", start_ms, end_ms, 100), 3 * DAY) == 2


def test_a_period_after_the_end_is_empty(recording):
    assert curve(recording, "a.aim", END + DAY, END, 100)["time"] == []
