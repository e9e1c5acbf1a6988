"""Emulator of a Gilson Minipuls 3 pump on GSIOC."""

from labctl.simulation.emulator import Emulator
from labctl_drivers.gilson import MinipulsOptions


class EmulatedMinipuls(Emulator[MinipulsOptions]):
    _selected = False
    _remote = False
    _rpm = 0.0
    _sign = 0
    _command: str | None = None
    _unsent = b""

    def receive(self, data: bytes) -> bytes:
        return b"".join(map(self._answer_byte, data))

    def _answer_byte(self, byte: int) -> bytes:
        if byte >= 0x80:
            self._selected, self._command, self._unsent = byte == 0x80 + self.options.unit, None, b""
            return bytes([byte]) if self._selected else b""
        if not self._selected:
            return b""
        if byte == 0x0A:
            self._command = ""
        elif self._command is None:
            return self._immediate(byte)
        elif byte == 0x0D:
            self._obey(self._command)
            self._command = None
        else:
            self._command = (self._command + chr(byte))[:40]
        return bytes([byte])

    def _immediate(self, byte: int) -> bytes:
        if byte != 0x06:
            display = f"{' +-'[self._sign]}{self._rpm:05.2f}{'R' if self._remote else 'K'}"
            text = (display if byte == ord("R") else "#").encode()
            self._unsent = text[:-1] + bytes([text[-1] | 0x80])
        sent, self._unsent = self._unsent[:1], self._unsent[1:]
        return sent

    def _obey(self, command: str) -> None:
        if command in ("SR", "SK"):
            self._remote = command == "SR"
        elif self._remote:
            if command[:1] == "R" and command[1:].isdecimal():
                self._rpm = min(int(command[1:]), 4800) / 100
            self._sign = {"K>": 1, "K<": -1, "KH": 0}.get(command, self._sign)
            self.terminals.set("speed", self._sign * self._rpm)
