"""The recorder's thread, with a disk that hangs and with entries that cannot be written."""

import asyncio
import dataclasses

import pytest

from labctl.base.frames import Frame
from labctl.base.signals import Event, Quality
from labctl.recording import recorder as recorder_module
from labctl.recording.format import Applied, Checkpoint
from labctl.recording.reader import Recording
from labctl.recording.recorder import Recorder
from support.disks import frames, hung_disk, note, session, until


@pytest.fixture
async def recorder(tmp_path):
    recorder = Recorder(tmp_path / "a.db")
    recorder.add(*session())
    recorder.start()
    assert await recorder.flush()
    yield recorder
    assert recorder.close() is None


async def test_a_checkpoint_outlasts_the_frames_that_find_no_room(recorder, monkeypatch):
    monkeypatch.setattr(recorder_module, "MOST_WAITING", 10)
    with hung_disk():
        recorder.add(note(1))
        for frame in frames(range(100)):
            applied = [Applied(frame.time_ms, (1,))] if frame.time_ms == 50_000 else []
            recorder.add(frame, *applied, Checkpoint(frame.time_ms, str(frame.time_ms)))
        assert recorder.lost_scans > 80 and recorder.backlog <= 12
    assert await recorder.flush()
    with Recording(recorder.path) as recording:
        assert recording.checkpoint() == Checkpoint(99_000, "99000")
        assert next(recording.commands()).applied_ms == 50_000


async def test_a_checkpoint_is_committed_with_its_scan(recorder):
    for frame in frames(range(300)):
        recorder.add(frame, Checkpoint(frame.time_ms, "{}"))
        written = recorder.flush()
        with Recording(recorder.path) as recording:
            checkpoint = recording.checkpoint()
            assert recording.end_ms == (checkpoint and checkpoint.time_ms)
    assert await written


async def test_those_who_wait_for_a_hung_disk_are_told_and_forgotten(recorder, monkeypatch):
    monkeypatch.setattr(recorder_module, "HANG_S", 0.3)
    monkeypatch.setattr(recorder_module, "MOST_WAITING", 100)
    with hung_disk():
        recorder.add(*frames([0]))
        waiters = [recorder.flush() for _ in range(1000)]
        assert sum(not waiter.done() for waiter in waiters) <= 200
        assert not any(await asyncio.gather(*waiters))
        assert "does not answer" in recorder.problem and not recorder.flush().result()
    await until(lambda: not recorder.problem)
    assert await recorder.flush()


@pytest.mark.parametrize("sealed", [False, True])
@pytest.mark.parametrize(
    "spoilt",
    [
        {"events": [Event(1, "a", "odd", "no JSON", {"x": object()})]},
        {"events": [Event(float("nan"), "a", "odd", "no time")]},
        {"samples": {"a.tmp": 0.01, "a.undeclared": 1.0}},
        {"samples": {"a.tmp": 0.01, "a.phase": "undeclared"}},
        {"samples": {"a.tmp": 0.01, "a.phase": object()}},
        {"dated_ms": {"a.undeclared": 0}},
    ],
)
async def test_what_cannot_be_written_is_left_out_and_said_once(recorder, spoilt, sealed):
    for second in (1, 2):
        frame = dataclasses.replace(Frame(second * 1000, {"a.tmp": 0.01}), **spoilt)
        recorder.add(frame, Event(1, "a", "sound", ""), *frames([600] if sealed and second == 2 else []))
        assert await recorder.flush()
    assert ["left out" in notice.message for notice in recorder.notices] == [True]
    with Recording(recorder.path) as recording:
        assert recording.series("a.tmp", 0, 2000).values.tolist() == [0.01, 0.01]
        assert [event.kind for event in recording.events()] == ["sound", "sound"]
        assert set(recording.series("a.phase").readings(recording.signal("a.phase"))) <= {Quality.BAD}


async def test_half_a_character_is_written_as_its_code(recorder):
    recorder.add(Event(0, "a", "note", "foam \ud83d"), note(1, "\ud83d"), Checkpoint(0, '"\ud83d"'))
    assert await recorder.flush()
    with Recording(recorder.path) as recording:
        assert next(recording.events()).message == r"foam \ud83d"
        assert recording.checkpoint().text == r'"\ud83d"'


async def test_a_command_that_cannot_be_written_is_not_called_written(recorder):
    recorder.add(note(1, object()))
    await until(lambda: recorder.notices)
    assert not await recorder.flush()
    recorder.add(note(2))
    assert await recorder.flush()
