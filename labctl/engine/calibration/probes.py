"""Calibrating inputs: pH in buffers, DO in air and at zero, and any other sensor against a reference."""

import dataclasses
import itertools
from collections.abc import Callable
from typing import Any

from labctl.base.errors import RefusedError
from labctl.base.units import convert
from labctl.base.water import STANDARD_PRESSURE_KPA, oxygen_saturation_mg_l
from labctl.control.io import LARGEST_NUMBER
from labctl.engine.calibration.dialog import Choice, NumberField, Numbers, Stage
from labctl.engine.calibration.fits import Point, fit_line, fit_oxygen, fit_ph
from labctl.engine.calibration.procedure import Procedure
from labctl.engine.calibration.stability import WINDOW_S, Stability
from labctl.engine.calibration.store import CalibrationStore
from labctl.engine.calibration.subjects import Subject, is_in
from labctl.engine.engine import Engine

SETTLE_S = 60.0
_SHELF_S = 4 * 3600.0
_RECOVERY_S = 60.0
_NEAR = 10  # tolerances
_BUFFERS = (7.0, 4.0, 10.0)
_MOST_POINTS = 5
_REHEARSAL_C = 20.0


class ProbeProcedure(Procedure):
    put_back = "Rinse the probe, and put it back in its place."

    def __init__(self, subject: Subject, engine: Engine, store: CalibrationStore) -> None:
        super().__init__(subject, engine, store)
        self.unit = subject.signal.unit
        self.gain, self.offset = 1.0, 0.0
        self.is_simulated = False
        """A simulated plant has no buffers, so its probe reads what the instruction asks for."""
        self._stability = Stability(self.tolerance())
        self._was_stable = False
        self._in_vessel: float | None = None
        self._in_standard: float | None = None

    def tolerance(self) -> float:
        return max(10.0**-self.subject.signal.decimals, self.subject.span / 1000)

    def take_out(self) -> None:
        super().take_out()
        self._in_vessel, self._in_standard = self.engine.conditioner.raw(self.name), None
        self.engine.conditioner.withheld.update(self.subject.occupies)
        self._shelve(_SHELF_S)

    def hand_back(self) -> None:
        super().hand_back()
        self.engine.conditioner.withheld.difference_update(self.subject.occupies)
        # The fault stands until the next reading comes, and must not be raised in that moment.
        self._shelve(_RECOVERY_S)

    def abandon(self, why: str) -> None:
        super().abandon(why)
        for name in self.subject.occupies:
            self.do("unshelve", f"{name}_fault")

    def apply(self, gain: float, offset: float) -> None:
        self.gain, self.offset = gain, offset
        self.engine.conditioner.calibrate(self.name, gain, offset)

    def move(self, stage: Stage) -> None:
        self._stability.clear()
        self._was_stable = False
        super().move(stage)

    def watch(self, now_s: float) -> None:
        if any(choice.needs_stable for choice in self.stage.choices):
            self._stability.add(now_s, self._raw())
            # Once for each stage, so that a reading at the edge of stability floods nobody.
            if not self._was_stable and self._stability.value() is not None:
                self._was_stable = True
                self.publish()

    def reading(self) -> dict[str, Any]:
        raw = self._raw()
        return {
            "value": None if raw is None else round(raw, self.subject.signal.decimals + 1),
            "unit": self.unit,
            "stable": self._stability.value() is not None,
        }

    def back(self) -> Stage:
        """Let the slow probe settle, so that its way back from the standard does not pass for a reading."""
        until_s, scans = self.now_s + SETTLE_S, itertools.count(1)

        def tick(now_s: float) -> Stage | None:
            # Scans are counted too, since time that the PC slept gives no reading.
            has_read = next(scans) * self.engine.rig.program.period_ms / 1000 >= SETTLE_S / 2
            return self._settled() if has_read and now_s >= until_s else None

        return Stage(
            "settling",
            "Wait while the probe settles. Then its loops go on.",
            (Choice("cancel", "It is not back yet", lambda _: self.returning(self.stage.result)),),
            self.stage.result,
            tick=tick,
            until_s=until_s,
        )

    def read(
        self, label: str, fields: tuple[NumberField, ...], go: Callable[[float, Numbers], Stage]
    ) -> Choice:
        def take(numbers: Numbers) -> Stage:
            if self._raw() is None:
                raise RefusedError(f"{self.name} gives no reading. Check the probe and its device.")
            if (raw := self._stability.value()) is None:
                raise RefusedError(f"{self.name} is not stable yet: it must rest for {WINDOW_S:g} s.")
            return dataclasses.replace(go(raw, numbers), enter=lambda: setattr(self, "_in_standard", raw))

        return Choice("read", label, take, fields, needs_stable=True)

    def _settled(self) -> Stage:
        raw, standard, vessel = self._raw(), self._in_standard, self._in_vessel
        near = _NEAR * self._stability.tolerance
        if raw is None or standard is None or abs(raw - standard) > near:
            return self.finished()
        if vessel is not None and abs(raw - vessel) <= 2 * near:
            return self.finished()
        doubt = self.returning(self.stage.result)
        return dataclasses.replace(
            doubt,
            instruction=f"The probe still reads {raw:.3g} {self.unit}, as at the last point. {self.put_back}",
            choices=(
                *doubt.choices,
                Choice("force", "It is back, and that is right", lambda _: self.finished()),
            ),
        )

    def _raw(self) -> float | None:
        raw = self.engine.conditioner.raw(self.name)
        if self.is_simulated and raw is not None and self.stage.standard:
            return self.stage.standard()
        return raw

    def _shelve(self, duration_s: float) -> None:
        for name in self.subject.occupies:
            self.do("shelve", f"{name}_fault", **{"for": duration_s})


class PhProcedure(ProbeProcedure):
    def tolerance(self) -> float:
        return 0.01

    def begin(self) -> Stage:
        return self._after(())

    def _after(self, points: tuple[Point, ...]) -> Stage:
        if len(points) == len(_BUFFERS):
            return self.review(fit_ph(points))
        usual = next(ph for ph in _BUFFERS if all(abs(ph - true) > 1.4 for _, true in points))
        which = ("first", "second", "third")[len(points)]
        read = self.read(
            f"Read the {which} buffer",
            (NumberField("buffer", "pH of the buffer at its temperature", "pH", 0, 14, usual),),
            lambda raw, numbers: self._after((*points, (raw, numbers["buffer"]))),
        )
        how = f"the probe, and stand it in the {which} buffer, such as pH {usual:g}."
        if len(points) < 2:
            stage = Stage("measure", f"Rinse {how}", (read, self.cancel()))
        else:
            stage = self.review(fit_ph(points), [read], f"Or rinse {how}")
        return dataclasses.replace(stage, standard=lambda: usual)


class OxygenProcedure(ProbeProcedure):
    def tolerance(self) -> float:
        return convert(0.02, "mg/L", self.subject.signal.unit)

    def begin(self) -> Stage:
        water = self.subject.water
        pressure_kpa = water.pressure_kpa if water else STANDARD_PRESSURE_KPA
        fields = [
            NumberField("pressure", "Air pressure in the lab, not at sea level", "kPa", 50, 115, pressure_kpa)
        ]
        # A reading that is worked out with the rig's own temperature must be compared at that temperature.
        if not water:
            fields.insert(
                0, NumberField("temperature", "Temperature at the probe", "°C", 0, 40, self._celsius)
            )
        return Stage(
            "measure",
            "Rinse the probe, dry its tip, and hold it in moist air, just above water in a bottle.",
            (self.read("Read in air", tuple(fields), self._after_air), self.cancel()),
            standard=lambda: self._saturation(self._celsius() or _REHEARSAL_C, pressure_kpa),
        )

    def _after_air(self, raw: float, numbers: Numbers) -> Stage:
        celsius = numbers.get("temperature", self._celsius())
        if celsius is None:
            raise RefusedError(f"the temperature that {self.name} needs has no good reading")
        air, zero = (raw, self._saturation(celsius, numbers["pressure"])), -self.offset / self.gain
        read = self.read(
            "Read the zero", (), lambda raw, _: self.review(fit_oxygen(air, (raw, 0.0), zero, self.unit))
        )
        how = "Or stand the probe in fresh sodium sulphite solution, for its zero."
        stage = self.review(fit_oxygen(air, None, zero, self.unit), [read], how)
        return dataclasses.replace(stage, standard=lambda: 0.0)

    def _saturation(self, celsius: float, pressure_kpa: float) -> float:
        salinity = self.subject.water.salinity_g_kg if self.subject.water else 0.0
        return convert(oxygen_saturation_mg_l(celsius, pressure_kpa, salinity), "mg/L", self.unit)

    def _celsius(self) -> float | None:
        """The temperature at the probe: from its `water` key, or else from its own thermometer."""
        water, signals = self.subject.water, self.engine.rig.signals
        own = next((each.name for each in self.subject.companions if is_in(each, "°C")), None)
        source = water.temperature if water else own
        if not isinstance(source, str):
            return source
        if (raw := self.engine.conditioner.raw(source)) is None:
            return None
        if not water and (kept := self.store.in_force.get(source)):
            raw = raw * kept.gain + kept.offset
        celsius = convert(raw, signals[source].unit, "°C")
        return round(celsius, 2) if 0 <= celsius <= 50 else None


class LinearProcedure(ProbeProcedure):
    put_back = "Put the sensor back in its place, and the plant back as it was."

    def begin(self) -> Stage:
        instruction = "Bring the sensor to a value that you know, or hold a reference beside it."
        return Stage("measure", instruction, (self._read_after(()), self.cancel()))

    def _read_after(self, points: tuple[Point, ...]) -> Choice:
        return self.read(
            "Read another point" if points else "Read the first point",
            (NumberField("reference", "True value", self.unit, -LARGEST_NUMBER, LARGEST_NUMBER),),
            lambda raw, numbers: self._after((*points, (raw, numbers["reference"]))),
        )

    def _after(self, points: tuple[Point, ...]) -> Stage:
        fit = fit_line(points, self.gain, self.subject.span, self.unit)
        if len(points) == _MOST_POINTS:
            return self.review(fit)
        return self.review(fit, [self._read_after(points)], "Or bring the sensor to another known value.")

    def _settled(self) -> Stage:
        # Checked in place against a reference, it rightly reads as it did at the last point.
        return self.finished()
