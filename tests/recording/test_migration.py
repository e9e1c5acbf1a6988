"""From format 1 to format 2: all or nothing, and only by writing."""

import contextlib
import itertools
import os
import shutil
import sqlite3
import subprocess

import pytest

from labctl.recording.format import Checkpoint
from labctl.recording.reader import Recording
from labctl.recording.writer import Writer
from support import ROOT, labctl
from support.disks import ask, full_disk
from support.kills import killed_at_each_step

OLD = ROOT / "tests" / "promises" / "0.1.0" / "recordings" / "format-1.db"
CHECKPOINT = Checkpoint(1, "".join(f"{n**7:x}" for n in range(3000)))


def contents(path):
    with Recording(path) as recording:
        samples = [recording.series(name).values.tobytes() for name in recording.signals]
        return samples, list(recording.events()), list(recording.commands()), recording.sessions


def is_migrated(path, before):
    """Also asserts that it is wholly one format or the other."""
    assert contents(path) == before and ask(path, "PRAGMA integrity_check") == "ok"
    tables = ask(path, "SELECT count(*) FROM sqlite_master WHERE name IN ('checkpoint', 'parts')")
    with Recording(path) as recording:
        found = ask(path, "PRAGMA user_version"), tables, recording.checkpoint()
    assert found in [(1, 0, None), (2, 2, CHECKPOINT)]
    return bool(tables)


def migrate(path, arm=lambda: None):
    if not path.exists():
        shutil.copyfile(OLD, path)
    arm()
    with contextlib.closing(Writer(path)) as writer:
        writer.write([CHECKPOINT])


@pytest.fixture
def old(tmp_path_factory):
    return shutil.copyfile(OLD, tmp_path_factory.mktemp("old") / "a.db")


@pytest.mark.slow
def test_a_kill_at_any_step_leaves_one_format_or_the_other(old, tmp_path):
    before, paths = contents(old), killed_at_each_step(migrate, tmp_path)
    assert [key for key, _ in itertools.groupby(is_migrated(path, before) for path in paths)] == [False, True]
    for path in paths:
        migrate(path)
        assert is_migrated(path, before)


def test_a_disk_that_fills_at_any_point_leaves_format_1(old):
    before = contents(old)
    for room in itertools.count(0, 4000):
        with contextlib.suppress(sqlite3.OperationalError), full_disk(room):
            migrate(old)
            break
        assert not is_migrated(old, before)
    assert room > 36_000 and is_migrated(old, before)  # the log's index alone takes 32,768 bytes


@pytest.mark.slow
def test_reading_never_migrates(old, tmp_path):
    for command in ("info", "export"):
        labctl(command, old)
    labctl("report", old, "-o", tmp_path / "a.html")
    labctl("backup", old, "-o", tmp_path / "b.db")
    assert old.read_bytes() == OLD.read_bytes() and list(old.parent.iterdir()) == [old]
    assert ask(tmp_path / "b.db", "PRAGMA user_version") == 1


@pytest.mark.skipif("LABCTL_0_1_0" not in os.environ, reason="LABCTL_0_1_0 names no labctl of that release")
def test_release_0_1_0_refuses_format_2_and_leaves_it_alone(old):
    migrate(old)
    before = old.read_bytes()
    run = ["run", "respirometer", "--sim", "--broker", "off", "--web", "off", "--for", "1s", "--recording"]
    for command in (["info"], run):
        done = subprocess.run([os.environ["LABCTL_0_1_0"], *command, old], capture_output=True, text=True)
        assert done.returncode == 2 and "has format 2, from a newer labctl. Upgrade" in done.stderr
    assert old.read_bytes() == before and list(old.parent.iterdir()) == [old]
