"""The scan: samples and commands in, outputs and events out. The same inputs always give the same frames."""

import functools
import logging
from collections.abc import Callable, Mapping
from typing import Any

from labctl.base.errors import InputError, RefusedError
from labctl.base.frames import Command, Frame
from labctl.base.signals import Reading, Role
from labctl.control import commands, gaps
from labctl.control.io import Io
from labctl.control.program import RIG, Program
from labctl.control.scan_state import ScanState
from labctl.control.setting import prepare_set

log = logging.getLogger(__name__)

# What labctl itself tells the scan. These are recorded like commands, but no operator can send them.
SHUT_DOWN = f"{RIG}.shut_down"
"""From the next scan on, outputs are safe and nothing is controlled."""
SLEPT = f"{RIG}.slept"
"""No scan ran for a long time before the next one."""
DOUBT = f"{RIG}.doubt"
TAKE_OUT, PUT_BACK = f"{RIG}.take_out", f"{RIG}.put_back"
"""A calibration takes a signal out of service, and hands it back."""

StandIn = Callable[[Callable[[], None]], None]


class Scan(ScanState):
    def __init__(self, program: Program, io_type: type[Io] = Io) -> None:
        super().__init__(program, self._set_for_recipe, io_type)
        self.time_ms: int | None = None
        """The time of the last scan of this session."""
        self.has_shut_down = False
        self.stand_ins: dict[str, StandIn] = {}
        """For a replay: what is called in place of a block, and is handed that block's own step."""
        self._is_shutting_down = self._has_slept = False
        self._steps = [(name, wired.block.step) for name, wired in program.blocks.items()]

    def apply(self, command: Command) -> None:
        """Carry out a command between scans, or raise `InputError` or `RefusedError` and change nothing."""
        if command.target == SHUT_DOWN:
            self._is_shutting_down = True
        elif command.target == SLEPT:
            self._has_slept = True
        elif command.target == DOUBT:
            gaps.doubt_everything(self, command.value)
        elif command.target == TAKE_OUT:
            self.holds.place(hold := self.calibration(command.value))
            self.back_to_auto(hold.outputs, hold.reason)
        elif command.target == PUT_BACK:
            self.holds.release("calibration", command.value)
            self.back_to_auto([command.value], "its calibration is over")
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
        io, last_ms, is_first = self.io, self.time_ms, self.time_ms is None
        io.now, self.time_ms = time_ms / 1000, time_ms
        io.dt = 0.0 if last_ms is None else (time_ms - last_ms) / 1000
        io.take(samples)
        if self._has_slept:
            self._has_slept = False
            gaps.after_sleep(self)
        if self.doses.under_way:
            self.doses.take_outcomes()
        if self._is_shutting_down:
            self.has_shut_down = True
            self.outputs.shut_down()
            for name in self.program.outputs:
                self.doses.cut(name, "labctl was stopped")
        else:
            if is_first:
                self.show_modes()
            for hold in self.holds.expire(io.now):
                io.event(hold.subject, "hold", f"the stop of {hold.subject} has expired")
            self._run_blocks()
            self.outputs.step()
            self.doses.step()
            self.alarms.step()
        if is_first:
            self.restate()
        frame, io.frame = io.frame, Frame()
        frame.time_ms = time_ms
        return frame

    def _set_for_recipe(
        self, name: str, value: object, for_s: float | None = None, contents: Mapping[str, Any] | None = None
    ) -> None:
        prepare_set(self, name, value, "recipe", for_s, contents).effect()

    def _run_blocks(self) -> None:
        io, states, resting, stand_ins = self.io, self.states, self.holds.on_block, self.stand_ins
        io.demands = self.outputs.safe.copy()
        for name, step in self._steps:
            try:
                if name in resting:
                    if self.holds.get("failure", name):
                        continue
                    step = self.program.blocks[name].block.rest
                if name in stand_ins:
                    stand_ins[name](functools.partial(step, states[name], io))
                else:
                    step(states[name], io)
            except Exception as error:
                self._fail(name, error)
        self.retried.clear()

    def _fail(self, name: str, error: Exception) -> None:
        """Hold a block that raised. Its bug must not cost the rig its air, nor the block its state."""
        log.error("block %s failed", name, exc_info=error)
        wired, message = (
            self.program.blocks[name],
            f"block {name} failed, and its outputs are safe: {error!r}",
        )
        if name in self.retried:  # then its state may be the cause
            self.states[name] = wired.block.State()
            gaps.orphan_unclaimed(self)
            message += ". It failed again at once, so it has forgotten its totals and its place"
        reason = f"block {name} has failed"
        self.holds.place(
            self.holds.of_block(
                "failure", name, reason, "by `start`", admits=("operator",), actions=("start",)
            )
        )
        for signal in wired.gives:
            self.io.put(signal, None)
        self.io.event(name, "error", message)

    def restate(self) -> None:
        """Put every held value into the coming frame, so that it can be read without the one before."""
        for name, signal in self.program.signals.items():
            if signal.held and (signal.role != Role.INPUT or self.io.values[name] is not None):
                self.io.frame.samples.setdefault(name, self.io.reading(name))
