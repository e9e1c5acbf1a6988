"""What tests of every layer share."""

import atexit
import contextlib
import os
import re
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
LABCTL = (sys.executable, "-m", "labctl")
fork_server = None
"""Set by conftest.py. The benchmarks, which time commands, go without."""


def lacking(what):
    """Skip on a developer's machine; in CI nothing may be missing."""
    (pytest.fail if os.environ.get("CI") else pytest.skip)(f"needs {what}")


def program(name):
    return shutil.which(name, path=os.environ["PATH"] + os.pathsep + "/usr/sbin") or lacking(name)


def reference(path):
    """A file of other people's data, which is kept outside the project."""
    file = ROOT.parent / "shared" / "data" / path
    return file if file.exists() else lacking(f"the reference file {path}")


def assert_clean(errors):
    """The standard error of a process shows no traceback, no warning of Python's, and no lost task."""
    assert not re.search(r"Traceback|\wWarning: |Exception ignored|Task was |never retrieved", errors), errors


@contextlib.contextmanager
def clean_stderr():
    """A file for the standard error of a process, which is checked when the block is left."""
    with tempfile.NamedTemporaryFile() as file:
        try:
            yield file
        finally:
            print(errors := Path(file.name).read_text())  # pytest shows it if the test fails
        assert_clean(errors)


def labctl(*args, expect=0, fresh=False, **options):
    """Run the command as a user does, and check its exit status and its standard error.

    Forks share their imports and their hash seed. Where those matter, ask for a `fresh` interpreter.
    """
    args = list(map(str, args))
    done = fork_server.run(args, **options) if fork_server and not fresh else None
    done = done or subprocess.run([*LABCTL, *args], capture_output=True, text=True, **options)
    assert_clean(done.stderr)
    assert done.returncode == expect, done.stdout[-2000:] + done.stderr[-2000:]
    return done


def reserved_port():
    """A loopback port that stays ours until this process ends, and refuses connections while nothing listens.

    Linux gives a bound port to nobody who asks for port 0, and to no outgoing connection. A server that
    names it and sets SO_REUSEADDR, as all of ours do, can still listen there, stop, and listen again.
    """
    holder = socket.socket()
    atexit.register(holder.close)
    holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    holder.bind(("127.0.0.1", 0))
    return holder.getsockname()[1]


def wait_until(condition, limit_s=30):
    """Poll until `condition()` is true, and return what it gave."""
    deadline = time.monotonic() + limit_s
    while not (result := condition()):
        assert time.monotonic() < deadline, f"still false after {limit_s} s: {condition}"
        time.sleep(0.02)
    return result
