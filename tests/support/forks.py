"""Runs labctl in forks of an interpreter that has done the imports, which are most of a command's time.

Each command still has a process, streams, folder and environment of its own, and ends as Python does.
"""

import gc
import importlib
import os
import pkgutil
import runpy
import signal
import subprocess
import sys
import tempfile
import threading
from multiprocessing.connection import Connection, Pipe
from pathlib import Path

_STREAMS = ("stdin", "stdout", "stderr")
_READ_AT_START = ("PYTHON", "LANG", "LC_", "TZ")
_LIBRARIES = ("openpyxl", "pandas", "pint", "scipy.integrate", "scipy.optimize", "scipy.stats")


def _read_at_start(environment):
    return {name: value for name, value in environment.items() if name.startswith(_READ_AT_START)}


class ForkServer:
    def __init__(self):
        self._started_with = _read_at_start(os.environ)
        self._busy = threading.Lock()
        self._link, far = Pipe()
        with far:
            self._process = subprocess.Popen(
                [sys.executable, "-P", __file__, str(far.fileno())],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                pass_fds=[far.fileno()],
            )

    def close(self):
        self._link.close()
        self._process.kill()
        self._process.wait()

    def run(self, args, *, cwd=".", env=None, input="", timeout=None, **others):
        """As `subprocess.run` with captured text. None if it takes a new interpreter to do what is asked."""
        env = dict(os.environ if env is None else env)
        if others or _read_at_start(env) != self._started_with or self._busy.locked():
            return None
        with self._busy, tempfile.TemporaryDirectory() as folder:
            stdin, stdout, stderr = files = [Path(folder, name) for name in _STREAMS]
            stdin.write_text(input)
            self._link.send((args, Path(cwd).absolute(), env, files))
            pid = self._link.recv()
            try:
                if not self._link.poll(timeout):
                    raise subprocess.TimeoutExpired(args, timeout)
            except BaseException:
                os.kill(pid, signal.SIGKILL)
                raise
            finally:
                status = self._link.recv()
            return subprocess.CompletedProcess(args, status, stdout.read_text(), stderr.read_text())


def _import_everything():
    for name in _LIBRARIES:
        importlib.import_module(name)
    for module in pkgutil.walk_packages(importlib.import_module("labctl").__path__, "labctl."):
        if not module.name.endswith("__main__"):
            importlib.import_module(module.name)
    sys.modules["labctl.base.units"]._registry()


def _serve(link):
    """Returns only in a fork, with what that is to run."""
    while True:
        try:
            request = link.recv()
        except EOFError:
            sys.exit()
        if not (pid := os.fork()):
            return request
        link.send(pid)
        link.send(os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]))


def _become_labctl(args, cwd, env, files):
    for number, file in enumerate(files):
        with file.open("wb" if number else "rb") as stream:
            os.dup2(stream.fileno(), number)
    os.chdir(cwd)
    os.environ.clear()
    os.environ.update(env)
    sys.argv[1:] = args
    runpy.run_module("labctl", run_name="__main__", alter_sys=True)


if __name__ == "__main__":
    gc.disable()
    _import_everything()
    gc.freeze()
    gc.enable()
    with Connection(int(sys.argv[1])) as link:
        request = _serve(link)
    _become_labctl(*request)
