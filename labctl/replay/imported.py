"""Replaying an imported log through a rig of which it holds only some signals.

Blocks that control show what the rig would have decided. The log never felt those decisions, so blocks that
measure, and alarms, work only from what the log holds.
"""

import bisect
import dataclasses
from collections.abc import Collection, Iterator, Mapping
from typing import Any

from numpy.typing import ArrayLike
from pydantic import PrivateAttr

from labctl.analysis.our.whole_log import Outcome, fit_log
from labctl.base.errors import InputError
from labctl.base.signals import Quality, Role, Signal, Value
from labctl.control.block import Block
from labctl.control.blocks.fouling import Fouling
from labctl.control.blocks.membrane import Membrane
from labctl.control.blocks.our import Our, OurState
from labctl.control.conditions import Condition
from labctl.control.io import Io
from labctl.control.program import Program, WiredBlock
from labctl.control.scan import Scan
from labctl.recording.chunks import join
from labctl.recording.playback import recorded_scans
from labctl.recording.reader import FIRST_MS, LAST_MS
from labctl.replay.player import Player, Scans
from labctl.replay.stretches import Stretch


class _LoggedIo(Io):
    """An `Io` in which the log's signals overrule what a block or an output would give them."""

    logged: Collection[str] = ()

    def put(self, name: str, value: Value | None, dated_s: float | None = None) -> None:
        if name not in self.logged:
            super().put(name, value, dated_s)

    def withdraw(self, name: str, quality: Quality = Quality.STALE) -> None:
        if name not in self.logged:
            super().withdraw(name, quality)


class _OurByShape(Our):
    """Finds falls by their shape, for a log without the air's state. Each is reported at its end."""

    _outcomes: list[Outcome] = PrivateAttr()
    _ends_s: list[float] = PrivateAttr()

    def find(self, time_s: ArrayLike, do_mg_l: ArrayLike) -> None:
        points, rejections = fit_log(time_s, do_mg_l, None, self.method, self.probe_lag)
        self._outcomes = sorted([*points, *rejections], key=lambda outcome: outcome.end_s)
        self._ends_s = [round(outcome.end_s, 3) for outcome in self._outcomes]

    def step(self, state: OurState, io: Io) -> None:
        ends_s = self._ends_s
        first = bisect.bisect(ends_s, state.looked_s if io.dt else io.now)
        for outcome in self._outcomes[first : bisect.bisect(ends_s, io.now)]:
            self._report(io, outcome)
        state.looked_s = io.now
        io.put(self.ready, False)


class ImportedLog(Player):
    def compared(self) -> list[Signal]:
        return [signal for signal in self.rig.signals.values() if signal.name in self._shown]

    def scans(self, start_ms: int, end_ms: int) -> Scans:
        logged = (self.rig.signals[name] for name in self._logged)
        return self._with_health(recorded_scans(self.recording, logged, start_ms, end_ms), self._logged)

    def _scan_for(self, stretch: Stretch) -> Scan:
        program = self.rig.program
        self._logged = {name for name in program.signals if name in self.recording.signals}
        if not self._logged:
            raise InputError(
                f"{self.recording.path}: holds no signal of the rig '{self.rig.name}'. "
                "Import the log again with --rig RIG and --map COLUMN=SIGNAL."
            )
        self.note(f"From the log: {', '.join(sorted(self._logged))}.")
        self._hypothetical = set(program.outputs) - self._logged
        absent = {each.signal.name for each in self.rig.inputs} - self._logged
        # With no flow meter in the log, as with no pump, there is no flux for `fouling` to wait for.
        meters = {wired.block.flow for wired in program.blocks.values() if isinstance(wired.block, Membrane)}
        self._hypothetical |= meters & absent
        blocks = dict(self._blocks(program))
        alarms = {
            name: alarm
            for name, alarm in program.alarms.items()
            if name not in {f"{each}_fault" for each in absent}
            if not alarm.when.reads & self._hypothetical
        }
        self._shown = self._logged.union(
            *(wired.gives for wired in blocks.values() if not wired.block.controls)
        )
        self._shown.update(
            *(w.outputs for n, w in blocks.items() if w.block.controls and _reads(w) & self._logged)
        )
        scan = Scan(dataclasses.replace(program, blocks=blocks, alarms=alarms), _LoggedIo)
        assert isinstance(scan.io, _LoggedIo)
        scan.io.logged = self._logged
        for signal in map(program.signals.__getitem__, self._logged):
            if signal.held and len(last := self.recording.last_sample(signal.name, stretch.start_ms)):
                set_ms = int(last.time_ms[0])
                series = join(self.recording.parts(signal.name, set_ms, set_ms, signal))
                scan.io.take({signal.name: series.readings(signal)[0]})
        return scan

    def _blocks(self, program: Program) -> Iterator[tuple[str, WiredBlock]]:
        """The blocks that can run. Adds to `_hypothetical` what follows from decisions the log never felt."""
        used = {program.signals[name].apparatus for name in self._logged}
        for name, wired in program.blocks.items():
            is_used = name.partition(".")[0] in used or bool(_reads(wired) & self._logged)
            if is_used and not wired.block.controls:
                wired = dataclasses.replace(wired, block=self._adapted(name, wired.block))
                is_used = not (lacking := _reads(wired) & self._hypothetical)
                if lacking and _reads(wired) & self._logged:
                    self.note(
                        f"The block {name} is left out, since the log lacks {', '.join(sorted(lacking))}."
                    )
            if not is_used or wired.block.controls:
                self._hypothetical |= set(wired.gives) - self._logged
            if is_used:
                yield name, wired

    def _adapted(self, name: str, block: Block[Any]) -> Block[Any]:
        if isinstance(block, Our) and block.do in self._logged:
            if falling := self._logged_part(block.falling):
                return block.model_copy(update={"falling": falling})
            self.note(f"The log does not say when the air was off, so {name} finds the falls by their shape.")
            by_shape = _OurByShape.model_construct(**vars(block.model_copy(update={"falling": _ALWAYS})))
            do = join(self.recording.parts(block.do, FIRST_MS, LAST_MS, self.rig.signals[block.do]))
            by_shape.find(do.time_s, do.values)
            return by_shape
        if isinstance(block, Fouling) and block.tmp in self._logged:
            flux = None if block.flux in self._hypothetical else block.flux
            # The block takes a flux near zero for a pause.
            filtering = self._logged_part(block.filtering) or (_ALWAYS if flux else block.filtering)
            return block.model_copy(update={"flux": flux, "filtering": filtering})
        return block

    def _logged_part(self, condition: Condition) -> Condition | None:
        """`condition` with only the clauses that the log can decide. None if it can decide none."""
        names = condition.reads
        inputs = {name for name in names if self.rig.signals[name].role == Role.INPUT}
        unknown = names & self._hypothetical | inputs - self._logged
        if not unknown:
            return condition
        if not (known := names & self._logged) or " or " in condition.text:
            return None

        def holds(values: Mapping[str, Any]) -> bool | None:
            if any(values[name] is None for name in known):
                return None
            return condition.holds({**values, **dict.fromkeys(unknown)}) is not False

        return Condition(" ".join(sorted(known)), holds, known)


def _reads(wired: WiredBlock) -> set[str]:
    """The names in a block's fields as they are now, since `_adapted` takes some out."""
    fields = vars(wired.block).values()
    named = {field for field in fields if isinstance(field, str) and field in (*wired.reads, *wired.outputs)}
    return named.union(*(field.reads for field in fields if isinstance(field, Condition))) - set(wired.gives)


_ALWAYS = Condition("", lambda _: True)
