"""Running a job on a recording again and again, with a SIGKILL one step later each time."""

import itertools
import os
import runpy
import signal
import subprocess
import sys
import threading
from pathlib import Path

_STEPS = {
    "execute",
    "executemany",
    "commit",
    "backup",
    "rename",
    "replace",
    "link",
    "unlink",
    "fsync",
    "close",
}


def killed_at_each_step(job, folder, *args):
    """The recording that each run left. The last ran to its end.

    `job(path, arm, *args)` is a function of a test file. Steps count once it has called `arm()`.
    """
    command = [sys.executable, __file__, job.__code__.co_filename, job.__name__, folder, *args]
    paths = os.pathsep.join(filter(None, [str(Path(__file__).parents[1]), os.environ.get("PYTHONPATH")]))
    one_thread = {"OPENBLAS_NUM_THREADS": "1", "PYTHONPATH": paths, "PYTHONSAFEPATH": "1"}
    subprocess.run(command, check=True, env=os.environ | one_thread)
    return [each / "a.db" for each in sorted(folder.iterdir())]


def _run(job, folder, step, args):
    steps = itertools.count()

    def watch(_frame, event, function):
        if event == "c_call" and function.__name__ in _STEPS and next(steps) == step:
            os.kill(os.getpid(), signal.SIGKILL)

    def arm():
        threading.setprofile(watch)
        sys.setprofile(watch)

    folder.mkdir()
    job(folder / "a.db", arm, *args)
    os._exit(0)


def _main(file, name, folder, *args):
    job = runpy.run_path(file)[name]
    for step in itertools.count():
        if not (child := os.fork()):
            _run(job, Path(folder, f"{step:04}"), step, args)
        if (status := os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])) != -signal.SIGKILL:
            sys.exit(status)


if __name__ == "__main__":
    _main(*sys.argv[1:])
