"""The server behind `labctl emulate`: it writes the rig file, and reads faults from standard input."""

import asyncio
import contextlib
import re
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from urllib.parse import quote, unquote

import tomlkit

from labctl.base.errors import InputError
from labctl.base.files import atomic_write
from labctl.rig.load import Rig
from labctl.simulation.emulated_devices import EmulatedDevices
from labctl.simulation.emulation import Emulation
from labctl.simulation.hardware import build_plants

_HEADING = "# Written by `labctl emulate`, which overwrites it."
_TICK_S = 0.1
_LONGEST_LINE = 1000


async def serve(rig: Rig, file: Path, speed: float, seed: int) -> None:
    plants = build_plants(rig.plants, seed)
    folder = file.with_name(f"{file.name}.ports")
    emulated_devices = EmulatedDevices(rig.devices, folder, _earlier_ports(file))
    emulation = Emulation(emulated_devices, plants, speed, _print_change)
    loop, stop = asyncio.get_running_loop(), asyncio.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: loop.call_soon_threadsafe(stop.set))
    with _locked(folder):
        async with emulated_devices:
            _write_rig_file(rig, emulated_devices, file)
            _print_message(
                f"Serving {len(emulated_devices.stations)} devices. In another terminal: labctl run {file}"
            )
            _follow_stdin(
                lambda line: asyncio.run_coroutine_threadsafe(_run_line(line, emulation), loop).result()
            )
            while not stop.is_set():
                await asyncio.sleep(_TICK_S)
                emulation.advance()


def _print_change(line: str) -> None:
    with contextlib.suppress(BrokenPipeError):  # the daemon still needs its devices when nobody watches
        print(line, flush=True)


def _print_message(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


def _earlier_ports(file: Path) -> dict[str, int]:
    """The TCP ports of the last run, to which a daemon may still be trying to connect."""
    text = file.read_text("utf-8-sig", "replace") if file.exists() else ""
    if text and not text.startswith(_HEADING):
        raise InputError(
            f"{file} exists, and was not written by `labctl emulate`. Give --write another name."
        )
    ports = re.findall(r"(?m)^# (\S+) listens on port (\d{1,5})$", text)
    return {unquote(name): int(port) for name, port in ports if int(port) <= 0xFFFF}


@contextlib.contextmanager
def _locked(folder: Path) -> Iterator[None]:
    folder.mkdir(exist_ok=True)
    with (folder / "lock").open("w") as lock:
        if sys.platform != "win32":
            import fcntl

            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise InputError(
                    "another emulator is serving this file. Stop it, or give --write another name."
                ) from None
        yield


def _write_rig_file(rig: Rig, emulated_devices: EmulatedDevices, file: Path) -> None:
    stations = emulated_devices.stations
    devices = {name: {**keys, **stations[name].keys} for name, keys in rig.document["devices"].items()}
    ports = [
        f"# {quote(name)} listens on port {each.tcp_port}" for name, each in stations.items() if each.tcp_port
    ]
    text = "\n".join([_HEADING, *ports, "", tomlkit.dumps({**rig.document, "devices": devices})])
    with atomic_write(file) as draft:
        draft.write_text(text, "utf-8")


def _follow_stdin(run_line: Callable[[str], None]) -> None:
    def follow() -> None:
        # Not sys.stdin: Python aborts at exit if a daemon thread holds the lock of its buffer.
        with contextlib.suppress(Exception), open(0, "rb", buffering=0, closefd=False) as stdin:
            while line := stdin.readline(_LONGEST_LINE):
                run_line(line.decode("utf-8-sig", "replace"))

    if sys.stdin:
        if sys.platform != "win32":
            signal.signal(signal.SIGTTIN, signal.SIG_IGN)  # or a job in the background would be suspended
        threading.Thread(target=follow, daemon=True).start()


async def _run_line(line: str, emulation: Emulation) -> None:
    match line.split():
        case []:
            pass
        case ["faults"]:
            for name, faults in emulation.faults().items():
                _print_message("\n".join(f"{name} {fault}: {meaning}" for fault, meaning in faults.items()))
        case [name, fault, *state] if state in ([], ["on"], ["off"]):
            try:
                await emulation.inject(name, fault, state != ["off"])
            except (InputError, OSError) as error:
                _print_message(str(error))
            else:
                _print_message(f"{name} {fault} {'off' if state == ['off'] else 'on'}")
        case _:
            _print_message("Type `faults` to list the faults, or `NAME FAULT on|off`.")
