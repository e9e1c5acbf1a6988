import contextlib
import errno
import os
import stat

import pytest

from labctl.base.files import atomic_write


def test_two_writers_of_one_file_each_publish_the_whole_of_theirs(tmp_path):
    path = tmp_path / "copy.db"
    with atomic_write(path) as first:
        first.write_text("first ")
        with atomic_write(path) as second:
            second.write_text("second")
        assert path.read_text() == "second"
        with first.open("a") as file:
            file.write("writer")
    assert path.read_text() == "first writer"
    assert list(tmp_path.iterdir()) == [path]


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
