"""Emulator of an IKA hotplate stirrer."""

import re

from labctl.simulation.emulator import TextEmulator
from labctl_drivers.ika import IkaOptions


class EmulatedIka(TextEmulator[IkaOptions]):
    _set_rpm = 0.0
    _fallback_rpm = 0.0
    _running = False

    def answer(self, request: str) -> str:
        levels = self.terminals.levels
        match re.split(r"[ @](?=\d+$)", request.strip()):
            case ["IN_NAME"]:
                return f"{self.options.model or 'RCT digital'}\r\n"
            case ["IN_PV_4"]:
                return f"{levels['speed']:.1f} 4\r\n"
            case ["IN_SP_4"]:
                return f"{self._set_rpm:.1f} 4\r\n"
            case ["IN_PV_1"]:
                return f"{levels['temperature']:.1f} 1\r\n"
            case ["OUT_SP_4", rpm]:
                self._set_motor(min(float(rpm), 1500), self._running)
            case ["START_4" | "STOP_4" as command]:
                self._set_motor(self._set_rpm, command == "START_4")
            case ["OUT_SP_42", rpm]:
                self._fallback_rpm = float(rpm)
            case ["OUT_WD1" | "OUT_WD2" as mode, seconds]:
                falls_back = mode == "OUT_WD2"
                self.terminals.watchdog(
                    float(seconds), lambda: self._set_motor(self._fallback_rpm, falls_back)
                )
                return f"{seconds}\r\n"
        return ""

    def _set_motor(self, rpm: float, running: bool) -> None:
        self._set_rpm, self._running = rpm, running
        self.terminals.set("speed", float(rpm) if running else 0.0)
