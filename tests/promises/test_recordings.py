"""What release 0.1.0 stored opens whole, and a run goes on from it. make_recordings.py tells what each holds.

Nothing here asks that today's methods give the numbers that 0.1.0 gave.
"""

import contextlib
import functools
import io
import json
import os
import re
import shutil
import sqlite3
import subprocess
import tomllib
import urllib.request
import zipfile
import zlib
from datetime import datetime
from pathlib import Path

import pandas as pd
import pytest

from labctl import open_recording
from labctl.base.errors import RefusedError
from labctl.base.frames import Command
from labctl.control import saved_state
from labctl.control.resume import Handover, resume
from labctl.control.scan import Scan
from labctl.rig.load import parse_rig
from support import LABCTL, assert_clean, labctl, wait_until
from support.daemons import Daemon

STORED = Path(__file__).parent / "0.1.0" / "recordings"
NAMES = ["format-1", "stopped", "dosed", "cleaning", "tripped"]
BLOCK_TYPES = {
    *("band", "change", "cycle", "filtration", "fouling", "indicators", "membrane", "our", "our-test", "pid"),
    *("recipes", "rules", "side-stream-tmp", "submerged-tmp", "titration", "totaliser", "wasting"),
}
CALIBRATIONS = "run.db.simulated-calibrations.toml"
SOON_S, A_YEAR_S = 120, 365 * 86_400
SHIFTED_CLOCK = """\
import time

real_ns = time.time_ns
shift_ns = {now_ns} - real_ns()
time.time_ns = lambda: real_ns() + shift_ns
time.time = lambda: time.time_ns() / 1e9
"""

each_recording = pytest.mark.parametrize("name", NAMES)


class Copy:
    """A user's files in a folder of their own, with what 0.1.0 read from them."""

    def __init__(self, name, folder):
        self.folder, self.path = folder, folder / "disk" / "run.db"
        with zipfile.ZipFile(STORED / f"{name}.zip") as archive:
            archive.extractall(folder)
        if name == "format-1":
            shutil.copyfile(STORED / "format-1.db", self.path)
        self.info = json.loads((folder / "info.json").read_bytes())
        self.end_s = self.info["duration_s"]
        self.samples = read_csv(folder / "samples.csv")
        self.events = read_csv(folder / "events.csv")

    def signals(self, role):
        return [signal["name"] for signal in self.info["signals"] if signal["role"] == role]

    def newest(self, table, column):
        """As docs/recording-format.md tells, from one more copy, since SQLite tidies up after a kill."""
        path = shutil.copytree(self.path.parent, self.folder / f"peek-{table}", dirs_exist_ok=True) / "run.db"
        with contextlib.closing(sqlite3.connect(path)) as db:
            return db.execute(f"SELECT {column} FROM {table} ORDER BY rowid DESC").fetchone()[0]

    def rig_files(self):
        return json.loads(self.newest("rigs", "files"))

    def restart(self, after_s):
        """The arguments of `run`, and an environment whose clock is `after_s` past the last scan."""
        rig, files = self.folder / "rig", self.rig_files()
        (rig / "recipes").mkdir(parents=True)
        for name, text in files.items():
            (rig / name).write_text(text, "utf-8")
        # Overrides and soaks end by the clock, so today's date would decide what a test sees.
        now_s = round(datetime.fromisoformat(self.info["end"]).timestamp()) + after_s
        (self.folder / "sitecustomize.py").write_text(SHIFTED_CLOCK.format(now_ns=now_s * 10**9))
        paths = os.pathsep.join(filter(None, [str(self.folder), os.environ.get("PYTHONPATH")]))
        args = rig / next(iter(files)), "--sim", "--recording", self.path, "--broker", "off"
        return args, os.environ | {"PYTHONPATH": paths}

    def resume(self, duration):
        args, env = self.restart(SOON_S)
        labctl("run", *args, "--web", "off", "--speed", "max", "--for", duration, env=env)
        return self.read_on()

    def read_on(self):
        """Keep what a later run has added, but for its last scan, which makes every output safe."""
        recording = open_recording(self.path)
        samples, events = recording.frame(), recording.events()
        self.later = samples[samples.elapsed_s > self.end_s][:-1]
        self.later_events = events[events.elapsed_s > self.end_s]
        return self

    def told(self, kind):
        return data_of(self.later_events[self.later_events.kind == kind])

    def seen(self, *names):
        """Every value that these signals have had since the restart."""
        return set(self.later[list(names)].to_numpy().flat)


@pytest.fixture
def copy(name, tmp_path):
    return Copy(name, tmp_path)


@pytest.fixture(scope="module")
def resumed(tmp_path_factory):
    return functools.cache(lambda name: Copy(name, tmp_path_factory.mktemp(name)).resume("10min"))


def read_csv(file):
    table = pd.read_csv(file, index_col="time", parse_dates=True)
    return table.rename(columns=lambda heading: heading.partition(" [")[0])


def data_of(events):
    return [json.loads(data or "{}") for data in events.data.fillna("")]


def assert_same_samples(found, stored):
    found = found[stored.columns].set_axis(found.index.as_unit(stored.index.unit))
    pd.testing.assert_frame_equal(found, stored, check_dtype=False, rtol=0, atol=1e-7)


def assert_same_events(found, stored):
    assert holds(data_of(found), data_of(stored))
    for new, old in zip(found.itertuples(), stored.itertuples(), strict=True):
        assert (new.Index, new.elapsed_s, new.apparatus, new.kind) == old[:4]
        if old.kind == "command":  # whose sentence is put together on reading
            assert all(part in new.message for part in re.split(" was refused: | ", old.message)[1:])
        else:
            assert new.message == old.message.removeprefix("'")


def holds(found, stored):
    """Whether all of `stored` is in `found`. A later release may add keys."""
    if isinstance(stored, dict):
        return all(key in found and holds(found[key], value) for key, value in stored.items())
    if isinstance(stored, list):
        return len(found) == len(stored) and all(map(holds, found, stored))
    return found == stored


# ---- The stored files ----


def test_the_recordings_hold_every_block_type_of_their_release(tmp_path):
    types = {
        block["type"]
        for name in NAMES
        for text in Copy(name, tmp_path / name).rig_files().values()
        for apparatus in tomllib.loads(text).get("apparatus", {}).values()
        for block in apparatus.get("blocks", {}).values()
    }
    assert types == BLOCK_TYPES and len(types) == 17


# ---- Reading ----


@each_recording
def test_python_reads_every_sample_event_and_command(copy):
    with open_recording(copy.path) as recording:
        assert_same_samples(recording.frame(), copy.samples)
        assert_same_events(recording.events(), copy.events)
        units = {signal["name"]: signal["unit"] for signal in copy.info["signals"]}
        assert holds(recording.units, units) and holds(recording.frame().attrs["units"], units)


@each_recording
def test_info_gives_the_same_sessions_signals_and_counts(copy):
    info = json.loads(labctl("info", copy.path, "--json").stdout)
    for key in copy.info.keys() - {"format", "bytes"}:
        assert holds(info[key], copy.info[key]), key


@pytest.mark.slow
@each_recording
def test_export_gives_every_sample(copy):
    assert_same_samples(read_csv(io.StringIO(labctl("export", copy.path).stdout)), copy.samples)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "told"),
    [
        ("format-1", "=Schlamm, 20 °C"),
        ("stopped", "slope 98.0 %"),
        ("dosed", "two-doses"),
        ("cleaning", "clean-in-place"),
        ("tripped", "resp2.caustic"),
    ],
)
def test_the_report_tells_what_happened(copy, told):
    labctl("report", copy.path, "-o", report := copy.folder / "report.html")
    assert told in report.read_text("utf-8")


@pytest.mark.slow
@pytest.mark.parametrize(("name", "start_s"), [*((name, 0) for name in NAMES), ("format-1", 1260)])
def test_a_replay_runs_through_on_the_recorded_inputs(copy, start_s):
    output = copy.folder / "replayed.db"
    command = [*LABCTL, "replay", copy.path, "--from", f"{start_s}s", "-o", output]
    done = subprocess.run(command, capture_output=True, text=True)
    # 1 is for a difference, as a corrected method makes.
    assert done.returncode in (0, 1), done.stderr
    assert_clean(done.stderr)
    probes = [name for name in copy.signals("input") if not re.search(r"^rig\.|_calibration_age$", name)]
    stored = copy.samples.query("elapsed_s >= @start_s")[probes].dropna(how="all")
    assert len(stored) > 300
    assert_same_samples(open_recording(output).frame(probes).dropna(how="all"), stored)


# ---- Going on, two minutes later ----


@pytest.mark.slow
@each_recording
def test_a_run_leaves_what_was_stored_as_it_is(resumed, name):
    run = resumed(name)
    with open_recording(run.path) as recording:
        assert_same_samples(recording.frame(end=f"{run.end_s}s"), run.samples)
        assert_same_events(recording.events(end=f"{run.end_s}s"), run.events)


@each_recording
def test_the_saved_state_of_every_block_fits(copy):
    """A field that is renamed or dropped needs a new `state_version` and its migration."""
    program = parse_rig(copy.rig_files()).program
    saved = saved_state.parse(zlib.decompress(copy.newest("states", "state")).decode(), program)
    assert saved.blocks.keys() == program.blocks.keys()
    for name, wired in program.blocks.items():
        assert isinstance(saved_state.block_state(wired, saved.blocks[name]), wired.block.State)


@each_recording
def test_every_block_takes_up_its_work(resumed, name):
    run = resumed(name)
    [gap] = run.told("gap")
    assert gap["resumed"] and SOON_S - 1 <= gap["gap_s"] < SOON_S + 120
    assert run.told("error") == run.told("resume") == run.told("doubt") == []
    assert run.seen("rig.block_failed", "rig.in_doubt") == {0}


@each_recording
def test_setpoints_stopped_blocks_and_totals_carry_on(resumed, name):
    run = resumed(name)
    last, first = run.samples.ffill().iloc[-1], run.later.bfill().iloc[0]
    kept = last[[*run.signals("setpoint"), *last.filter(regex="_running$").index]].dropna()
    kept = kept.drop("mbr.chlorine_exposure", errors="ignore")  # which a soak adds to
    assert first[kept.index].to_dict() == kept.to_dict()
    totals = last.filter(regex=r"\.(acid|base|dose_pump|feed|waste)_volume$")
    assert totals.any()
    assert first[totals.index].to_dict() == pytest.approx(totals.to_dict(), abs=0.011)


@pytest.mark.parametrize(
    ("name", "output", "value"),
    [
        ("stopped", "mbr.chiller", 1),
        ("dosed", "resp1.heater", 0),
        ("cleaning", "mbr.recycle_pump", 200),
        ("tripped", "resp2.aeration", 1),
    ],
)
def test_a_manual_override_lasts(resumed, name, output, value):
    assert resumed(name).seen(output) == {value}


@pytest.mark.parametrize(
    ("name", "note"),
    [
        ("dosed", "The acetate is going in"),
        ("cleaning", "The sheets are soaking"),
        ("tripped", "Line 1 foams over"),
    ],
)
def test_a_command_that_was_acknowledged_just_before_the_kill_takes_effect_once(resumed, name, note):
    events = open_recording(resumed(name).path).events()
    assert events.message[events.kind == "note"].tolist() == [note]


def test_a_cycle_goes_on_from_its_place(resumed):
    """Of the 660 s of mixing, 280 were over."""
    phases = resumed("stopped").later.set_index("elapsed_s")["mbr.bio_phase"]
    assert phases.iloc[0] == "mixing"
    assert (phases == "recycle").idxmax() - phases.index[0] == pytest.approx(380, abs=5)


def test_the_calibrations_are_in_force(resumed, tmp_path):
    run, bare = resumed("stopped"), Copy("stopped", tmp_path)
    stored = tomllib.loads(bare.path.with_name(CALIBRATIONS).read_text("utf-8"))["calibration"]
    assert [each["kind"] for each in stored] == ["ph", "oxygen", "linear", "pulse", "pump"]
    told = {each["signal"]: each for each in run.told("calibration")}
    for each in stored:
        assert datetime.fromisoformat(told[each["signal"]]["time"]) == each.pop("time")
        assert holds(told[each["signal"]], each)
    assert run.seen("rig.calibration_ok") == {1} and run.seen("resp1.base_pulse_volume") == {0.12}

    # The same simulated plant without the file shows what the probes and the pump do uncorrected.
    for file in bare.path.parent.glob(f"{CALIBRATIONS}*"):
        file.unlink()
    raw, corrected = bare.resume("30s").later, run.later
    for each in stored[:3]:
        expected = each["gain"] * raw[each["signal"]].iloc[0] + each.get("offset", 0)
        assert corrected[each["signal"]].iloc[0] == pytest.approx(expected, abs=0.015)
    # The pump gave 80 % of its flow, so it is driven that much harder, and the TMP follows.
    assert corrected["mbr.tmp"][20:30].min() > raw["mbr.tmp"][20:30].max()


def test_a_recipe_goes_on_and_does_not_repeat_its_dose(resumed):
    run = resumed("dosed")
    assert run.samples["resp1.dose_pump"].dropna().tolist() == [1]
    assert run.later["resp1.dose_pump"].dropna().tolist() == [0.25]
    assert [(dose["amount"], dose["by"]) for dose in run.told("dose")] == [(10, "pump")]
    assert run.told("recipe")[-1]["state"] == "finished"
    assert run.later["resp1.temperature_setpoint"].unique().tolist() == [22, 20]


def test_a_clean_goes_on_soaking_and_counts_its_chlorine(resumed):
    run = resumed("cleaning")
    assert run.seen("mbr.recipe_state") == {"running"}
    assert run.seen("mbr.permeate_pump", "mbr.feed_pump", "mbr.waste_pump", "mbr.aeration") == {0}
    exposure = run.later["mbr.chlorine_exposure"].dropna()
    assert exposure.iloc[-1] > exposure.iloc[0] >= run.samples["mbr.chlorine_exposure"].max() > 1000


def test_an_emergency_stop_and_latched_interlocks_hold(resumed):
    run = resumed("tripped")
    assert run.seen("resp1.emergency_stop", "resp1.caustic", "resp2.caustic") == {1}
    assert run.seen("resp1.heater", "resp2.heater") == {0} and run.seen("resp1.aeration") == {1}
    assert run.later[["resp1.acid", "resp1.base"]].isna().all(axis=None)
    # Line 2 has only the latch to hold it: the cause has gone, and its loop wants heat.
    assert run.seen("resp2.emergency_stop") == {0} and run.seen("resp2.heating_running") == {1}
    assert run.later["resp2.ph"].max() < 7.9 and run.later["resp2.temperature"].max() < 24


# ---- Going on, a year later, with an operator ----


class WebOperator:
    def __init__(self, url):
        self._url, self._open = url, urllib.request.build_opener(urllib.request.ProxyHandler({})).open

    def ask(self, path, body=None):
        request = urllib.request.Request(f"{self._url}/api/{path}", body, {"Prefer": "status=200"})
        with self._open(request, timeout=30) as answer:
            return json.load(answer)

    def get(self, name):
        return self.ask(f"get/{name}")["value"]

    def wait_for(self, *names):
        for name in names:
            wait_until(functools.partial(self.get, name))

    def send(self, path, value=""):
        """Give a command, and the rig a minute of its time to act on it."""
        ok = self.ask(path, value.encode())["ok"]
        due_s = self.ask("state")["elapsed_s"] + 60
        wait_until(lambda: self.ask("state")["elapsed_s"] > due_s)
        return ok


@pytest.fixture
def operator(copy):
    # Not at full speed, where a simulated operator would answer the prompts.
    args, env = copy.restart(A_YEAR_S)
    with Daemon(*args, "--web", "127.0.0.1:0", "--speed", 300, env=env) as daemon:
        operator = WebOperator(wait_until(lambda: re.search(r"http://127\.0\.0\.1:\d+", daemon.log), 60)[0])
        operator.wait_for("rig.recording_ok")
        yield operator


@pytest.mark.parametrize("name", ["cleaning"])
def test_the_guard_of_a_clean_holds_until_it_is_confirmed(copy, operator):
    assert operator.get("mbr.mlss") == 8.4
    operator.send("do/mbr.start", "filtration")
    assert operator.send("do/mbr.abort")
    operator.send("do/mbr.start", "feeding")
    assert operator.send("do/rig.note", "All of the above is on disk once this is answered")
    assert copy.read_on().seen("mbr.permeate_pump", "mbr.feed_pump") == {0}
    assert operator.send("do/mbr.confirm")
    operator.wait_for("mbr.permeate_pump", "mbr.feed_pump")


@pytest.mark.parametrize("name", ["tripped"])
def test_an_emergency_stop_and_a_latch_hold_until_they_are_reset(copy, operator):
    assert operator.get("resp2.vss") == 2.3
    assert not operator.send("set/resp1.aeration", "off")
    operator.send("do/rig.start")
    assert operator.send("do/rig.note", "All of the above is on disk once this is answered")
    assert copy.read_on().seen("resp1.heater", "resp2.heater") == {0}
    assert operator.send("do/rig.reset") and operator.send("do/rig.start")
    operator.wait_for("resp1.heater", "resp2.heater")


# ---- States that 0.1.0 wrote at other moments ----


def resumed_from(copy, change):
    """The rig just after a restart from its last saved state, with the recipes' state changed."""
    program = parse_rig(copy.rig_files()).program
    old = json.loads(zlib.decompress(copy.newest("states", "state")))
    change(old, next(state for kind, state in old["blocks"].values() if kind == "recipes"))
    saved_state.load(before := Scan(program), json.dumps(old))
    resume(scan := Scan(program), Handover.of(before), old["time_ms"], old["time_ms"] + 1000)
    return scan, scan.step(old["time_ms"] + 1000, {})


def run_of(copy, recipe, index, stage):
    text = copy.rig_files()[f"recipes/{recipe}.toml"]
    parameters = {name: each["default"] for name, each in tomllib.loads(text).get("parameters", {}).items()}
    progress = {"stage": stage, "stage_began_s": 0.0, "totals_ml": {}}
    return {
        "name": recipe,
        "text": text,
        "parameters": parameters,
        "started_s": 0.0,
        "index": index,
        "progress": progress,
    }


@pytest.mark.parametrize("name", ["cleaning"])
def test_a_guard_also_holds_a_block_that_was_stopped_before_it(copy):
    def change(old, recipes):
        old["stopped"] = ["mbr.filtration", "mbr.feeding"]
        recipes["changes"] |= {"blocks": {"mbr.feeding": True}, "guard": "Shut the line"}
        recipes["run"] = None

    scan, _ = resumed_from(copy, change)
    with pytest.raises(RefusedError, match="Shut the line"):
        scan.apply(Command("do", "mbr.start", "filtration"))


@pytest.mark.parametrize("name", ["dosed"])
def test_a_dose_that_was_pumped_in_the_very_last_scan_gets_its_event(copy):
    steps = tomllib.loads(copy.rig_files()["recipes/two-doses.toml"])["steps"]
    first = next(index for index, step in enumerate(steps) if "dose" in step)
    _, frame = resumed_from(
        copy, lambda _, recipes: recipes.update(run=run_of(copy, "two-doses", first, "pumped"))
    )
    assert [(e.time_s, e.data["by"]) for e in frame.events if e.kind == "dose"] == [
        (0, "pump")
    ] and not frame.pulses_s
