"""The scan: samples and commands in, outputs and events out. The same inputs always give the same frames."""

import logging

from labctl.base.errors import InputError, RefusedError
from labctl.base.frames import Command, Frame
from labctl.base.signals import Reading, Role
from labctl.control import commands
from labctl.control.program import RIG, Program
from labctl.control.scan_state import ScanState

log = logging.getLogger(__name__)

SHUT_DOWN = Command("do", f"{RIG}.shut_down", by="labctl")
"""Makes the next scan the last of its session. Only the daemon can send it."""


class Scan(ScanState):
    def __init__(self, program: Program) -> None:
        super().__init__(program, self.apply)
        self.time_ms: int | None = None
        """The time of the last scan of this session."""
        self._shutting_down = False
        self._steps = [(name, wired.block.step) for name, wired in program.blocks.items()]

    def apply(self, command: Command) -> None:
        """Carry out a command between scans, or raise `InputError` or `RefusedError` and change nothing."""
        if command == SHUT_DOWN:
            self._shutting_down = True
        else:
            commands.prepare(self, command).effect()

    def try_to_apply(self, command: Command) -> bool:
        """Apply a recorded command. False if a changed rig refuses it, or it was for the simulator."""
        try:
            self.apply(command)
        except (InputError, RefusedError):
            return False
        return True

    def step(self, time_ms: int, samples: dict[str, Reading]) -> Frame:
        io, is_first = self.io, self.time_ms is None
        io.now = time_ms / 1000
        io.dt = 0.0 if self.time_ms is None else (time_ms - self.time_ms) / 1000
        self.time_ms = time_ms
        io.take(samples)
        if self._shutting_down:
            self._shutting_down = False
            self.outputs.shut_down()
        else:
            if is_first:
                self.show_modes()
            self._run_blocks()
            self.outputs.step(self.emergency_stops)
            self.alarms.step()
        if is_first:
            self.restate()
        frame, io.frame = io.frame, Frame()
        frame.time_ms = time_ms
        return frame

    def _run_blocks(self) -> None:
        io, states, stopped, failed = self.io, self.states, self.stopped, self.failed
        io.demands = self.outputs.safe.copy()
        for name, step in self._steps:
            try:
                if name in failed:
                    continue
                if name in stopped:
                    self.program.blocks[name].block.rest(states[name], io)
                else:
                    step(states[name], io)
            except Exception as error:
                self._fail(name, error)

    def _fail(self, name: str, error: Exception) -> None:
        """Stop a block that raised, and make its outputs safe. Its bug must not take the air from the rig."""
        log.error("block %s failed", name, exc_info=error)
        wired = self.program.blocks[name]
        self.failed.add(name)
        self.states[name] = wired.block.State()
        for output in wired.outputs:
            self.io.doses_ml.pop(output, None)
            if output in self.outputs.safe:
                self.io.demands[output] = self.outputs.safe[output]
        for signal in wired.gives:
            self.io.put(signal, None)
        self.io.event(name, "error", f"block {name} failed, and its outputs are safe: {error!r}")
        self.show_modes()

    def restate(self) -> None:
        """Put every held value into the coming frame, so that it can be read without the one before."""
        for name, signal in self.program.signals.items():
            if signal.held and signal.role != Role.INPUT:
                self.io.frame.samples.setdefault(name, self.io.reading(name))
