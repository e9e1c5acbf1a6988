"""Running part of labctl in a child process, so that it costs the daemon no time or memory."""

import asyncio
import contextlib
import os
import subprocess
import sys
from collections.abc import Iterator

_NICENESS = 10


@contextlib.contextmanager
def child(module: str, *args: str, gentle: bool = True) -> Iterator["subprocess.Popen[bytes]"]:
    """Run `python -m module` with pipes, and kill it on leaving the block. `gentle` lowers its priority.

    Not asyncio's own subprocess, which the selector loop lacks on Windows.
    """
    pipe = subprocess.PIPE
    # -P keeps a stray file in the working folder from standing in for a module.
    process = subprocess.Popen(
        [sys.executable, "-P", "-m", module, *args], stdin=pipe, stdout=pipe, stderr=pipe
    )
    try:
        if gentle and sys.platform != "win32":
            with contextlib.suppress(OSError):
                os.setpriority(os.PRIO_PROCESS, process.pid, _NICENESS)
        yield process
    finally:
        process.kill()
        process.wait()
        for stream in filter(None, (process.stdin, process.stdout, process.stderr)):
            with contextlib.suppress(OSError):  # input that the child never read
                stream.close()


async def run_labctl(*args: str) -> tuple[int, str, str]:
    """The exit status, standard output and standard error of a labctl command."""
    with child("labctl", *args) as process:
        reading = asyncio.get_running_loop().run_in_executor(None, process.communicate)
        try:
            output, errors = await asyncio.shield(reading)
        finally:
            # If cancelled, let the thread end before its pipes are closed under it.
            process.kill()
            await reading
        return process.returncode, output.decode(errors="replace"), errors.decode(errors="replace")
