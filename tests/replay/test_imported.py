import csv
import datetime as dt
import json

import numpy as np
import pytest

from labctl.base.errors import InputError
from labctl.recording.reader import Recording
from labctl.rig.load import load_rig
from labctl.tables.importer import import_log
from labctl.tables.options import TableOptions
from support import labctl, reference
from support.replays import SMALL, replay, row, simulate

PSI_KPA = 6.894757
PLANT = """
name = "plant"
scan = "60 s"

[devices.plc]
driver = "modbus"
host = "127.0.0.1"
channels.do = { table = "input", address = 0, unit = "mg/L" }
channels.air = { table = "input", address = 1, unit = "" }
channels.tmp = { table = "input", address = 2, unit = "kPa" }
channels.filtering = { table = "discrete", address = 0 }

[apparatus.mbr.inputs]
do = { device = "plc", channel = "do", unit = "mg/L" }
air = { device = "plc", channel = "air", unit = "" }
tmp = { device = "plc", channel = "tmp", unit = "kPa", decimals = 3 }
filtering = { device = "plc", channel = "filtering" }

[apparatus.mbr.blocks]
our = { type = "our", do = "do", falling = "air < 10 and do > 0.2 mg/L" }
fouling = { type = "fouling", tmp = "tmp", filtering = "filtering", settle = "0 s" }
"""


def rows(name):
    with reference(f"recordings/{name}").open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def events(path, kind):
    with Recording(path) as recording:
        return [event.data for event in recording.events(kinds=[kind])]


def maps(**columns):
    return [word for column, name in columns.items() for word in ("--map", f"{column}={name}")]


@pytest.fixture(scope="module")
def plant(tmp_path_factory):
    """The real pilot plant's log, replayed through the OUR and fouling blocks."""
    folder = tmp_path_factory.mktemp("plant")
    (folder / "rig.toml").write_text(PLANT)
    columns = maps(
        bio_2_do="mbr.do", bio_2_blow_flow="mbr.air", mbr_1_tmp="mbr.tmp", mbr_1_mode_1="mbr.filtering"
    )
    log = reference("recordings/sbr_mbr_pilot_2010-04-14.csv")
    labctl(
        "import",
        log,
        "-o",
        folder / "log.db",
        "--rig",
        folder / "rig.toml",
        *columns,
        "--unit",
        "mbr_1_tmp=psi",
    )
    labctl("replay", folder / "log.db", "-o", folder / "replayed.db")
    return folder / "replayed.db"


@pytest.mark.slow
def test_the_real_pilot_log_gives_the_reference_filtration_runs(plant):
    found = {
        cycle["start_s"]: cycle for cycle in events(plant, "cycle") if 86400 <= cycle["start_s"] < 172800
    }
    expected = rows("sbr_mbr_pilot_2010-04-14.tmp_cycles.csv")
    assert abs(len(found) - len(expected)) <= 2
    for run in expected[1:-1]:  # the reference cuts these two at midnight
        cycle = found[(dt.datetime.fromisoformat(run["start"]) - dt.datetime(2010, 4, 14)).total_seconds()]
        assert cycle["n"] == int(run["n"])
        assert cycle["tmp_mean"] / PSI_KPA == pytest.approx(float(run["tmp_mean"]), abs=0.001)
        assert cycle["tmp_slope"] / PSI_KPA == pytest.approx(float(run["tmp_slope_per_min"]), abs=0.001)


@pytest.mark.slow
def test_the_real_pilot_log_gives_ours_near_the_reference(plant):
    points = events(plant, "our")
    falls = [
        fall
        for fall in rows("sbr_mbr_pilot_2010-04-14.slopes.csv")
        if fall["channel"] == "bio_2_do" and float(fall["blow_flow_max"]) < 10
        if int(fall["n"]) >= 5 and float(fall["r2"]) >= 0.95
    ]
    ratios = [
        point["our"] / float(fall["our_mg_l_h"])
        for fall in falls
        for point in points
        if float(fall["peak_s"]) <= point["time_s"] <= float(fall["trough_s"])
    ]
    assert len(ratios) >= 0.9 * len(falls) > 30
    assert np.median(ratios) == pytest.approx(1, abs=0.03)


def test_a_log_of_do_alone_gives_ours_and_only_its_own_alarms(tmp_path):
    log, path = reference("recordings/sludge_onoff_labview_do1.lvm"), tmp_path / "log.db"
    labctl("import", log, "-o", path, "--rig", "pilot", *maps(DO="resp1.do"))
    done = labctl("replay", path)
    _, count, mean, *_ = row(done.stdout, "resp1.our [mg/L/h]")
    points = json.loads(labctl("analyze", "our", path, "--probe-lag", "15s", "--json").stdout)["points"]
    assert int(count) == len(points) > 20
    assert float(mean) == pytest.approx(np.mean([point["our"] for point in points]), rel=0.005)
    assert {line.split()[1] for line in done.stdout.splitlines() if line.startswith("alarm")} == {
        "resp1.low_do"
    }
    assert "by their shape" in done.stderr


def test_a_logged_output_stands_in_for_the_rigs_own_decision(tmp_path):
    run, log, path = simulate(tmp_path / "run.db", 3600), tmp_path / "log.csv", tmp_path / "log.db"
    labctl("export", run, "--signals", "line.do,line.aeration", "-o", log)
    # With this band, the rig itself would never switch the air off.
    (rig := tmp_path / "rig.toml").write_text(SMALL.read_text().replace('"5 mg/L"', '"9 mg/L"'))
    import_log(log, path, TableOptions(), load_rig(rig))
    replay(path, output=tmp_path / "replayed.db")
    found, expected = (
        [point["our"] for point in events(each, "our")] for each in (tmp_path / "replayed.db", run)
    )
    assert len(expected) > 5 and found[: len(expected)] == pytest.approx(expected, rel=0.03)
    assert events(tmp_path / "replayed.db", "alarm") == []
    with pytest.raises(InputError, match="Replay that import"):
        replay(tmp_path / "replayed.db")


def test_a_logged_tmp_stands_in_for_the_derived_one(tmp_path):
    run = simulate(tmp_path / "run.db", 1500, (), "mbr-sidestream")
    labctl("export", run, "--signals", "mbr.tmp,mbr.filtration_phase", "-o", tmp_path / "log.csv")
    import_log(tmp_path / "log.csv", tmp_path / "log.db", TableOptions(), load_rig("pilot"))
    replay(tmp_path / "log.db", output=tmp_path / "replayed.db")
    found, expected = (
        [c["tmp_end"] for c in events(path, "cycle")] for path in (tmp_path / "replayed.db", run)
    )
    assert expected and found == pytest.approx(expected, rel=0.02)
    assert events(tmp_path / "replayed.db", "alarm") == []


def test_a_log_without_a_rig_says_how_to_map_it(tmp_path):
    (log := tmp_path / "log.csv").write_text("time (s),DO (mg/L)\n0,5\n1,4.9\n2,4.8\n")
    import_log(log, tmp_path / "log.db", TableOptions())
    for rig in (None, load_rig(SMALL)):
        with pytest.raises(InputError, match="--map COLUMN=SIGNAL"):
            replay(tmp_path / "log.db", rig=rig)
