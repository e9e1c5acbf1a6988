"""Emulator of a Watson-Marlow pump. The 323Du and 505Du echo what they hear, as their manuals say."""

import re

from labctl.simulation.emulator import TextEmulator
from labctl_drivers.watson_marlow import WatsonMarlowOptions


class EmulatedWatsonMarlow(TextEmulator[WatsonMarlowOptions]):
    _rpm = 0.0
    _turn = "CW"
    _running = False

    def receive(self, data: bytes) -> bytes:
        return super().receive(data.replace(b">", b">\r"))  # an enhanced frame has no line end

    def answer(self, request: str) -> str:
        enhanced = self.options.frames == "enhanced"
        form = r"<(\d+),([A-Z]{2}),(?:(\d+\.?\d*),)?\?\?>" if enhanced else r"(\d+)([A-Z]{2})(\d+\.?\d*)?"
        if not (frame := re.fullmatch(form, request)) or int(frame[1]) != self.options.number:
            return ""
        echo = f"{request}\r" if self.options.model in ("323Du", "505Du") else ""
        match frame[2]:
            case "RS":
                return echo + (self._enhanced_status() if enhanced else self._status())
            case "SP" if frame[3]:
                self._rpm = float(frame[3])
            case "RR" | "RL":
                self._turn = "CW" if frame[2] == "RR" else "CCW"
            case "GO" | "ST":
                self._running = frame[2] == "GO"
        signed_rpm = self._rpm if self._turn == "CW" else -self._rpm
        self.terminals.set("speed", signed_rpm if self._running else 0.0)
        return echo

    def _status(self) -> str:
        model, number = self.options.model, self.options.number
        if model == "323Du":
            return f"323Du {self._rpm:.0f} {self._turn} {self._running:d} !\r"
        return f"{model} 3.80 520R 4.8MM {self._rpm:.1f} {self._turn} P/N {number} 88210 {self._running:d} !"

    def _enhanced_status(self) -> str:
        model, number = self.options.model, self.options.number
        body = (
            f"{number},{model},3.80,520R2,4.80,{self._rpm:.1f},{self._turn},{number},1200,{self._running:d},"
        )
        return f"<{body}{~sum(body.encode()) & 0xFF:02X}>"
