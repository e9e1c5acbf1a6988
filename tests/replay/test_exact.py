import asyncio
import contextlib
import shutil
import sqlite3

import pytest

from labctl.base.errors import InputError
from labctl.engine import simulated_rig
from labctl.recording.format import CommandRecord, Session
from labctl.recording.reader import Recording
from labctl.recording.writer import Writer
from support import labctl
from support.replays import SMALL, assert_identical, do, replay, row, set_, simulate, small_rig

HOUR = 3600
SHIFT = [
    (300, set_("line.do_low", 3.5)),
    (310, set_("line.do_low", 99)),
    (900, do("line.fault", "do_silent")),
    (1000, do("line.acknowledge")),
    (1100, do("line.mend")),
    (1500, set_("line.aeration", "on", **{"for": "2 min"})),
    (1800, do("line.note", "=fed acetate")),
    (2400, do("line.fault", "ph_drift")),
    (2700, do("line.estop")),
    (2760, do("line.reset")),
    (2770, do("line.start")),
    (3000, do("line.mend")),
]


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """Two sessions of an hour, ten minutes apart."""
    path = simulate(tmp_path_factory.mktemp("exact") / "run.db", HOUR, SHIFT)
    return simulate(path, HOUR, [(600, set_("line.do_high", 4.5))], at_s=HOUR + 600)


@pytest.fixture
def copy(run, tmp_path):
    return shutil.copy(run, tmp_path / "copy.db")


def change(path, sql):
    with contextlib.closing(sqlite3.connect(path)) as db, db:
        assert db.execute(sql).rowcount


def events(path, *kinds):
    with Recording(path) as recording:
        return list(recording.events(kinds=kinds))


@pytest.mark.slow
def test_a_day_with_commands_faults_restarts_and_an_edited_rig_is_identical(tmp_path):
    faults = ["aeration_failed", "do_frozen", "ph_bad", "base_empty"]
    trouble = [(HOUR * (2 + 2 * n), do("line.fault", fault)) for n, fault in enumerate(faults)]
    trouble += [(time_s + 1800, do("line.mend")) for time_s, _ in trouble]
    path = simulate(tmp_path / "day.db", 12 * HOUR, SHIFT + trouble)
    simulate(path, 8 * HOUR, SHIFT, small_rig('"auto"', '"martina"'), at_s=12 * HOUR + 60)
    simulate(path, 4 * HOUR, SHIFT, small_rig('scan = "2 s"', 'scan = "3 s"\nresume = "never"'), 21 * HOUR)
    raised = {event.data["name"] for event in events(path, "alarm")}
    assert raised >= {"line.low_do", "line.do_fault", "line.ph_fault", "line.emergency_stop"}
    before = path.read_bytes()

    done = labctl("replay", path)

    assert "Replayed 40,803 scans" in done.stdout and "Identical" in done.stdout
    assert path.read_bytes() == before and list(tmp_path.iterdir()) == [path]


def test_the_pilot_is_identical_through_a_recipe_a_restart_and_a_start_in_the_middle(tmp_path):
    commands = [(60, do("resp1.recipe", "yield")), (200, set_("mbr.filter_time", 120))]
    path = simulate(tmp_path / "pilot.db", 1500, commands, "pilot", prepare=simulated_rig.add_operator)
    simulate(path, 500, (), "pilot", at_s=1600, prepare=simulated_rig.add_operator)
    assert events(path, "recipe") and events(path, "cycle")
    assert_identical(path)
    assert_identical(path, start="700s", end="1900s")


def test_another_setting_exits_1_and_names_the_signal(run, tmp_path):
    (rig := tmp_path / "rig.toml").write_text(SMALL.read_text().replace('"auto"', '"bioresp"'))
    text = labctl("replay", run, "--rig", rig, expect=1).stdout
    assert "First difference: line.our" in text and "2026-03-01T14:" in text
    assert int(row(text, "line.our [mg/L/h]")[0]) > 0
    assert "line.aeration" not in text


def test_a_tighter_alarm_shows_when_it_would_have_been_raised(run):
    summary = replay(run, rig=small_rig("do < 1.5 mg/L", "do < 4 mg/L"))
    *_, recorded, replayed = row(summary.text, "alarm line.low_do raised")
    assert not summary.agrees and recorded == "0" and int(replayed) > 0


def test_a_narrower_valid_range_judges_the_recorded_readings_anew(run):
    assert "alarm line.do_fault raised" in replay(run, rig=small_rig("[-0.5, 20]", "[-0.5, 4]")).text


def test_set_wins_over_recorded_commands_and_restarts(run):
    summary = replay(run, settings=[set_("line.do_low", 4), set_("line.do_high", 6)])
    assert row(summary.text, "line.do_low [mg/L]")[-1] == "4"
    assert row(summary.text, "line.do_high [mg/L]")[-1] == "6"
    assert "line.aeration [% on]" in summary.text
    assert any("recorded changes of line.do_low" in note for note in summary.notes)


def test_every_edge_of_a_period_is_identical(run):
    ours = events(run, "our")
    # Between the date of an OUR and the scan that made it, on both, at commands, and around the restart.
    edges = [ours[1].data["time_s"], ours[1].time_s - 2, ours[1].time_s, 1498, 1500, 1798, 3600, 3900, 4200]
    for edge in edges:
        assert_identical(run, start=f"{edge}s", end=f"{edge + 700}s")
        assert_identical(run, start=f"{max(edge - 700, 0)}s", end=f"{edge}s")


def test_a_late_our_that_differs_is_found_at_the_end_of_a_period(run):
    our = events(run, "our")[1]
    summary = replay(run, rig=small_rig('"auto"', '"bioresp"'), start="1s", end=f"{our.time_s - 2}s")
    assert "line.our [mg/L/h]" in summary.text


def test_from_reads_nothing_of_the_time_before_its_saved_state(copy):
    change(copy, "UPDATE chunks SET data = x'00' WHERE end_ms < 4800000 AND count > 100")
    assert_identical(copy, start="95min")
    assert "damaged" in labctl("replay", copy, expect=2).stderr


@pytest.mark.parametrize(
    ("sql", "subject"),
    [
        ("DELETE FROM commands WHERE command LIKE '%do_high%'", "line.do_high"),
        ("DELETE FROM events WHERE kind = 'note'", "line note"),
        ("INSERT INTO events VALUES (7000, 'line', 'note', 'made up', '{}')", "line note"),
        ("DELETE FROM chunks WHERE signal IN (SELECT id FROM signals WHERE name = 'line.our')", "line.our"),
    ],
)
def test_an_altered_record_differs(copy, sql, subject):
    change(copy, sql)
    summary = replay(copy)
    assert not summary.agrees and f"First difference: {subject} at" in summary.text


def test_a_command_acknowledged_before_a_crash_outlives_a_start_that_never_scanned(copy):
    with Recording(copy) as recording:
        end_ms, last = recording.end_ms, recording.sessions[-1]
    with contextlib.closing(Writer(copy)) as writer:
        command = set_("line.ph_setpoint", 7.2)
        stillborn = Session(
            end_ms + 2000, end_ms, "simulated", last.version, "small", last.rig_files, last.signals
        )
        writer.write(
            [CommandRecord(500, end_ms, "mqtt", command, {"id": None, "ok": True}, end_ms + 1), stillborn]
        )
    simulate(copy, 300, at_s=3 * HOUR)
    with Recording(copy) as recording:
        assert recording.last_sample("line.ph_setpoint").values.tolist() == [7.2]
    assert_identical(copy)


@pytest.mark.parametrize("stragglers", [0, 1])
def test_it_goes_on_after_scans_that_were_not_recorded(tmp_path, stragglers):
    def fill_the_queue(engine):
        add, lost = engine.recorder.add, []

        def add_or_lose(*entries):
            time_ms = getattr(entries[0], "time_ms", 0) if hasattr(entries[0], "samples") else 0
            if is_lost := 1_000_000 <= time_ms <= 1_600_000:
                lost.append(time_ms)
            if time_ms == 1_600_000 + 2000 * stragglers:
                engine.recorder.lost_scans = len(lost)
            return not is_lost and add(*entries)

        engine.recorder.add = add_or_lose

    path = simulate(tmp_path / "run.db", HOUR, SHIFT, prepare=fill_the_queue)
    assert len(events(path, "loss")) == 1
    assert "Not all scans" in assert_identical(path, output=tmp_path / "again.db").notes[0]
    assert_identical(tmp_path / "again.db")


def test_a_replay_has_a_recording_of_its_own_that_replays_in_turn(run, tmp_path):
    output = tmp_path / "what-if.db"
    labctl("replay", run, "--from", "10min", "--set", "line.do_low=4", "-o", output, expect=1)
    with Recording(run) as source, Recording(output) as made:
        assert [session.mode for session in made.sessions] == ["replay", "replay"]
        assert set(made.series("line.do_low").values) == {4}
        assert made.series("line.do").time_ms.tolist() == source.series("line.do", 600_000).time_ms.tolist()
        assert made.unix_ms(5_000_000) == source.unix_ms(5_000_000)
    assert_identical(output)


def test_speed_is_kept_and_a_stop_ends_it(run):
    stop, shares = asyncio.Event(), []

    def progress(share, _):
        shares.append(share)
        if len(shares) == 3:
            stop.set()

    # At this speed there is time to wait before each scan, so the third wait comes early on.
    summary = replay(run, speed=20, progress=progress, stop=stop)
    assert shares == sorted(shares) and int(summary.text.split()[1]) < 50


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"settings": [set_("line.do_lo", 4)]}, "Did you mean 'line.do_low'"),
        ({"settings": [set_("line.do_low", 6)]}, "must stay below"),
        ({"start": "3d"}, "has nothing in that period"),
        ({"start": "62min", "end": "65min"}, "no scan to replay"),
    ],
)
def test_bad_options_are_explained_and_leave_no_file(run, tmp_path, options, words):
    with pytest.raises(InputError, match=words):
        replay(run, output=tmp_path / "new.db", **options)
    assert not list(tmp_path.iterdir())


def test_the_source_cannot_be_the_output(run):
    with pytest.raises(InputError, match="already exists"):
        replay(run, output=run)
