"""The storage promise: every later labctl opens, exports, replays and continues a recording of format 1."""

import shutil
from collections import Counter

import numpy as np
import pytest

from labctl.recording.reader import Recording
from labctl.rig.load import parse_rig
from support import ROOT, labctl
from support.replays import assert_identical, simulate

COUNTS_AND_SUMS = {
    "line.do": (1402, 6383.882),
    "line.ph": (1402, 10676.78),
    "line.aeration": (22, 11),
    "line.base": (19, 2.5),
    "line.do_low": (3, 11),
    "line.our": (7, 145.292),
}


@pytest.fixture
def path(tmp_path):
    return shutil.copy(ROOT / "tests" / "data" / "format-1.db", tmp_path / "old.db")


def test_it_opens_whole(path):
    with Recording(path) as recording:
        assert [(s.start_ms, s.previous_end_ms) for s in recording.sessions] == [
            (0, None),
            (2_100_000, 1_800_000),
        ]
        assert (recording.end_ms, recording.unix_ms(3_100_000)) == (3_100_000, 1_772_376_700_000)
        assert list(recording.query("SELECT count(*) FROM journal")) == [(51,)]
        series = {name: recording.series(name) for name in recording.signals}
        assert len(series) == 27
        for name, expected in COUNTS_AND_SUMS.items():
            assert (len(series[name]), np.nansum(series[name].values)) == pytest.approx(expected, abs=1e-6)
        assert (series["line.our"].time_ms[0], series["line.our"].values[0]) == (65_000, 20.937)
        assert (series["line.do"].quality == 2).sum() == 50
        kinds = Counter(event.kind for event in recording.events())
        assert kinds == {
            "our": 7,
            "alarm": 3,
            "started": 2,
            "fault": 2,
            "our_rejected": 2,
            "note": 1,
            "gap": 1,
        }
        assert next(recording.events(kinds=["note"])).message == "=Schlamm, 20 °C"
        commands = [(each.command.value, each.answer["ok"], each.applied_ms) for each in recording.commands()]
        assert len(commands) == 10 and commands[:2] == [(4, True, 120_000), (99, False, None)]


def test_it_exports(path):
    lines = labctl("export", path, "--signals", "line.do,line.aeration,line.do_high").stdout.splitlines()
    assert len(lines) == 1403
    assert lines[1] == "2026-03-01T14:00:00.000Z,0,3.985,0,5.000"
    assert lines[-1] == "2026-03-01T14:51:40.000Z,3100,5.110,1,4.800"


def test_it_replays_from_its_start_and_from_a_saved_state(path):
    assert "1,402 scans" in assert_identical(path).text
    assert_identical(path, start="21min")


def test_a_run_goes_on_from_it(path):
    with Recording(path) as recording:
        rig = parse_rig(recording.sessions[-1].rig_files)
    simulate(path, 60, rig=rig, at_s=3200)
    with Recording(path) as recording:
        resumed = {
            name: recording.series(f"line.{name}", 3_200_000).values[0] for name in ("do_high", "base_volume")
        }
        assert resumed == {"do_high": 4.8, "base_volume": 2.5}
        assert len(recording.series("line.do", 0, 3_100_000)) == 1402
    assert_identical(path)
