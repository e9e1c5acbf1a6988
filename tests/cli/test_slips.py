"""Slips at the command line, and settings files that the fuzzer broke."""

import sqlite3
import subprocess
import sys
from contextlib import closing

import pytest

from labctl.base.errors import InputError, suggest
from labctl.base.frames import Command
from labctl.base.version import VERSION
from labctl.control.scan import Scan
from labctl.rig.load import load_rig, parse_rig
from support import labctl
from support.rigs import edited, rig


def test_the_version_is_shown():
    assert labctl("--version").stdout == f"labctl {VERSION}\n"


def test_a_name_without_its_apparatus_is_offered_in_full():
    names = ["mbr.do", "mbr.do_setpoint", "resp1.do", "resp1.redo"]
    assert suggest("DO", names) == "Did you mean 'mbr.do' or 'resp1.do'?"


def test_a_recording_given_as_a_rig_is_called_a_recording(tmp_path):
    with closing(sqlite3.connect(tmp_path / "run.db")) as db:
        db.execute("CREATE TABLE chunks (data)")
    with pytest.raises(InputError, match=r"run\.db: is a recording"):
        load_rig(tmp_path / "run.db")


def test_emulating_an_ni_board_without_its_extra_names_the_extra(tmp_path):
    code = "import sys; sys.modules['grpc'] = None; from labctl.cli import main; main()"
    command = [sys.executable, "-c", code, "emulate", "pilot", "--write", tmp_path / "emulated.toml"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=60)
    assert done.returncode == 2
    assert "pip install 'labctl[ni]'" in done.stderr


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("scan = " + "9" * 5000, "not valid TOML"),
        (r'include = ["a\u0000.toml"]', "cannot be the name of a file"),
    ],
    ids=["endless number", "null in a path"],
)
def test_what_python_itself_refuses_is_bad_input(tmp_path, line, message):
    (tmp_path / "rig.toml").write_text(f'name = "lab"\n{line}\n')
    with pytest.raises(InputError, match=message):
        load_rig(tmp_path)


def test_an_include_that_a_recording_lacks_is_named():
    files = edited("pilot")
    del files["respirometer.toml"]
    with pytest.raises(InputError, match=r"respirometer\.toml: is included, but"):
        parse_rig(files)


def test_an_apparatus_given_after_its_action_gets_the_right_form():
    with pytest.raises(InputError, match=r"write mbr\.stop$"):
        Scan(rig("pilot").program).apply(Command("do", "rig.stop", "mbr"))
