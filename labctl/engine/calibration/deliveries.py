"""Calibrating outputs by weighing what they deliver: the flow of a pump, and the volume of a pulse."""

import dataclasses
import math
from abc import abstractmethod
from collections.abc import Callable

from labctl.base.errors import InputError, RefusedError
from labctl.base.units import convert
from labctl.control.output import Output, pulse_volume_signal
from labctl.control.setting import LONGEST_MANUAL_S
from labctl.engine.calibration.dialog import Choice, NumberField, Numbers, Stage
from labctl.engine.calibration.fits import CalibrationFit, fit_pulse, fit_pump
from labctl.engine.calibration.procedure import Procedure

_WATER_G_ML = 0.998  # at 20 °C
_BETWEEN_PULSES_S = 1.5


class DeliveryProcedure(Procedure):
    put_back = "Put the tubing back in its place."
    prepare: str
    """The first instruction."""

    @abstractmethod
    def run(self) -> Choice: ...

    @property
    def output(self) -> Output:
        return self.engine.rig.program.outputs[self.name]

    def begin(self) -> Stage:
        apparatus = self.subject.signal.apparatus
        if self.engine.scan.io.values.get(f"{apparatus}.recipe_state") in ("running", "waiting", "paused"):
            raise RefusedError(f"a recipe runs on {apparatus}, and may need {self.name}. Let it end first.")
        return self.ready()

    def ready(self, problem: str | None = None) -> Stage:
        result = problem and f"The run does not count: {problem}. Empty the beaker."
        return Stage("prepare", self.prepare, (self.run(), self.cancel()), result)

    def running(self, tick: Callable[[float], Stage | None], duration_s: float) -> Stage:
        if reason := self.obstacle():
            raise RefusedError(f"{self.name} cannot run: {reason}")
        halt = Choice("cancel", "Stop", lambda _: self.ready("it was stopped"))
        return Stage("running", "Wait while it runs.", (halt,), tick=tick, until_s=self.now_s + duration_s)

    def obstacle(self) -> str | None:
        scan = self.engine.scan
        if hold := scan.holds.against(self.name, "operator"):
            return f"it is held by {hold.explain()}"
        return None if scan.io.values[self.output.online] else "its device does not answer"

    def weighing(self, fit: Callable[[float], CalibrationFit]) -> Stage:
        fields = (
            NumberField("mass", "Mass that was delivered", "g", 0.001, 1e6),
            NumberField("density", "Density of the liquid", "g/mL", 0.5, 2, _WATER_G_ML),
        )
        weigh = Choice(
            "weigh", "Enter the mass", lambda n: self.review(fit(n["mass"] / n["density"])), fields
        )
        again = Choice("again", "Run again", lambda _: self.ready())
        return Stage("weigh", "Weigh what was delivered, without the beaker.", (weigh, again, self.cancel()))

    def on_stop(self) -> None:
        if self.stage.name == "running":
            self.move(self.ready("a stop was given"))


class PumpProcedure(DeliveryProcedure):
    prepare = (
        "The pump stands still. Lead its outlet into a tared beaker, and see that the tubing is full and "
        "that no valve can close its way."
    )

    def apply(self, gain: float, offset: float) -> None:
        engine = self.engine
        engine.conditioner.calibrate_pump(self.subject.signal, self.output.safe, gain)
        if (written := engine.scan.outputs.state.written.get(self.name)) is not None:
            engine.hardware.write(engine.conditioner.correct({self.name: written}), {})

    def move(self, stage: Stage) -> None:
        if self.stage.name == "running":
            self.ask("set", self.name, "auto")
            self.watch(self.now_s)
        super().move(stage)

    def watch(self, now_s: float) -> None:
        """A hold stops most pumps. One that runs when it is safe must be kept still by hand."""
        scan = self.engine.scan
        if self.output.safe and self.name not in scan.io.overrides and not self.obstacle():
            self.ask("set", self.name, 0, **{"for": LONGEST_MANUAL_S})

    def run(self) -> Choice:
        signal = self.subject.signal
        assert signal.maximum is not None
        least, usual = 10.0**-signal.decimals, signal.rounded(signal.maximum / 2)
        fields = (
            NumberField("flow", "Flow, near the one that you use", signal.unit, least, signal.maximum, usual),
            NumberField("time", "Time to run", "s", 10, 1800, 60),
        )
        return Choice("run", "Run the pump", self._run, fields)

    def _run(self, numbers: Numbers) -> Stage:
        engine, signal = self.engine, self.subject.signal
        flow, duration_s = signal.rounded(numbers["flow"]), numbers["time"]
        began_s: float | None = None

        def tick(now_s: float) -> Stage | None:
            nonlocal began_s
            if began_s is None:
                began_s = now_s
                return None
            if engine.scan.io.values[self.name] != flow:
                return self.ready(self.obstacle() or "the flow was changed")
            if now_s - began_s < duration_s:
                return None
            on_wire = float(engine.conditioner.correct({self.name: flow})[self.name])
            asked_ml = convert(on_wire, signal.unit, "mL/s") * (now_s - began_s)
            return self.weighing(lambda given_ml: fit_pump(asked_ml, given_ml, signal))

        def start() -> None:
            # The expiry is a backstop: `tick` ends the run, at the first scan that is late enough.
            self.ask("set", self.name, flow, **{"for": duration_s + 3 * engine.rig.program.period_ms / 1000})

        # At once, so that it cannot undo what an operator asks before the next scan.
        return dataclasses.replace(self.running(tick, duration_s), enter=start)


class PulseProcedure(DeliveryProcedure):
    prepare = "Its loop is stopped. Lead the outlet into a tared beaker, and see that the line is full."

    @property
    def _nominal_ml(self) -> float:
        return float(self.engine.rig.program.setpoints[pulse_volume_signal(self.name)] or 0)

    def apply(self, gain: float, offset: float) -> None:
        self.ask("set", pulse_volume_signal(self.name), gain * self._nominal_ml)

    def apply_at_start(self, gain: float, offset: float) -> None:
        """Apply the calibration, unless a restored pulse volume may be an operator's later choice."""
        if self.engine.scan.io.values[pulse_volume_signal(self.name)] == self._nominal_ml:
            self.apply(gain, offset)

    def run(self) -> Choice:
        return Choice(
            "run", "Give the pulses", self._run, (NumberField("pulses", "Number of pulses", "", 5, 500, 20),)
        )

    def _run(self, numbers: Numbers) -> Stage:
        if not numbers["pulses"].is_integer():
            raise InputError("pulses must be a whole number")
        output, values, count = self.output, self.engine.scan.io.values, int(numbers["pulses"])
        doses = self.engine.scan.doses
        totals_ml, each_ml = doses.state.totals_ml, values[pulse_volume_signal(self.name)]
        assert output.pulse_s is not None
        period_s = self.engine.rig.program.period_ms / 1000
        interval_s = math.ceil((output.pulse_s + _BETWEEN_PULSES_S) / period_s) * period_s
        before_ml, asked, due_s = totals_ml.get(self.name, 0.0), 0, 0.0

        def tick(now_s: float) -> Stage | None:
            nonlocal asked, due_s
            if now_s < due_s - 1e-6 or self.name in doses.under_way:
                return None
            # Only the total shows a pulse that was left out or cut, or one that somebody added.
            is_counted = math.isclose(
                totals_ml.get(self.name, 0.0) - before_ml, asked * each_ml, abs_tol=1e-6
            )
            is_same_size = values[pulse_volume_signal(self.name)] == each_ml
            if (reason := self.obstacle()) or not is_counted or not is_same_size:
                return self.ready(reason or "a pulse was left out, added or changed")
            if asked == count:
                return self.weighing(lambda given_ml: fit_pulse(count, given_ml, self._nominal_ml))
            asked, due_s = asked + 1, now_s + interval_s
            refusal = self.ask("set", self.name, each_ml)
            return self.ready(refusal) if refusal else None

        return self.running(tick, count * interval_s)
