"""`Claims`: keeping the other labctl processes on this PC from writing to a device.

A claim is a name that the system holds for a process, so it ends with the process, however that ends.
"""

import contextlib
import errno
import hashlib
import logging
import os
import re
import socket
import sys
from collections.abc import Collection
from pathlib import Path
from typing import Protocol

from labctl.base.errors import RefusedError
from labctl.devices.identity import instrument_names, line_names
from labctl.devices.options import SerialPort, TcpPort
from labctl.devices.wiring import DevicePlan

log = logging.getLogger("labctl.devices")

IN_USE = "is in use by another labctl"
_LOCK_FOLDER = Path("/tmp")  # on macOS, where the usual temporary folder is each user's own


class _Lock(Protocol):
    def close(self) -> None: ...


def claim_names(plan: DevicePlan) -> set[str]:
    """What a process must claim to use the device. It may block for a second."""
    endpoint = plan.options.endpoint
    if isinstance(endpoint, SerialPort):
        return line_names(plan.options)  # a line has only one master
    if isinstance(endpoint, TcpPort) and all(use == "input" for use in plan.used.values()):
        return set()  # any number may read it
    return instrument_names(plan.options)


class Claims:
    def __init__(self, owner: str) -> None:
        """`owner` tells another process who has the device."""
        self._owner = f"{owner}, process {os.getpid()}"
        self._held: set[str] = set()

    def take(self, device: str, names: Collection[str]) -> contextlib.ExitStack:
        """Claim the names until the result is closed. Raises `RefusedError` if another process has one."""
        with contextlib.ExitStack() as taken:
            for name in sorted(set(names) - self._held):
                key = f"labctl-{hashlib.sha256(name.encode(errors='replace')).hexdigest()[:20]}"
                try:
                    for lock in _lock(key, self._owner):
                        taken.callback(lock.close)
                except BlockingIOError:
                    raise RefusedError(f"{device} {IN_USE}{_holder(key)}.") from None
                except OSError as error:
                    log.error("%s cannot be claimed: %s. Control goes on.", device, error)
                self._held.add(name)
                taken.callback(self._held.discard, name)
            return taken.pop_all()


def _lock(key: str, owner: str) -> list[_Lock]:
    """Raises `BlockingIOError` if it is taken. No program that labctl starts inherits these."""
    if sys.platform == "linux":
        # Abstract sockets have no file, so neither permissions nor a private /tmp come between processes.
        locks: list[_Lock] = [_bound(key)]
        with contextlib.suppress(OSError):
            locks.append(_bound(f"{key}/{owner}"))
        return locks
    if sys.platform == "win32":
        from multiprocessing.connection import Listener

        try:
            return [Listener(rf"\\.\pipe\{key}")]
        except PermissionError:  # only the first can create a pipe of this name
            raise BlockingIOError from None
    import fcntl

    file = os.fdopen(os.open(_LOCK_FOLDER / f"{key}.lock", os.O_RDONLY | os.O_CREAT | os.O_NOFOLLOW, 0o444))
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError:
        file.close()
        raise
    return [file]


def _bound(name: str) -> socket.socket:
    """It never listens, so nothing can connect to it."""
    lock = socket.socket(socket.AF_UNIX)
    try:
        lock.bind(f"\0{name}"[:107])
    except OSError as error:
        lock.close()
        raise (BlockingIOError() if error.errno == errno.EADDRINUSE else error) from None
    return lock


def _holder(key: str) -> str:
    with contextlib.suppress(OSError):
        if found := re.search(rf"@{key}/([ -~]+)", Path("/proc/net/unix").read_text("latin-1")):
            return f" ({found[1]})"
    return ""
