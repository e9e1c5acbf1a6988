"""`ScanState`: the block states, stops and alarms that a scan keeps between steps, and commands act on."""

from collections.abc import Callable
from typing import Any

from labctl.base.frames import Command
from labctl.control.alarms import Alarms
from labctl.control.io import Io
from labctl.control.outputs import OutputStage, total_signal
from labctl.control.program import BLOCK_FAILED, Program, emergency_signal, running_signal


class ScanState:
    def __init__(self, program: Program, request: Callable[[Command], None]) -> None:
        self.program = program
        self.io = Io(program.signals, program.constants, request)
        self.outputs = OutputStage(program.outputs, program.interlocks, self.io)
        self.alarms = Alarms(program.alarms, self.io)
        self.states: dict[str, Any] = {name: wired.block.State() for name, wired in program.blocks.items()}
        self.stopped = {name for name, wired in program.blocks.items() if not wired.autostart}
        self.failed: set[str] = set()
        self.emergency_stops: set[str] = set()
        self.io.values.update(program.setpoints)

    def show_modes(self) -> None:
        """Update the signals that show running blocks, emergency stops, failures and dose totals."""
        for name, wired in self.program.blocks.items():
            if wired.block.controls:
                self.io.put(running_signal(name), name not in self.stopped and name not in self.failed)
        for apparatus in self.program.apparatus:
            self.io.put(emergency_signal(apparatus), apparatus in self.emergency_stops)
        self.io.put(BLOCK_FAILED, bool(self.failed))
        for name, output in self.program.outputs.items():
            if output.pulse_s is not None:
                self.io.put(total_signal(name), self.outputs.state.totals_ml.get(name, 0.0))
