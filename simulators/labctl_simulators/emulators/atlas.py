"""Emulators of Atlas Scientific EZO circuits, which send a reading every second until told not to."""

import math
import re
from typing import ClassVar, TypeVar

from labctl.simulation.emulator import TextEmulator
from labctl_drivers.atlas import AtlasOptions, AtlasPumpOptions

_OptionsT = TypeVar("_OptionsT", bound=AtlasOptions)
_NUMBER = r"-?\d+(?:\.\d+)?"


class _EmulatedEzo(TextEmulator[_OptionsT]):
    kind: ClassVar[str]
    accepted: ClassVar[str] = ""
    """A pattern for the settings that are acknowledged and change nothing here."""
    _boot = "*RS\r*RE\r"
    _streaming = True

    def unasked(self) -> bytes:
        boot, self._boot = self._boot, ""
        return (boot + (self._data("R") or "" if self._streaming else "")).encode()

    def answer(self, request: str) -> str:
        boot, self._boot = self._boot, ""
        command = request.upper()
        if command in ("C,0", "C,1"):
            self._streaming = command == "C,1"
            return f"{boot}*OK\r"
        if command == "I":
            return f"{boot}?i,{self.kind},2.16\r*OK\r"
        data = "" if command == "*OK,1" or re.fullmatch(self.accepted, command) else self._data(command)
        return boot + ("*ER\r" if data is None else f"{data}*OK\r")

    def _data(self, command: str) -> str | None:
        """The lines before `*OK`, or None to refuse."""
        (level,) = self.terminals.levels.values()
        return f"{level:.3f}\r" if command == "R" and not math.isnan(level) else None


class EmulatedAtlasDo(_EmulatedEzo[AtlasOptions]):
    kind = "D.O."
    accepted = rf"[TP],{_NUMBER}|S,{_NUMBER}(,PPT)?|O,MG,1|O,%,0"


class EmulatedAtlasPh(_EmulatedEzo[AtlasOptions]):
    kind = "pH"
    accepted = rf"T,{_NUMBER}"


class EmulatedAtlasRtd(_EmulatedEzo[AtlasOptions]):
    kind = "RTD"

    def _data(self, command: str) -> str | None:
        return super()._data(command) or {"R": "-1023.000\r", "S,?": "?S,c\r"}.get(command)


class EmulatedAtlasPump(_EmulatedEzo[AtlasPumpOptions]):
    kind = "PMP"

    def _data(self, command: str) -> str | None:
        terminals = self.terminals
        if flow := re.fullmatch(rf"DC,({_NUMBER}),\*", command):
            if not 0.5 <= abs(float(flow[1])) <= 105:
                return None
            terminals.set("flow", float(flow[1]))
            return ""
        if dose := re.fullmatch(rf"D,({_NUMBER})", command):
            if float(dose[1]) < 0.5:
                return None
            terminals.pulse("dose", 60 * float(dose[1]) / self.options.dose_rate)
            return ""
        if command == "X":
            terminals.set("flow", 0.0)
            terminals.set("dose", False)
            return "*DONE,0.00\r"
        return {"D,?": f"?D,0.00,{any(terminals.levels.values()):d}\r", "R": "0.00\r"}.get(command)
