"""The engine with a disk, a clock or hardware that fails."""

import asyncio
import contextlib
import json
import math
import resource
import sqlite3
import time

import numpy as np
import pytest

from labctl.base.errors import InputError
from labctl.engine import disk_watch
from labctl.engine import engine as engine_module
from labctl.recording import recorder
from labctl.recording.reader import Recording
from support.disks import until
from support.engines import QUICK, build, running, scans, send


@contextlib.contextmanager
def locked(path):
    with contextlib.closing(sqlite3.connect(path, timeout=30)) as other:
        other.execute("BEGIN IMMEDIATE")
        yield


@contextlib.contextmanager
def locked_outright(path):
    with contextlib.closing(sqlite3.connect(path, timeout=30)) as other:
        other.executescript("PRAGMA locking_mode = EXCLUSIVE; BEGIN EXCLUSIVE")
        yield


@contextlib.contextmanager
def full_disk(_):
    """No file of this process may grow, which is all that a writer sees of a full disk."""
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (0, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


@pytest.mark.parametrize("trouble", [locked, full_disk])
async def test_control_outlasts_the_disk_and_nothing_is_lost(tmp_path, trouble):
    async with running(path := tmp_path / "a.db") as engine:
        with trouble(path):
            await until(lambda: engine.seen("alarm", name="rig.recording_failed", state="raised"))
            refused = await send(engine, "set", "resp1.do_low", "2.5")
            stopped = await send(engine, "do", "resp2.estop")
            await scans(engine, 50)
        assert not refused["ok"] and "only stops" in refused["error"]
        assert stopped["ok"] and "not yet recorded" in stopped["error"]
        await until(lambda: engine.seen("alarm", name="rig.recording_failed", state="cleared"))
        assert (await send(engine, "set", "resp1.do_high", "6"))["ok"]
    with Recording(path) as recording:
        assert np.diff(recording.series("resp1.do").time_ms).max() == 1000
    values = build(path).scan.io.values
    assert (values["resp1.do_low"], values["resp1.do_high"]) == (3, 6)


async def test_the_buffer_is_bounded_and_losses_are_counted(tmp_path, monkeypatch):
    for module in (recorder, engine_module, disk_watch):
        monkeypatch.setattr(module, "MOST_WAITING", 100)
    async with running(path := tmp_path / "a.db") as engine:
        with locked(path):
            await until(lambda: engine.recorder.lost_scans > 50)
            assert engine.recorder.backlog <= 200
        await until(lambda: engine.seen("loss"))
    with Recording(path) as recording:
        steps_s = np.diff(recording.series("scans").time_s)
        assert (
            sum(event.data["scans"] for event in recording.events(kinds=["loss"]))
            == (steps_s[steps_s > 1] - 1).sum()
        )


async def test_a_file_damaged_under_the_daemon_is_kept_aside(tmp_path):
    async with running(path := tmp_path / "a.db") as engine:
        assert (await send(engine, "set", "resp1.do_low", "2.5"))["ok"]
        with contextlib.closing(sqlite3.connect(path, timeout=30, isolation_level=None)) as other:
            other.executescript(
                "PRAGMA writable_schema = ON;"
                "UPDATE sqlite_master SET rootpage = 999999 WHERE name = 'journal';"
                "PRAGMA schema_version = 99"
            )
        await until(lambda: engine.seen("loss"))
        await scans(engine, 10)
    assert len(list(tmp_path.glob("a.damaged-*.db"))) == 1
    assert build(path).scan.io.values["resp1.do_low"] == 2.5


async def test_a_file_found_damaged_at_the_start_is_kept_aside(tmp_path):
    (path := tmp_path / "a.db").write_bytes(rubbish := b"\xde\xad" * 9000)
    async with running(path) as engine:
        assert "damaged" in engine.seen("loss")[0].message
    assert [file.read_bytes() for file in tmp_path.glob("a.damaged-*")] == [rubbish]


async def test_other_files_are_never_written_to(tmp_path):
    (notes := tmp_path / "notes.csv").write_text("a,b\n" * 100)
    with pytest.raises(InputError, match="not a labctl recording"):
        build(notes)
    async with running(tmp_path / "a.db"):
        pass
    with pytest.raises(InputError, match="must not be mixed"):
        build(tmp_path / "a.db", mode="live")
    assert notes.read_text() == "a,b\n" * 100


async def test_low_disk_raises_an_alarm(tmp_path):
    async with running(tmp_path / "a.db", (QUICK[0], f'{QUICK[0]}\nlow_disk = "1e6 GB"')) as engine:
        await until(lambda: engine.seen("alarm", name="rig.low_disk"))


@pytest.mark.parametrize("step_s", [3600, -3600])
async def test_a_step_of_the_clock_moves_no_timer(tmp_path, step_s):
    offset_s = [0]
    path, clock = tmp_path / "a.db", lambda: time.time() + offset_s[0]
    async with running(path, QUICK, mode="live", speed=1, wall_clock_s=clock) as engine:
        await send(engine, "set", "resp1.heater", "on for=30min")
        offset_s[0] = step_s
        await until(lambda: engine.seen("clock"))
        await scans(engine, 5)
        assert "resp1.heater" in engine.scan.io.overrides
    with Recording(path) as recording:
        time_ms = recording.series("resp1.do").time_ms
        assert 0 < np.diff(time_ms).min() <= np.diff(time_ms).max() < 30_000
        assert np.diff(recording.unix_ms(time_ms[[0, -1]]) - time_ms[[0, -1]]) / 1000 == pytest.approx(
            step_s, abs=1
        )


async def test_a_stop_does_not_wait_for_the_period_and_overtakes_a_start(tmp_path):
    engine = build(tmp_path / "a.db", (QUICK[0], f'{QUICK[0]}\nscan = "60 s"'), mode="live", speed=1)
    task = asyncio.create_task(engine.run())
    await until(lambda: engine.scan.time_ms == 0)
    start, stop = await asyncio.gather(send(engine, "do", "resp1.start"), send(engine, "do", "rig.stop"))
    await until(lambda: engine.scan.time_ms)
    assert engine.scan.time_ms < 60_000 and not engine.scan.io.values["resp1.heating_running"]
    assert stop["ok"] and "overtook" in start["error"]
    engine.finish()
    await task
    engine.recorder.close()


async def test_a_flood_of_commands_is_cut_off(tmp_path):
    async with running(tmp_path / "a.db") as engine:
        answers = await asyncio.gather(*(send(engine, "set", "resp1.do", "1") for _ in range(700)))
        assert sum("too many" in answer["error"] for answer in answers) == 200


async def test_a_dose_is_on_disk_before_it_is_given(tmp_path):
    async with running(path := tmp_path / "a.db") as engine:
        recorded, write = [], engine.hardware.write

        def spy(outputs, pulses_s):
            if pulses_s.get("resp1.acid"):
                with Recording(path) as recording:
                    doses = json.loads(recording.checkpoint().text)["safeguards"]["doses"]["latest"]
                    recorded.append([(dose["number"], dose["volume_ml"]) for dose in doses.values()])
            write(outputs, pulses_s)

        engine.hardware.write = spy
        await send(engine, "set", "resp1.acid", "0.2")
        await until(lambda: recorded)
    assert recorded == [[(1, 0.2)]]


async def test_a_command_acknowledged_just_before_a_crash_survives_it(tmp_path):
    slow = (QUICK[0], f'{QUICK[0]}\nscan = "60 s"')
    engine = build(path := tmp_path / "a.db", slow, speed=1)
    task = asyncio.create_task(engine.run())
    await until(lambda: engine.scan.time_ms == 0)
    first = await send(engine, "set", "resp1.do_low", '{"value": 2.5, "id": "x"}')
    await send(engine, "do", "resp1.note", "foam")
    task.cancel()
    await asyncio.wait([task])
    engine.recorder.close()
    async with running(path) as engine:
        assert engine.scan.io.values["resp1.do_low"] == 2.5
        assert await send(engine, "set", "resp1.do_low", '{"value": 2.5, "id": "x"}') == first
    with Recording(path) as recording:
        assert [event.kind for event in recording.events(kinds=["note", "gap", "rig_changed"])] == [
            "rig_changed",
            "note",
            "gap",
        ]


async def test_an_unhandled_error_still_makes_the_hardware_safe(tmp_path):
    engine, stops = build(tmp_path / "a.db", speed=math.inf), []

    async def stop():
        stops.append("safe")
        return []

    engine.hardware.stop, engine.hardware.read = stop, lambda _: 1 / 0
    with pytest.raises(ZeroDivisionError):
        await engine.run()
    engine.recorder.close()
    assert stops == ["safe"]


async def test_a_reused_id_swallows_neither_another_command_nor_a_stop(tmp_path):
    async with running(tmp_path / "a.db") as engine:
        assert (await send(engine, "set", "resp1.do_low", '{"value": 2.5, "id": 1}'))["ok"]
        assert "was used" in (await send(engine, "set", "resp2.do_low", '{"value": 2.5, "id": 1}'))["error"]
        assert (await send(engine, "do", "rig.estop", '{"id": 1}'))["ok"]
        assert {hold.subject for hold in engine.scan.holds.all("emergency stop")} == {"resp1", "resp2"}


@pytest.mark.parametrize("trouble", [full_disk, locked_outright])
async def test_a_start_on_a_failing_disk_still_resumes(tmp_path, trouble):
    async with running(path := tmp_path / "a.db") as engine:
        await send(engine, "set", "resp1.do_low", "2.5")
    with trouble(path):
        assert build(path).scan.io.values["resp1.do_low"] == 2.5


async def test_damage_that_sqlite_does_not_notice_is_set_aside_too(tmp_path):
    async with running(path := tmp_path / "a.db"):
        pass
    with contextlib.closing(sqlite3.connect(path)) as db, db:
        db.execute("UPDATE signals SET definition = replace(definition, '{', '[')")
    assert build(path).recorder.replaced
