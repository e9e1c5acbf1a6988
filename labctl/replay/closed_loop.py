"""Closed-loop replay: the recorded commands, given again to a rig on simulated plants."""

import itertools
from collections import deque
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from labctl.base.frames import Command, Frame
from labctl.base.signals import Reading, Role, Signal, Value
from labctl.devices.conditioning import Conditioner
from labctl.engine.simulated_rig import OPERATOR_DELAY_MS, OPERATOR_SOURCE, confirmation, simulated_hardware
from labctl.recording.chunks import join
from labctl.recording.format import CommandRecord
from labctl.recording.reader import Recording
from labctl.replay.player import Player, Scans, action_of
from labctl.replay.stretches import Stretch, whole_sessions
from labctl.rig.load import Rig
from labctl.simulation.plant import Plant

_LONGEST_GAP_MS = 3_600_000
"""The plants are simulated through at most this much of a stop of the daemon."""
_LOOK_AHEAD_MS = 3_600_000
_STEADY_MS = 10_000


class ClosedLoop(Player):
    def __init__(self, recording: Recording, rig: Rig | None, settings: Sequence[Command], seed: int) -> None:
        super().__init__(recording, rig, settings)
        self._seed = seed
        self._simulated: Rig | None = None
        self._skipped_ms = 0
        self._early: list[CommandRecord] = []
        """Confirmations whose prompt has not come yet."""
        self._answers: list[tuple[int, CommandRecord]] = []
        self._has_operator = any(each.source == OPERATOR_SOURCE for each in recording.commands())

    def stretches(self) -> Iterator[Stretch]:
        return whole_sessions(self.recording)

    def compared(self) -> list[Signal]:
        assert self._session
        recorded = {signal.name for signal in self._session.signals}
        worked_out = (signal for signal in self.rig.signals.values() if signal.role != Role.INPUT)
        signals = (*(each.signal for each in self.rig.inputs), *worked_out)
        return [signal for signal in signals if signal.name in recorded]

    def begin(self, stretch: Stretch) -> None:
        super().begin(stretch)
        self._conditioner = Conditioner(self.rig.inputs)
        if self.rig is not self._simulated:
            self._simulated, self._hardware = self.rig, simulated_hardware(self.rig, self._seed)
            for apparatus, plant in self._hardware.plants.items():
                self._start_from_record(apparatus, plant, stretch.start_ms)
        elif self._last_ms is not None:
            self._skipped_ms += max(stretch.start_ms - self._last_ms - _LONGEST_GAP_MS, 0)
        # An injected fault ends with the run that it was given to.
        for plant in self._hardware.plants.values():
            for fault in plant.faults():
                plant.inject(fault, False)
        commands = self.recording.applied_commands(stretch.session.start_ms, stretch.end_ms)
        self._faults = deque(each for each in commands if action_of(each.command) in ("fault", "mend"))
        self._hardware.write(self.scan.outputs.safe | self.scan.outputs.state.written, {})

    def _follow_record(self, stretch: Stretch) -> None:
        """The plants tell how doses end, and every block works by today's method."""

    def scans(self, start_ms: int, end_ms: int) -> Scans:
        assert self._session
        period_ms = self.rig.program.period_ms
        first_ms = start_ms + (self._session.start_ms - start_ms) % period_ms
        times = itertools.chain(range(first_ms, end_ms, period_ms), [end_ms])
        return self._with_health(((time_ms, self._read(time_ms)) for time_ms in times), ())

    def step(self, time_ms: int, samples: dict[str, Reading]) -> Frame:
        frame = super().step(time_ms, samples)
        if frame.outputs or frame.pulses_s:
            self._hardware.write(frame.outputs, frame.pulses_s)
        for event in frame.events:
            if plant := self._hardware.plants.get(event.apparatus):
                plant.notice(event)
            if event.kind == "prompt":
                self._answer(confirmation(event), time_ms)
        return frame

    def _read(self, time_ms: int) -> dict[str, Reading]:
        while self._faults and (self._faults[0].applied_ms or 0) <= time_ms:
            self._inject(self._faults.popleft().command)
        readings = self._hardware.read((time_ms - self._skipped_ms) / 1000)
        return self._conditioner.condition(time_ms / 1000, readings)

    def _due(self, time_ms: int) -> list[CommandRecord]:
        due = super()._due(time_ms)
        while self._answers and self._answers[0][0] <= time_ms:
            due.append(self._answers.pop(0)[1])
        return due

    def _is_kept(self, record: CommandRecord) -> bool:
        return record.source != OPERATOR_SOURCE and super()._is_kept(record)

    def _refused(self, record: CommandRecord, error: str) -> None:
        if action_of(record.command) == "confirm" and record.source != OPERATOR_SOURCE:
            self._early.append(record)
        else:
            super()._refused(record, error)

    def _answer(self, confirm: Command, time_ms: int) -> None:
        """Answer a prompt, which comes when the simulated plant is ready, not when the real one was."""
        if record := next((each for each in self._early if each.command.target == confirm.target), None):
            self._early.remove(record)
        elif self._has_operator:
            record = CommandRecord(0, time_ms, OPERATOR_SOURCE, confirm, {})
        if record:
            self._answers.append((time_ms + OPERATOR_DELAY_MS, record))

    def _inject(self, command: Command) -> None:
        if plant := self._hardware.plants.get(command.target.partition(".")[0]):
            for fault in plant.faults():
                if command.value in (None, fault):
                    plant.inject(fault, action_of(command) == "fault")

    def _start_from_record(self, apparatus: str, plant: Plant, start_ms: int) -> None:
        signals = [signal for signal in self.rig.signals.values() if signal.apparatus == apparatus]
        inputs = [signal for signal in signals if signal.role == Role.INPUT and signal.type == "number"]
        outputs = [signal for signal in signals if signal.role == Role.OUTPUT and signal.held]
        # Pressures tell of fouling only while the membrane filters, which it may not do at the start.
        runs = self.recording.events(start_ms, start_ms + 3 * _LOOK_AHEAD_MS, ["cycle"])
        if run := next((event for event in runs if event.apparatus == apparatus), None):
            run_ms = round(run.data["start_s"] * 1000)
            plant.start_from(self._means(inputs, run_ms) | self._in_force(outputs, run_ms))
        plant.start_from(self._first_good(inputs, start_ms))

    def _good(self, signal: Signal, start_ms: int, span_ms: int) -> list[float]:
        values = join(self.recording.parts(signal.name, start_ms, start_ms + span_ms, signal)).values
        return list(values[~np.isnan(values)].tolist())

    def _first_good(self, signals: Iterable[Signal], start_ms: int) -> dict[str, Value]:
        return {s.name: good[0] for s in signals if (good := self._good(s, start_ms, _LOOK_AHEAD_MS))}

    def _means(self, signals: Iterable[Signal], start_ms: int) -> dict[str, Value]:
        return {
            s.name: float(np.mean(good)) for s in signals if (good := self._good(s, start_ms, _STEADY_MS))
        }

    def _in_force(self, signals: Iterable[Signal], time_ms: int) -> dict[str, Value]:
        return {
            signal.name: value
            for signal in signals
            if signal.name in self.recording.signals
            for set_ms in self.recording.last_sample(signal.name, time_ms).time_ms.tolist()
            for value in self._good(signal, set_ms, 0)
        }
