"""Ways to measure a command or a running process."""

import os
import statistics
import time
from pathlib import Path

from support import labctl

OFF = ("--broker", "off", "--web", "off")


def median_of(runs, measure):
    return statistics.median(measure(run) for run in range(runs))


def seconds(*command):
    began = time.perf_counter()
    labctl(*command)
    return time.perf_counter() - began


def cpu_s(pid):
    """Of all its threads, from the scheduler's nanosecond count."""
    return (
        sum(int(task.read_text().split()[0]) for task in Path(f"/proc/{pid}/task").glob("*/schedstat")) / 1e9
    )


def _field(pid, file, name):
    lines = Path(f"/proc/{pid}/{file}").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(f"{name}:"))


def resident_mib(pid=None):
    return _field(pid or os.getpid(), "status", "VmRSS") / 1024


def written_bytes(pid):
    return _field(pid, "io", "write_bytes")
