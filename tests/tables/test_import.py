import numpy as np
import pytest

from labctl.base.errors import InputError
from labctl.base.signals import Quality
from labctl.recording.export.dataframes import open_recording
from labctl.recording.playback import recorded_scans
from labctl.recording.reader import Recording
from labctl.results.source import open_source
from labctl.rig.load import load_rig
from labctl.tables.choose import DO
from labctl.tables.importer import import_log
from labctl.tables.options import TableOptions
from support import labctl, reference

LOG = """Time;Oxygen (% air sat);T (°F);Air;Remark
2024-03-15 10:00:00;50;68;on;
2024-03-15 10:00:10;49;68,123;on;=dosed
2024-03-15 10:00:20;;68;off;
2024-03-15 10:00:30;47;6800;off;
2024-03-15 10:00:40;46;68;off;
2024-03-15 10:30:00;45;68;off;
"""


@pytest.fixture
def log(tmp_path):
    (path := tmp_path / "log.csv").write_text(LOG, encoding="utf-8")
    return path


def test_a_log_becomes_a_recording(log, tmp_path):
    done = labctl("import", log, "-o", tmp_path / "a.db", "--timezone", "Europe/Rome", "--saturation", "10")
    assert "2024-03-15T09:00:00Z" in done.stdout
    recording = open_recording(tmp_path / "a.db")
    assert recording.units == {
        "log.oxygen": "% air saturation",
        "log.oxygen_mg_l": "mg/L",
        "log.t": "°F",
        "log.air": "",
    }
    frame = recording.frame()
    assert frame["elapsed_s"].tolist() == [0, 10, 20, 30, 40, 50, 1800]
    np.testing.assert_array_equal(frame["log.oxygen_mg_l"], [5, 4.9, np.nan, 4.7, 4.6, np.nan, 4.5])
    assert frame["log.t"].iloc[1] == 68.123
    assert recording.events().query("kind == 'note'")[["elapsed_s", "message"]].values.tolist() == [
        [10, "=dosed"]
    ]
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.db", "log.csv"]


def test_columns_become_the_signals_of_a_rig(log, tmp_path):
    maps = "--map", "oxygen=resp1.do", "--map", "3=resp1.temperature", "--map", "Air=resp1.aeration"
    labctl("import", log, "-o", tmp_path / "a.db", "--rig", "respirometer", "--saturation", "10", *maps)
    rig = load_rig("respirometer")
    with Recording(tmp_path / "a.db") as recording:
        assert recording.sessions[0].rig_files == rig.files
        inputs = [rig.signals["resp1.do"], rig.signals["resp1.temperature"]]
        scans = [
            list(samples.values()) for _, samples in recorded_scans(recording, inputs, 0, recording.end_ms)
        ]
        air = recording.series("resp1.aeration")
    stale, warmer = Quality.STALE, inputs[1].rounded(20 + 0.123 / 1.8)
    assert scans == [
        [5, 20],
        [4.9, warmer],
        [stale, 20],
        [4.7, Quality.BAD],
        [4.6, 20],
        [stale, stale],
        [4.5, 20],
    ]
    assert air.time_s.tolist() == [0, 20, 50, 1800]


@pytest.mark.parametrize(
    ("mapping", "message"),
    [
        ({}, "--map COLUMN=SIGNAL"),
        ({"Oxygen": "resp1.doo"}, "Did you mean 'resp1.do'"),
        ({"T": "resp1.do"}, "cannot be turned into mg/L"),
        ({"T": "resp1.aeration"}, "not a switch"),
        ({"T": "resp1.do", "Oxygen": "resp1.do"}, "two columns"),
    ],
)
def test_a_refused_import_leaves_nothing(log, tmp_path, mapping, message):
    with pytest.raises(InputError, match=message):
        import_log(log, tmp_path / "a.db", TableOptions(), load_rig("respirometer"), mapping)
    assert list(tmp_path.iterdir()) == [log]


def test_an_import_never_replaces_a_file(log):
    with pytest.raises(InputError, match="already exists"):
        import_log(log, log, TableOptions())
    assert log.read_text(encoding="utf-8") == LOG


def test_an_import_needs_to_know_day_from_month(tmp_path):
    with pytest.raises(InputError, match="--dates"):
        import_log(reference("recordings/firesting_one_channel.txt"), tmp_path / "a.db", TableOptions())


def test_a_log_without_dates_can_be_given_its_start(tmp_path):
    (path := tmp_path / "log.csv").write_text("t (min),DO\n5,7\n6,6.5\n")
    assert "1970" in " ".join(import_log(path, tmp_path / "a.db", TableOptions()))
    import_log(path, tmp_path / "b.db", TableOptions(timezone="+02:00"), start="2024-03-15T10:00")
    assert open_recording(tmp_path / "b.db").frame().index[1].isoformat() == "2024-03-15T08:01:00+00:00"


@pytest.mark.parametrize(
    ("name", "column", "options"),
    [
        ("sludge_onoff_labview_do5.lvm", None, {}),
        ("sludge_onoff_labview_do1.lvm", None, {}),
        ("sludge_respirogram_single_pulse.txt", None, {}),
        ("sbr_mbr_pilot_2010-04-14.csv", "bio_1_do", {}),
        ("urchin_intermittent.csv", None, {}),
        ("stickleback_four_chambers.csv", "Ox.2", {}),
        ("firesting_one_channel.txt", None, {"dates": "month-first"}),
        ("presens_oxy4.txt", None, {}),
        ("witrox_intermittent.txt", None, {}),
        ("procoda_reaeration.xls", None, {}),
        ("minidot.txt", None, {}),
    ],
)
def test_a_real_log_gives_the_same_do_after_import(tmp_path, name, column, options):
    path = reference(f"recordings/{name}")
    import_log(path, tmp_path / "a.db", TableOptions(**options))
    with (
        open_source(path, TableOptions()) as table,
        open_source(tmp_path / "a.db", TableOptions()) as recording,
    ):
        before, after = table.trace(DO, column), recording.trace(DO, column)
    good = ~np.isnan(after.values)
    assert after.time_s[good] == pytest.approx(before.time_s, abs=6e-4)
    assert after.values[good] == pytest.approx(before.values, abs=6e-4 if "presens" in name else 1e-11)
