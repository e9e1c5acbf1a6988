import csv
import io
import json
import subprocess
import sys
from contextlib import closing

import numpy as np
import openpyxl
import pandas as pd
import pytest

from labctl.base.errors import InputError
from labctl.base.frames import Command, Frame
from labctl.base.signals import Event, Quality, Role, Signal
from labctl.recording.export import formats, rows
from labctl.recording.export.dataframes import open_recording
from labctl.recording.export.period import parse_period
from labctl.recording.format import ClockMark, CommandRecord, Session
from labctl.recording.reader import Recording
from labctl.recording.writer import Writer
from labctl.results.source import open_source
from labctl.tables.choose import AERATION, DO, OUR, TEMPERATURE, Wanted
from labctl.tables.options import TableOptions
from support import labctl

SIGNALS = (
    Signal("tank.do", Role.INPUT, unit="mg/L", decimals=2),
    Signal("tank.temperature", Role.INPUT, unit="°C", decimals=1),
    Signal("tank.our", Role.DERIVED, unit="mg/L/h", decimals=1),
    Signal("tank.aeration", Role.OUTPUT, "switch", held=True),
    Signal("tank.phase", Role.DERIVED, "state", choices=("fill", "react"), held=True),
    Signal("tank.do_low", Role.SETPOINT, unit="mg/L", decimals=1, held=True),
)
NOTE = '=HYPERLINK("x"), then\nmore'
SCANS = 1500


@pytest.fixture(scope="module")
def recording(tmp_path_factory):
    """25 minutes, of which the last five are still in the journal of an open writer."""
    frames = [Frame(s * 1000, {"tank.do": s / 100, "tank.temperature": 20.5}) for s in range(SCANS)]
    frames[0].samples |= {"tank.aeration": True, "tank.phase": "fill", "tank.do_low": 3.0}
    frames[2].samples |= {"tank.do": Quality.BAD, "tank.aeration": False}
    frames[700].samples |= {"tank.phase": "react", "tank.our": 31.5}
    frames[700].dated_ms["tank.our"] = 650_500
    frames[1300].samples["tank.do_low"] = 2.5
    frames[90].events.append(Event(90, "tank", "note", NOTE, {"by": "night shift"}))
    path = tmp_path_factory.mktemp("export") / "run.db"
    with closing(Writer(path)) as writer:
        writer.write(
            [Session(0, None, "live", "1", "bench", {}, SIGNALS), ClockMark(0, 1_710_496_800_000), *frames]
        )
        refused = {"ok": False, "error": "too high"}
        writer.write([CommandRecord(1, 1_499_400, "mqtt", Command("set", "tank.do_low", 99), refused)])
        yield path


def test_csv_is_as_documented(recording):
    lines = labctl("export", recording).stdout.splitlines()
    assert lines[0] == (
        "time,elapsed_s,tank.do [mg/L],tank.temperature [°C],tank.our [mg/L/h],"
        "tank.aeration,tank.phase,tank.do_low [mg/L]"
    )
    assert lines[2:4] == [
        "2024-03-15T10:00:01.000Z,1,0.01,20.5,,1,fill,3.0",
        "2024-03-15T10:00:02.000Z,2,,20.5,,0,fill,3.0",
    ]
    assert lines[652] == "2024-03-15T10:10:50.500Z,650.5,,,31.5,0,fill,3.0"
    assert lines[SCANS + 1 :] == ["2024-03-15T10:24:59.000Z,1499,14.99,20.5,,0,react,2.5"]


def test_a_period_starts_with_the_values_in_force(recording):
    options = "--signals", "tank.do,*phase", "--from", "2024-03-15T11:20+01:00", "--to", "-298s"
    assert labctl("export", recording, *options, "--decimal-comma").stdout.splitlines() == [
        "time;elapsed_s;tank.do [mg/L];tank.phase",
        "2024-03-15T10:20:00.000Z;1200;12,00;react",
        "2024-03-15T10:20:01.000Z;1201;12,01;react",
    ]


@pytest.mark.parametrize(
    ("start", "end", "message"),
    [
        ("tuesday", None, "neither"),
        ("5 kg", None, "neither"),
        ("2h", None, "It runs from"),
        ("9", "8", "later"),
    ],
)
def test_bad_periods(recording, start, end, message):
    with Recording(recording) as opened, pytest.raises(InputError, match=message):
        parse_period(opened, start, end)


def test_intervals_hold_the_mean_of_good_samples(recording):
    frame = open_recording(recording).frame(every="7min")
    assert frame["elapsed_s"].tolist() == [0, 420, 840, 1260]
    assert frame["tank.do"].tolist() == pytest.approx(
        [(sum(range(420)) - 2) / 41900, 6.295, 10.495, 13.795], abs=1e-4
    )
    np.testing.assert_array_equal(frame["tank.our"], [np.nan, 31.5, np.nan, np.nan])
    assert frame["tank.phase"].tolist() == ["fill", "fill", "react", "react"]
    assert frame.attrs["units"]["tank.do"] == "mg/L"
    assert frame.index[1] == pd.Timestamp("2024-03-15T10:07Z")


@pytest.mark.parametrize("every_ms", [None, 7000])
def test_the_size_of_batches_does_not_show(recording, monkeypatch, every_ms):
    def exported():
        with Recording(recording) as opened:
            formats.write_csv(
                text := io.StringIO(), rows.sample_rows(opened, SIGNALS, (0, 2**21), every_ms, True), False
            )
        return text.getvalue()

    whole = exported()
    monkeypatch.setattr(rows, "_BATCH_ROWS", 2)
    monkeypatch.setattr(rows, "_WEEK_MS", 100_000)
    assert exported() == whole
    assert whole.count("HYPERLINK") == 1


def test_a_note_stays_text(recording, tmp_path):
    event, command = csv.DictReader(io.StringIO(labctl("export", recording, "--events").stdout))
    assert (event["elapsed_s"], event["kind"], event["message"]) == ("90", "note", f"'{NOTE}")
    assert (command["elapsed_s"], command["message"]) == (
        "1499.4",
        "set tank.do_low 99 was refused: too high",
    )
    labctl("export", recording, "--events", "-o", tmp_path / "events.xlsx")
    cell = openpyxl.load_workbook(tmp_path / "events.xlsx").active["E2"]
    assert (cell.data_type, cell.value) == ("s", NOTE)
    assert open_recording(recording).events(end="10min")["message"].tolist() == [NOTE]


def write(recording, path, decimal_comma=False):
    with Recording(recording) as opened:
        formats.write_file(
            path, lambda: rows.sample_rows(opened, SIGNALS, (0, 2**21), None, True), decimal_comma
        )
    return path


def test_parquet_equals_the_frame(recording, tmp_path):
    stored = (
        pd.read_parquet(write(recording, tmp_path / "a.parquet")).set_index("time").drop(columns="events")
    )
    # The last row is that of a command alone.
    stored.columns = [heading.partition(" [")[0] for heading in stored.columns]
    pd.testing.assert_frame_equal(stored[:-1], open_recording(recording).frame())


@pytest.mark.parametrize(("name", "decimal_comma"), [("a.csv", False), ("a.csv", True), ("a.xlsx", False)])
def test_an_export_reads_back_like_its_recording(recording, tmp_path, name, decimal_comma):
    path = write(recording, tmp_path / name, decimal_comma)
    with open_source(recording, TableOptions()) as stored, open_source(path, TableOptions()) as log:
        for wanted in (DO, TEMPERATURE, OUR):
            original = stored.trace(wanted)
            np.testing.assert_array_equal(log.trace(wanted).at(original.time_s), original.values)
        air = log.switch(AERATION)
        np.testing.assert_array_equal(air.values, stored.switch(AERATION).at(air.time_s))
        phase = Wanted("phase", "--phase", "")
        assert log.state(phase, "tank.phase").choices == stored.state(phase, "tank.phase").choices
        assert [event.message for event in stored.events("note")] == [NOTE]


def test_an_export_never_replaces_a_recording(recording, tmp_path):
    (link := tmp_path / "run.csv").symlink_to(recording)
    assert "is a recording" in labctl("export", recording, "-o", link, expect=2).stderr


def test_a_failed_export_leaves_the_old_file(recording, tmp_path, monkeypatch):
    (old := tmp_path / "a.xlsx").write_text("old")
    monkeypatch.setattr(formats, "_MOST_SHEET_ROWS", 100)
    with pytest.raises(InputError, match="--every"):
        write(recording, old)
    assert [(path, path.read_text()) for path in tmp_path.iterdir()] == [(old, "old")]


def test_csv_needs_no_pandas(recording):
    command = [sys.executable, "-X", "importtime", "-m", "labctl", "export", recording]
    imports = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    assert "numpy" in imports
    assert "pandas" not in imports


def test_info(recording):
    summary = json.loads(labctl("info", recording, "--json").stdout)
    assert (summary["rig"], summary["scans"], summary["end"]) == ("bench", SCANS, "2024-03-15T10:24:59Z")
    assert [summary["signals"][0][key] for key in ("samples", "minimum", "maximum")] == [SCANS, 0, 14.99]
    assert summary["events"] == {"note": 1}
    assert "tank.do_low" in labctl("info", recording).stdout
