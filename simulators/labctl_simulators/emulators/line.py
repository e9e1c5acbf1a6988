"""Emulator of a text-line meter, which answers in the form of the examples in its rig file."""

import math
import re

from labctl.base.errors import InputError
from labctl.simulation.emulator import Terminals, TextEmulator
from labctl_drivers.line import LineOptions


class EmulatedLineInstrument(TextEmulator[LineOptions]):
    def __init__(self, options: LineOptions, terminals: Terminals) -> None:
        super().__init__(options, terminals)
        for name, reply in options.channels.items():
            if reply.example is None and reply.find(["1.5"]) is None:
                raise InputError(
                    f"to be emulated, the channel '{name}' needs an example of its line. Add one."
                )

    def receive(self, data: bytes) -> bytes:
        ending = self.options.ending.encode()
        return super().receive(data.replace(ending, b"\r") if ending else data + b"\r")

    def unasked(self) -> bytes:
        return self.answer("").encode("latin-1", "replace")

    def answer(self, request: str) -> str:
        if (identity := self.options.identity) and request == identity.query:
            return f"{identity.reply}\r\n"
        # Channels with the same example share one line.
        lines: dict[str, str] = {}
        for name, reply in self.options.channels.items():
            example = reply.example or "1.5"
            if reply.query == request and (
                found := re.search(reply.pattern, line := lines.get(example, example))
            ):
                number = self.terminals.levels[name] / reply.factor
                decimals = len(found[1].replace(",", ".").partition(".")[2]) if reply.example else 4
                shown = "----" if math.isnan(number) else f"{number:.{decimals}f}"
                shown = shown.replace(".", ",") if "," in found[1] else shown
                lines[example] = line[: found.start(1)] + shown + line[found.end(1) :]
        return "".join(f"{line}\r\n" for line in lines.values())
