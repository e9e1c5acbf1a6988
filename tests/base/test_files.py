import contextlib
import errno
import os
import stat
import subprocess
import sys

import pytest

from labctl.base.files import atomic_write

KILLED = """
import os, pathlib, sys
from labctl.base.files import atomic_write
with atomic_write(pathlib.Path(sys.argv[1])) as draft:
    pathlib.Path(f"{draft}-journal").touch()
    os._exit(0)
"""


def test_the_next_write_clears_what_a_killed_one_left_of_that_file_alone(tmp_path):
    for name in ("copy[1].db", "other.db"):
        subprocess.run([sys.executable, "-c", KILLED, tmp_path / name], check=True)
    assert len(list(tmp_path.glob("labctl-partial-*"))) == 4
    with atomic_write(tmp_path / "copy[1].db") as draft:
        draft.write_text("whole")
    assert (tmp_path / "copy[1].db").read_text() == "whole"
    assert len(list(tmp_path.iterdir())) == 3


@pytest.mark.parametrize(("code", "fails"), [("EIO", True), ("ENOSPC", True), ("EINVAL", False)])
def test_a_folder_that_cannot_be_synced_is_an_error_only_if_its_disk_fails(
    tmp_path, monkeypatch, code, fails
):
    def fsync(descriptor):
        if stat.S_ISDIR(os.fstat(descriptor).st_mode):
            raise OSError(getattr(errno, code), code)

    monkeypatch.setattr(os, "fsync", fsync)
    with (
        pytest.raises(OSError, match=code) if fails else contextlib.nullcontext(),
        atomic_write(tmp_path / "a"),
    ):
        pass
    assert [path.name for path in tmp_path.iterdir()] == ["a"]
