"""The running rig with a disk that hangs, and with a recording that is replaced, moved or deleted."""

import asyncio
import contextlib
import math
import time

import numpy as np
import pytest

from labctl.engine.engine import Engine
from labctl.engine.requests import parse_request
from labctl.engine.simulated_rig import simulated_hardware
from labctl.recording import recorder, writer
from labctl.recording.reader import Recording
from labctl.remote.web.health import Health
from support.disks import hung_disk, until
from support.rigs import rig


@contextlib.asynccontextmanager
async def running(path, *edits, speed=50, **options):
    loaded = rig("respirometer", *edits)
    engine = Engine(loaded, simulated_hardware(loaded, 1), path, "simulated", speed, **options)
    engine.live.listeners.append((events := []).append)
    engine.seen = lambda kind, **data: [
        e for e in events if e.kind == kind and data.items() <= e.data.items()
    ]
    task = asyncio.create_task(engine.run())
    await until(lambda: engine.scan.time_ms)
    await engine.recorder.flush()
    try:
        yield engine
    finally:
        engine.finish()
        await task
        assert engine.recorder.close() is None


async def send(engine, verb, target, payload=""):
    return await engine.dispatcher.submit(parse_request(verb, target, payload.encode()), "test")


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
