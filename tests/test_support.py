"""What the other tests rely on: the guards fire, a reserved port is held, and a fork is as good as new."""

import contextlib
import errno
import os
import re
import socket
import subprocess

import pytest

import support
from support import ROOT, assert_clean, labctl, reserved_port
from support.daemons import is_listening
from support.forks import ForkServer

SAMPLES = """
import asyncio, socket, subprocess, sys, threading, warnings
from support import assert_clean

kept = []

async def die():
    raise KeyError("unseen")

async def forget():
    kept.append(asyncio.create_task(asyncio.Event().wait()))

async def test_running_task():
    await forget()

def test_running_task_in_its_own_loop():
    asyncio.run(forget())

async def test_dead_task():
    await asyncio.wait([asyncio.create_task(die())])

async def test_dead_task_that_is_kept():
    kept.append(asyncio.create_task(die()))
    await asyncio.wait(kept[-1:])

def test_warning():
    warnings.warn("old", DeprecationWarning)

def test_open_socket():
    cycle = [socket.socket()]
    cycle.append(cycle)

def test_dead_thread():
    thread = threading.Thread(target=lambda: 1 / 0)
    thread.start()
    thread.join()

def test_running_task_in_a_process():
    script = "import asyncio\\nasync def main(): asyncio.create_task(asyncio.sleep(99))\\nasyncio.run(main())"
    assert_clean(subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stderr)

def test_warning_in_a_process():
    subprocess.run([sys.executable, "-c", "import warnings; warnings.warn('old')"], check=True)

async def test_tidy():
    await forget()
    kept[-1].cancel()
    await asyncio.gather(die(), return_exceptions=True)
"""
FAULTS = {
    "running_task": "Task was left running",
    "running_task_in_its_own_loop": "Task was left running",
    "dead_task": "never retrieved: KeyError('unseen')",
    "dead_task_that_is_kept": "never retrieved: KeyError('unseen')",
    "warning": "DeprecationWarning: old",
    "open_socket": "PytestUnraisableExceptionWarning",
    "dead_thread": "PytestUnhandledThreadExceptionWarning",
    "running_task_in_a_process": "Task was left running",
    "warning_in_a_process": "CalledProcessError",
}


def test_each_guard_fails_the_test_at_fault_and_no_other(pytester, monkeypatch):
    monkeypatch.delenv("PYTHONWARNINGS")
    monkeypatch.delenv("PYTHONPATH")
    monkeypatch.setenv("COLUMNS", "300")
    settings = ("-c", ROOT / "pyproject.toml", "--rootdir", pytester.path, "-p", "no:hypothesispytest")
    lines = pytester.runpytest_subprocess(*settings, pytester.makepyfile(SAMPLES)).outlines
    failures = [line.partition("::test_")[2] for line in lines if re.match(r"(FAILED|ERROR) \S+::", line)]
    reasons = dict(failure.split(" - ", 1) for failure in failures)
    assert reasons.keys() == FAULTS.keys()
    assert {name: reason for name, reason in reasons.items() if FAULTS[name] not in reason} == {}


@pytest.mark.parametrize(
    "errors",
    [
        "Traceback (most recent call last):",
        "ResourceWarning: unclosed file",
        "Task was destroyed but it is pending!",
    ],
)
def test_a_process_may_not_complain_either(errors):
    with pytest.raises(AssertionError):
        assert_clean(errors)


def test_a_reserved_port_is_held_before_and_after_its_server():
    port = reserved_port()
    for _ in range(2):
        assert not is_listening(port)
        with socket.socket() as other, pytest.raises(OSError, match=os.strerror(errno.EADDRINUSE)):
            other.bind(("127.0.0.1", port))
        with socket.create_server(("127.0.0.1", port)):
            assert is_listening(port)


@pytest.fixture
def forking(monkeypatch):
    with contextlib.closing(ForkServer()) if not support.fork_server else contextlib.nullcontext() as own:
        monkeypatch.setattr(support, "fork_server", own or support.fork_server)
        yield


@pytest.mark.parametrize(("args", "status"), [(("check", "respirometer"), 0), (("chek",), 2)])
def test_a_fork_answers_as_a_new_interpreter_does(forking, tmp_path, args, status):
    forked, new = (labctl(*args, expect=status, cwd=tmp_path, fresh=fresh) for fresh in (False, True))
    assert (forked.stdout, forked.stderr) == (new.stdout, new.stderr)


def test_a_fork_that_runs_too_long_is_ended(forking, tmp_path):
    with pytest.raises(subprocess.TimeoutExpired):
        labctl("run", "respirometer", "--sim", "--broker", "off", "--web", "off", cwd=tmp_path, timeout=0.1)
    assert labctl("--version").stdout.startswith("labctl")
