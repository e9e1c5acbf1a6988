"""Serial ports and TCP connections behind one blocking interface. Every failure is an `OSError`."""

import errno
import select
import socket
from typing import Protocol

import serial

from labctl.devices.options import Endpoint, SerialPort, TcpPort

POLL_S = 0.02
_USB = "usb:"
_CURES = {
    errno.ENOENT: "there is no such port. Check the cable and the path.",
    errno.EACCES: "permission denied. Add this user to the port's group, usually dialout.",
    errno.EAGAIN: "the port is in use. Stop the other program, which may be another labctl.",
}


class Port(Protocol):
    byte_s: float
    """The time that one byte takes on the line."""

    def send(self, data: bytes) -> None: ...

    def receive(self, *, wait: bool) -> bytes:
        """What has arrived. With `wait`, give the first byte `POLL_S` to come."""

    def close(self) -> None: ...


def open_port(endpoint: Endpoint, timeout_s: float) -> Port:
    if isinstance(endpoint, SerialPort):
        return _SerialConnection(endpoint, timeout_s)
    return _TcpConnection(endpoint, timeout_s)


def path_of(port: str) -> str:
    if not port.startswith(_USB):
        return port
    from serial.tools.list_ports import comports

    adapters = [adapter for adapter in comports() if adapter.serial_number]
    paths = [adapter.device for adapter in adapters if adapter.serial_number == port.removeprefix(_USB)]
    if len(paths) > 1:
        raise OSError(f"{' and '.join(paths)} both have this serial number. Give the port by its path.")
    if not paths:
        present = ", ".join(f"{_USB}{adapter.serial_number}" for adapter in adapters) or "none"
        raise OSError(f"no USB adapter has this serial number. Plugged in: {present}.")
    return paths[0]


class _SerialConnection:
    def __init__(self, endpoint: SerialPort, timeout_s: float) -> None:
        bits, parity, stop = endpoint.framing[0], endpoint.framing[1], endpoint.framing[2]
        self.byte_s = 11 / endpoint.baud
        path = path_of(endpoint.port)
        try:
            self._serial = serial.Serial(
                path,
                endpoint.baud,
                int(bits),
                parity,
                int(stop),
                timeout=POLL_S,
                write_timeout=timeout_s,
                exclusive=True,
            )
        except OSError as error:
            raise OSError(_CURES.get(error.errno or 0, str(error))) from None
        except Exception as error:  # termios.error or ValueError, by platform
            raise OSError(f"the port does not take {endpoint.baud} {endpoint.framing}: {error}") from None

    def send(self, data: bytes) -> None:
        self._serial.write(data)

    def receive(self, *, wait: bool) -> bytes:
        first = self._serial.read(1) if wait else b""
        waiting = self._serial.in_waiting
        return first + self._serial.read(waiting) if waiting else first

    def close(self) -> None:
        self._serial.close()


class _TcpConnection:
    byte_s = 0.0

    def __init__(self, endpoint: TcpPort, timeout_s: float) -> None:
        try:
            self._socket = socket.create_connection((endpoint.host, endpoint.port), timeout_s)
        except (OSError, UnicodeError) as error:
            reason = getattr(error, "strerror", None) or error
            raise OSError(f"{reason}. Check the address, the cable and the power.") from None
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def send(self, data: bytes) -> None:
        self._socket.sendall(data)

    def receive(self, *, wait: bool) -> bytes:
        if not select.select([self._socket], [], [], POLL_S if wait else 0)[0]:
            return b""
        if data := self._socket.recv(4096):
            return data
        raise OSError("the device closed the connection.")

    def close(self) -> None:
        self._socket.close()
