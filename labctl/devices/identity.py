"""Telling whether two devices are one instrument, or on one line, however their addresses are spelt."""

import contextlib
import ipaddress
import os
import socket
import threading
from pathlib import Path

from labctl.devices.options import DeviceOptions, SerialPort, TcpPort
from labctl.devices.ports import path_of

_LOOK_UP_S = 1.0


def instrument_names(options: DeviceOptions) -> set[str]:
    """Two devices are the same instrument if they have one of these in common. It may block for a second."""
    if options.instrument is None:
        return line_names(options)
    if isinstance(endpoint := options.endpoint, SerialPort):
        given, spellings = endpoint.port, _port_names(endpoint.port)
    elif options.network_host:
        given, spellings = options.network_host, _host_names(options.network_host)
    else:
        return {options.instrument.lower()}
    return {spelling.join(options.instrument.rsplit(given, 1)).lower() for spelling in spellings}


def line_names(options: DeviceOptions) -> set[str]:
    """The same for the serial port or the TCP port, which several instruments may share."""
    if isinstance(endpoint := options.endpoint, SerialPort):
        return _port_names(endpoint.port)
    if isinstance(endpoint, TcpPort):
        return {f"{host}:{endpoint.port}" for host in _host_names(endpoint.host)}
    return set()


def _port_names(port: str) -> set[str]:
    names = {port if os.name == "posix" else port.upper()}
    with contextlib.suppress(OSError, ValueError, RuntimeError):  # it is not plugged in
        path = Path(path_of(port))
        # With the time at which it appeared, since ttyUSB0 may be another adapter after a replug.
        names.add(f"{path.resolve()}@{path.stat().st_ctime_ns}" if os.name == "posix" else str(path))
    return names


def _host_names(host: str) -> set[str]:
    with contextlib.suppress(ValueError):
        return {str(ipaddress.ip_address(host))}
    addresses: list[str] = []

    def look_up() -> None:
        with contextlib.suppress(OSError, UnicodeError):
            addresses.extend([str(each[4][0]) for each in socket.getaddrinfo(host, None)])

    # In a thread, since a name server that is down must not keep the rig from starting.
    thread = threading.Thread(target=look_up, name="labctl-look-up", daemon=True)
    thread.start()
    thread.join(_LOOK_UP_S)
    return {host.lower(), *addresses}
