"""The running rig with a disk that hangs, and with a recording that is replaced, moved or deleted."""

import asyncio
import math
import shutil
import signal
import time

import numpy as np
import pytest

from labctl.recording import recorder, writer
from labctl.recording.files import back_up
from labctl.recording.reader import Recording
from labctl.remote.web.health import Health
from support import labctl, wait_until
from support.daemons import Daemon
from support.disks import ask, hung_disk, until
from support.engines import running, send


def failed(engine, state="raised"):
    return engine.seen("alarm", name="rig.recording_failed", state=state)


@pytest.mark.slow
async def test_a_hung_disk_raises_the_alarm_and_fails_the_health_check(tmp_path):
    async with running(path := tmp_path / "a.db", speed=10) as engine:
        with hung_disk():
            began_s = time.monotonic()
            await until(lambda: failed(engine))
            assert 4 < time.monotonic() - began_s < 15
            assert "the recording cannot be written" in Health(engine).verdict()["problems"]
        await until(lambda: failed(engine, "cleared"))
    with Recording(path) as recording:
        assert np.diff(recording.series("resp1.do").time_ms).max() == 1000


@pytest.mark.slow
async def test_a_writer_that_is_only_short_of_processor_time_raises_no_alarm(tmp_path, monkeypatch):
    pack = writer.pack
    monkeypatch.setattr(recorder, "HANG_S", 1.5)
    monkeypatch.setattr(writer, "pack", lambda *args: time.sleep(0.02) or pack(*args))
    async with running(tmp_path / "a.db", speed=math.inf) as engine:
        await until(lambda: engine.scan.time_ms > 3_000_000)
    assert not failed(engine)


async def test_an_event_that_cannot_be_written_does_not_block_the_rest(tmp_path):
    async with running(path := tmp_path / "a.db") as engine:
        engine.announce("resp1", "result", "odd", value=object())
        assert (await send(engine, "do", "resp1.note", "foam"))["ok"]
        await until(lambda: engine.seen("note") and engine.seen("recording"))
    with Recording(path) as recording:
        assert {event.kind for event in recording.events(kinds=["result", "note", "recording"])} == {
            "note",
            "recording",
        }


def notes(path):
    assert ask(path, "PRAGMA integrity_check") == "ok"
    with Recording(path) as recording:
        return [r.command.value for r in recording.commands() if r.answer["ok"] and r.command.verb == "do"]


async def write_notes(engine, texts):
    """Those that were acknowledged."""
    return [text for text in texts if (await send(engine, "do", "resp1.note", text))["ok"]]


def assert_no_scan_is_lost(path):
    with Recording(path) as recording:
        time_ms = recording.series("scans").time_ms
        assert time_ms[0] == 0 and np.diff(time_ms).max() == 1000


async def test_a_copy_renamed_over_the_recording_loses_nothing(tmp_path):
    async with running(path := tmp_path / "a.db") as engine:
        back_up(path, copy := tmp_path / "synced")
        acknowledged = await write_notes(engine, ["before"])
        copy.replace(path)
        acknowledged += await write_notes(engine, [f"note {n}" for n in range(100)])
        assert len(acknowledged) > 90 and notes(path) == acknowledged
        await until(lambda: failed(engine) and failed(engine, "cleared"))
    (kept,) = tmp_path.glob("a.replaced-*.db")
    assert kept.name in engine.seen("recording")[0].message and notes(kept) == []
    assert_no_scan_is_lost(path)


async def test_an_older_copy_written_over_the_recording_loses_no_command(tmp_path):
    async with running(path := tmp_path / "a.db"):
        pass
    older = path.read_bytes()
    async with running(path) as engine:
        acknowledged = await write_notes(engine, [f"{n} {'x' * 400}" for n in range(40)])
    async with running(path) as engine:
        path.write_bytes(older)
        acknowledged += await write_notes(engine, ["after"])
        await until(lambda: failed(engine) and engine.seen("loss"))
    assert [text for text in notes(path) if text] == acknowledged and len(acknowledged) == 41


async def test_a_moved_recording_opens_whole_and_the_rig_goes_on(tmp_path):
    async with running(path := tmp_path / "a.db") as engine:
        assert (await send(engine, "set", "resp1.do_low", "2.5"))["ok"]
        await write_notes(engine, ["before"])
        path.rename(moved := tmp_path / "moved.db")
        await write_notes(engine, ["after"])
        assert notes(moved) == ["before"] and notes(path) == ["before", "after"]
        await until(lambda: failed(engine))
    assert_no_scan_is_lost(path)
    async with running(path) as engine:
        assert engine.scan.io.values["resp1.do_low"] == 2.5


async def test_a_deleted_recording_is_back_within_seconds_however_slow_the_scan(tmp_path):
    async with running(path := tmp_path / "a.db") as engine:
        await write_notes(engine, ["before"])
        engine.pace.speed = 1e-6
        await until(lambda: not engine.recorder.backlog)
        path.unlink()
        async with asyncio.timeout(8):
            await until(path.exists)
        assert notes(path) == ["before"]
    assert_no_scan_is_lost(path)


@pytest.mark.slow
@pytest.mark.parametrize("mishap", ["moved", "replaced", "deleted"])
def test_a_kill_before_the_daemon_has_noticed_loses_nothing(tmp_path, mishap):
    args = (
        "respirometer",
        "--sim",
        "--broker",
        "off",
        "--web",
        "off",
        "--recording",
        (path := tmp_path / "a.db"),
    )
    labctl("run", *args, "--speed", "max", "--for", "5s")
    older = shutil.copyfile(path, tmp_path / "older")
    with Daemon(*args, "--set", "resp1.do_low=2.5") as daemon:
        wait_until(lambda: last_do_low(path) == 2.5)
        daemon.process.send_signal(signal.SIGSTOP)
        {"moved": lambda: path.rename(older), "replaced": lambda: older.replace(path)}.get(
            mishap, path.unlink
        )()
    labctl("run", *args, "--speed", "max", "--for", "5s")
    with Recording(path) as recording:
        assert len(recording.sessions) == 3 and last_do_low(path) == 2.5
        assert "rig.recording_failed" in [event.data["name"] for event in recording.events(kinds=["alarm"])]


def last_do_low(path):
    with Recording(path) as recording:
        return recording.last_sample("resp1.do_low").values[0]


async def test_a_log_without_its_file_is_no_first_start(tmp_path):
    (tmp_path / "a.db-wal").write_bytes(b"log")
    async with running(tmp_path / "a.db") as engine:
        assert engine.seen("doubt")
