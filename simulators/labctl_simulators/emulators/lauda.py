"""Emulator of a Lauda thermostat."""

import math
import re

from labctl.simulation.emulator import TextEmulator
from labctl_drivers.lauda import LaudaOptions


class EmulatedLauda(TextEmulator[LaudaOptions]):
    _watchdog_s = 0.0

    def answer(self, request: str) -> str:
        reply = self._reply(request.replace(" ", "_"))
        self.terminals.watchdog(self._watchdog_s, lambda: self.terminals.set("running", False))
        return f"{reply}\r\n"

    def _reply(self, request: str) -> str:
        levels = self.terminals.levels
        queries = {
            "TYPE": self.options.model or "ECO",
            "STATUS": "-1" if math.isnan(levels["temperature"]) else "0",
            "IN_PV_00": f"{levels['temperature']:06.2f}",
            "IN_SP_00": f"{levels['setpoint']:06.2f}",
            "IN_MODE_02": "0" if levels["running"] else "1",
        }
        if request in queries:
            return queries[request]
        if request in ("START", "STOP"):
            self.terminals.set("running", request == "START")
            return "OK"
        if not request.startswith(("OUT_SP_00_", "OUT_SP_07_", "OUT_SP_08_")):
            return "ERR_3"
        if not re.fullmatch(r"-?\d+(\.\d{1,2})?", value := request[10:]):
            return "ERR_5"
        if not -30 <= float(value) <= 200:
            return "ERR_6"
        if request.startswith("OUT_SP_00"):
            self.terminals.set("setpoint", float(value))
        elif request.startswith("OUT_SP_08"):
            self._watchdog_s = float(value)
        return "OK"
