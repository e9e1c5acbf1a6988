"""`ScanState`: the holds, doses, alarms and block states that a scan keeps, and commands act on."""

from collections.abc import Iterable
from typing import Any

from labctl.control.alarms import Alarms
from labctl.control.doses import Doses
from labctl.control.holds import Hold, Holds
from labctl.control.interlocks import Interlocks
from labctl.control.io import Io, Setter
from labctl.control.output import total_signal
from labctl.control.output_stage import OutputStage
from labctl.control.program import BLOCK_FAILED, IN_DOUBT, Program, emergency_signal, running_signal


class ScanState:
    def __init__(self, program: Program, set_for_recipe: Setter, io_type: type[Io] = Io) -> None:
        self.program = program
        self.holds = Holds({name: wired.outputs for name, wired in program.blocks.items()}, self._held_anew)
        self.io = io_type(program.signals, program.constants, self.holds, set_for_recipe)
        self.interlocks = Interlocks(program.interlocks, self.io)
        self.outputs = OutputStage(program.outputs, self.interlocks, self.io)
        self.doses = Doses(program.outputs, self.interlocks, self.io)
        self.alarms = Alarms(program.alarms, self.io)
        self.states: dict[str, Any] = {name: wired.block.State() for name, wired in program.blocks.items()}
        self.lost_wiring: dict[str, str] = {}
        """Where the held outputs were wired that have left the rig file, in case they come back."""
        self.retried: set[str] = set()
        """The failed blocks that were started since the last scan."""
        self.holds.load(self.holds.not_started(name) for name, w in program.blocks.items() if not w.autostart)
        self.io.values.update(program.setpoints)

    def controls(self, apparatus: str) -> tuple[str, ...]:
        blocks = self.program.blocks
        return tuple(name for name in self.program.within(apparatus, blocks) if blocks[name].block.controls)

    def whole(self, apparatus: str) -> dict[str, Any]:
        """The fields of a hold on everything in an apparatus."""
        outputs = tuple(self.program.within(apparatus, self.program.outputs))
        return {"outputs": outputs, "blocks": self.controls(apparatus)}

    def emergency_stop(self, apparatus: str) -> Hold:
        release = "by `reset`, and then `start`"
        fields = self.whole(apparatus)
        return Hold(
            "emergency stop", apparatus, "the emergency stop is on", release, actions=("reset",), **fields
        )

    def calibration(self, signal: str) -> Hold:
        """The hold on a probe or an output that is out of service. A dosing valve takes its loop with it."""
        output = self.program.outputs.get(signal)
        loops = tuple(
            name
            for name, wired in self.program.blocks.items()
            if output and output.pulse_s and signal in wired.outputs and wired.type != "recipes"
        )
        outputs = {signal, *(each for name in loops for each in self.holds.drives[name])} if output else ()
        reason, release = f"{signal} is out of service", f"once it is back: `labctl calibrate {signal}`"
        return Hold("calibration", signal, reason, release, tuple(sorted(outputs)), loops, ("operator",))

    def back_to_auto(self, outputs: Iterable[str], why: str) -> None:
        """End the overrides and the doses of these outputs."""
        for name in outputs:
            self.io.overrides.pop(name, None)
            self.doses.cut(name, why)

    def show_modes(self) -> None:
        """Update the signals that show running blocks, emergency stops, failures, doubt and dose totals."""
        io, holds = self.io, self.holds
        for name, wired in self.program.blocks.items():
            if wired.block.controls:
                io.put(running_signal(name), name not in holds.on_block)
        for apparatus in self.program.apparatus:
            io.put(emergency_signal(apparatus), holds.get("emergency stop", apparatus) is not None)
        io.put(BLOCK_FAILED, bool(holds.all("failure")))
        io.put(IN_DOUBT, bool(holds.all("restart")))
        for name, output in self.program.outputs.items():
            if output.pulse_s is not None:
                io.put(total_signal(name), self.doses.state.totals_ml.get(name, 0.0))

    def _held_anew(self) -> None:
        self.io.frame.must_keep = True
        self.show_modes()
