"""The live file under mishaps and cuts, with a kill or a full disk at every step."""

import contextlib
import itertools
import os
import shutil
import sqlite3
import subprocess
from collections import deque

import pytest

from labctl.base.errors import InputError
from labctl.recording.cutting import Cut
from labctl.recording.files import back_up
from labctl.recording.format import Checkpoint
from labctl.recording.live_file import LiveFile
from labctl.recording.reader import Recording
from labctl.recording.recorder import Recorder
from support import LABCTL, lacking, program
from support.disks import ask, frames, full_disk, hung_disk, note, session
from support.kills import killed_at_each_step

NEWEST = Checkpoint(1_299_000, "newest")


def begun(path):
    """A live file whose log holds the newest, and beside it an older copy."""
    file = LiveFile(path, deque())
    file.write([*session(), *frames(range(100)), Checkpoint(99_000, "old")])
    file.close()
    shutil.copyfile(path, path.with_name("older"))
    file = LiveFile(path, deque())
    file.write([*frames(range(100, 700)), *(note(n, "x" * 500) for n in range(1, 50))])
    file.close()
    file = LiveFile(path, notices := deque())
    file.write([*frames(range(700, 1300)), note(50), NEWEST])
    file.said = lambda: " | ".join(notice.message for notice in notices)
    return file


def overwrite(path):
    subprocess.run(["cp", path.with_name("older"), path], check=True)


MISHAPS = {
    "replaced": lambda path: path.with_name("older").replace(path),
    "moved": lambda path: path.rename(path.with_name("moved.db")),
    "deleted": lambda path: path.unlink(),
}


def assert_whole(path, scans=1300):
    assert ask(path, "PRAGMA integrity_check") == "ok"
    with Recording(path) as recording:
        assert recording.series("a.tmp").time_s.tolist() == list(range(scans)) and not recording.warnings()


def assert_resumable(path):
    with Recording(path) as recording:
        assert recording.checkpoint() == NEWEST and recording.end_ms >= NEWEST.time_ms and recording.sessions
        assert [record.number for record in recording.commands() if record.applied_ms is None] == [
            *range(1, 51)
        ]


def restart(path):
    recorder = Recorder(path)
    assert_resumable(path)
    recorder.start()
    assert recorder.close() is None


def mend(path, arm, mishap):
    file = begun(path)
    MISHAPS[mishap](path)
    arm()
    file.confirm()


@pytest.mark.slow
@pytest.mark.parametrize("mishap", MISHAPS)
def test_a_kill_at_any_step_after_a_mishap_loses_nothing(tmp_path, mishap):
    for path in killed_at_each_step(mend, tmp_path, mishap):
        restart(path)
        assert_whole(path)
        for other in path.parent.glob("*.replaced-*.db"):
            assert_whole(other, 100)
        if mishap == "moved":
            assert_whole(moved := path.with_name("moved.db"))
            assert not moved.samefile(path)


def end_unclosed(path, _):
    end_unclosed.file = begun(path)


@pytest.mark.slow
@pytest.mark.parametrize("is_restored", [False, True])
@pytest.mark.parametrize("is_moved", [False, True])
def test_one_taken_away_with_its_log_after_a_kill_stays_away(tmp_path, is_moved, is_restored):
    (path,) = killed_at_each_step(end_unclosed, tmp_path)
    for name in ("a.db", "a.db-wal", "a.db-shm"):
        path.with_name(name).rename(tmp_path / name) if is_moved else path.with_name(name).unlink()
    if is_restored:
        shutil.copyfile(path.with_name("older"), path)
    assert not Recorder(path).notices
    assert sorted(each.name for each in path.parent.iterdir()) == ["a.db"] * is_restored + ["older"]
    if is_restored:
        assert_whole(path, 100)
    if is_moved:
        assert_whole(tmp_path / "a.db")


@pytest.mark.slow
def test_a_folder_that_was_moved_to_another_disk_after_a_kill_goes_on_as_it_is(tmp_path):
    (path,) = killed_at_each_step(end_unclosed, tmp_path)
    subprocess.run(["cp", "-a", path.parent, folder := tmp_path / "copy"], check=True)
    recorder = Recorder(folder / "a.db")
    recorder.start()
    assert recorder.close() is None and not recorder.notices
    assert sorted(each.name for each in folder.iterdir()) == ["a.db", "older"]
    assert_whole(folder / "a.db")


def mend_damage(path, arm):
    file = begun(path)
    arm()
    file.begin_anew()
    file.confirm()


@pytest.mark.slow
def test_a_kill_while_a_damaged_file_is_set_aside_keeps_the_state(tmp_path):
    for path in killed_at_each_step(mend_damage, tmp_path):
        restart(path)


@pytest.mark.parametrize("mishap", MISHAPS)
def test_a_file_system_without_links_is_rescued_from_the_open_file(tmp_path, monkeypatch, mishap):
    monkeypatch.setattr(os, "link", lambda *_: os.stat("/dev/null/none"))  # noqa: PTH116
    with contextlib.closing(begun(path := tmp_path / "a.db")) as file:
        MISHAPS[mishap](path)
        with full_disk(), pytest.raises(sqlite3.OperationalError):
            file.write(frames([1300]))
        file.write(frames([1300]))
    assert_whole(path, 1301)
    assert_resumable(path)


def test_a_log_without_its_file_is_kept_and_not_taken_for_a_first_start(tmp_path):
    (tmp_path / "a.db-wal").write_bytes(b"log")
    assert Recorder(tmp_path / "a.db").notices[0].is_alarm
    assert [file.read_bytes() for file in tmp_path.glob("a.damaged-*-wal")] == [b"log"]


def test_a_copy_of_the_second_name_is_not_believed(tmp_path):
    with contextlib.closing(begun(path := tmp_path / "a.db")):
        (second,) = tmp_path.glob("a.db.link-*")
    shutil.copyfile(tmp_path / "older", second)
    assert not Recorder(path).notices
    assert_whole(path)


@pytest.mark.parametrize("ending", ["-wal", "-shm"])
def test_a_deleted_log_loses_nothing(tmp_path, ending):
    with contextlib.closing(begun(path := tmp_path / "a.db")) as file:
        (tmp_path / f"a.db{ending}").unlink()
        file.write(frames([1300]))
        assert_whole(path, 1301)
    assert sorted(each.name for each in tmp_path.iterdir()) == ["a.db", "older"]


def test_a_moved_file_is_made_whole_once_its_reader_lets_go(tmp_path):
    with contextlib.closing(begun(path := tmp_path / "a.db")) as file:
        with Recording(path):
            file.write(frames([1300]))
            MISHAPS["moved"](path)
            file.write(frames([1301]))
            assert_whole(path, 1302)
        file.confirm()
        assert_whole(tmp_path / "moved.db", 1301)


def test_a_file_that_is_touched_or_folded_by_another_program_is_left_alone(tmp_path):
    with contextlib.closing(begun(path := tmp_path / "a.db")) as file:
        os.utime(path, (0, 0))
        file.confirm()
        with contextlib.closing(sqlite3.connect(path)) as other:
            other.execute("PRAGMA wal_checkpoint(TRUNCATE)")
        file.write(frames([1300]))
    assert not file.said()
    assert_whole(path, 1301)


def test_an_older_copy_written_over_it_is_noticed_and_the_state_is_kept(tmp_path):
    with contextlib.closing(begun(path := tmp_path / "a.db")) as file:
        overwrite(path)
        with pytest.raises(InputError, match="no longer holds"):
            file.write(frames([1300]))
        aside = file.begin_anew()
        file.write(frames([1300]))
    assert_resumable(path)
    assert_whole(aside, 100)
    with Recording(path) as recording:
        assert f"{aside.name} was damaged" in recording.warnings()[0]


def test_the_log_stays_small(tmp_path):
    with contextlib.closing(begun(tmp_path / "a.db")) as file:
        for number in range(100, 130):
            file.write([note(number, "x" * 500_000)])
            file.confirm()
        assert (tmp_path / "a.db-wal").stat().st_size < 5_000_000 and not file.said()


@pytest.mark.slow
def test_a_read_only_copy_with_a_log_and_no_index_opens(tmp_path):
    (copy := tmp_path / "copy").mkdir()
    with contextlib.closing(begun(tmp_path / "a.db")):
        subprocess.run(["cp", tmp_path / "a.db", tmp_path / "a.db-wal", copy], check=True)
    mount = 'mount --bind -o ro "$0" "$0" && exec "$@"'
    read_only = [program("unshare"), "--map-root-user", "--mount", "sh", "-c", mount, copy]
    if subprocess.run([*read_only, "true"], capture_output=True).returncode:
        lacking("the right to mount a folder read-only")
    done = subprocess.run([*read_only, *LABCTL, "export", copy / "a.db"], capture_output=True, text=True)
    assert (done.stderr, len(done.stdout.splitlines())) == ("", 1301)


def cut(path, arm):
    file = begun(path)
    arm()
    file.cut(Cut(1_300_000))
    file.write(frames([1300]))
    file.close()


@pytest.mark.slow
def test_a_kill_at_any_step_of_a_cut_loses_nothing(tmp_path):
    parts = set()
    for path in killed_at_each_step(cut, tmp_path):
        with Recording(path) as recording:
            scans, names = recording.end_ms // 1000 + 1, [part.name for part in recording.closed_parts]
        assert_whole(path, scans)
        restart(path)
        assert sorted(file.name for file in path.parent.iterdir()) == [*names, "a.db", "older"]
        assert_whole(path, scans)
        parts.add(len(names))
    assert parts == {0, 1}


def test_a_disk_that_fills_at_any_point_of_a_cut_loses_nothing(tmp_path):
    for room in itertools.count(0, 40_000):
        (folder := tmp_path / str(room)).mkdir()
        with contextlib.closing(begun(path := folder / "a.db")) as file, full_disk(room):
            file.cut(Cut(1_300_000))
            file.cut(Cut(1_300_000))  # waits for the first
        assert_whole(path)
        assert_resumable(path)
        assert not list(folder.glob("*closing*"))
        if "is begun" in file.said():
            break
        assert "could not be closed" in file.said()
    assert room


def test_a_move_during_a_cut_leaves_nothing_that_looks_damaged(tmp_path):
    with contextlib.closing(begun(path := tmp_path / "a.db")) as file:
        file.cut(Cut(1_300_000))
        MISHAPS["moved"](path)
        file.write(frames([1300]))
    assert sorted(each.name for each in tmp_path.iterdir()) == ["a.db", "moved.db", "older"]
    assert "could not be closed" in file.said()
    assert_whole(path, 1301)


def test_a_cut_does_not_fill_the_disk(tmp_path, monkeypatch):
    usage = shutil.disk_usage(tmp_path)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage._replace(free=1000))
    with contextlib.closing(begun(tmp_path / "a.db")) as file:
        file.cut(Cut(1_300_000))
    assert "MB of free disk" in file.said() and file.has_cut_failed


def test_a_reader_neither_holds_up_a_cut_nor_sees_it(tmp_path):
    with contextlib.closing(begun(path := tmp_path / "a.db")) as file, Recording(path) as before:
        file.cut(Cut(1_300_000))
        file.write(frames([1300]))
        file.cut(Cut(1_301_000))
        assert "is begun" in file.said() and len(before.series("a.tmp")) == 1300
    assert_whole(path, 1301)


def test_a_backup_of_a_series_goes_on_as_one_file(tmp_path):
    cut(tmp_path / "a.db", lambda: None)
    (folder := tmp_path / "elsewhere").mkdir()
    copy = folder / "a.db"
    assert back_up(tmp_path / "a.db", copy) == [] and list(folder.iterdir()) == [copy]
    restart(copy)
    assert_whole(copy, 1301)


async def test_each_side_of_a_cut_is_committed_with_its_own_checkpoint(tmp_path):
    recorder = Recorder(path := tmp_path / "a.db")
    with hung_disk():
        recorder.add(*session())
        recorder.start()
        for frame in frames(range(10)):
            if frame.time_ms == 5000:
                assert recorder.cut(Cut(5000)) and not recorder.cut(Cut(5000))
            recorder.add(frame, Checkpoint(frame.time_ms, "{}"))
    assert await recorder.flush() and recorder.close() is None
    for file, end_ms in ((path, 9000), (next(tmp_path.glob("a.2*.db")), 4000)):
        with Recording(file) as recording:
            assert recording.checkpoint().time_ms == recording.end_ms == end_ms
