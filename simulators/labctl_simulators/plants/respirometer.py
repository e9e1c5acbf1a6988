"""A simulated respirometer line: a stirred vessel with air, a heater and titrant valves."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from labctl.base.errors import InputError
from labctl.base.settings import PositiveSeconds, Seconds, in_unit
from labctl.base.signals import Event
from labctl.simulation.plant import PlantSetup
from labctl_simulators.plants.batch import SLUDGES, Sludge, SludgeBatch
from labctl_simulators.plants.carbonate import Carbonate
from labctl_simulators.plants.instrumented import Celsius, Drive, InstrumentedPlant, PlantOptions, Sensor
from labctl_simulators.plants.oxygen import OxygenBalance, approach
from labctl_simulators.plants.probe import DoProbe

_SLOW_STEP_S = 4.0  # for heat and pH
_HEATER_K_PER_S = 20 / 4184  # 20 W/L
_COOLING_S = 4184 / 0.6  # 0.6 W/(L K) to the room
_HEATER_LAG_S = 15.0
_MIXING_S, _UNSTIRRED_MIXING_S = 8.0, 120.0
_UNSTIRRED_TRANSFER = 0.5
_CO2_TRANSFER = 0.15  # of oxygen's kLa: small bubbles leave saturated with CO₂
_TITRANT_MEQ_PER_S = 0.5 * 0.1 / 0.3  # 0.5 N, and 0.1 mL in 0.3 s
_DRIFT_MEQ_L_S = 6 / 3600
_LARGEST_DOSE_MG_L = 1e6
_RINSED_SOLIDS_MG_L = 1e-3

# What the sludge "realistic" brings with it, beside its kinetics.
_REALISTIC = {
    "probe_second_share": 0.3,
    "do_interval": "3 s",
    "do_wander": "0.015 mg/L",
    "surface_kla": "0.3 1/h",
    "slowly_biodegradable": 0.5,
}

_DRIVES = {"aeration": Drive(undeclared=1), "heater": Drive(), "stirrer": Drive(undeclared=1)}
_FAULTS = {
    "aeration_failed": "no air arrives",
    "heater_stuck": "the heater stays on",
    "acid_empty": "acid pulses deliver nothing",
    "base_empty": "base pulses deliver nothing",
    "ph_drift": "a steady acid load pulls the pH down",
}

_PerDay = Annotated[float, in_unit("1/d"), Field(ge=0, le=100)]
_Ratio = Annotated[float, Field(gt=0, le=100)]
_Concentration = Annotated[float, in_unit("mg/L"), Field(ge=0.01, le=1e6)]


class RespirometerOptions(PlantOptions):
    volume: Annotated[float, in_unit("L"), Field(ge=0.01)] = 2.5
    temperature: Celsius = 20.0
    room_temperature: Celsius = 18.0
    kla: Annotated[float, in_unit("1/h"), Field(gt=0, le=500)] = 25.0
    surface_kla: Annotated[float, in_unit("1/h"), Field(ge=0, le=20)] = 0.0
    probe_second_share: Annotated[float, Field(ge=0, le=0.5)] = 0.0
    do_interval: Seconds = 0.0
    do_wander: Annotated[float, in_unit("mg/L"), Field(ge=0, le=1)] = 0.0
    do_wander_time: PositiveSeconds = 300.0
    sludge: Literal["naples", "ghent", "conventional", "realistic"] = "naples"
    solids: _Concentration = 2500.0
    y_h: Annotated[float, Field(ge=0.05, le=0.9)] | None = None
    b_h: _PerDay | None = None
    mu_max: _PerDay | None = None
    k_s: _Concentration | None = None
    active_fraction: Annotated[float, Field(ge=0, le=1.42)] | None = None
    ec50: _Concentration | None = None
    y_sto: Annotated[float, Field(ge=0, le=0.99)] | None = None
    k_sto: _PerDay | None = None
    k_store: _Ratio | None = None
    k_h: _PerDay | None = None
    k_x: _Ratio | None = None
    lag: Seconds = 3 * 3600.0
    nitrification_rate: Annotated[float, in_unit("mg/g/h"), Field(ge=0, le=100)] = 2.0
    readily_biodegradable: Annotated[float, Field(ge=0, le=1)] = 0.2
    slowly_biodegradable: Annotated[float, Field(ge=0, le=1)] = 0.0
    dose_flow: Annotated[float, in_unit("mL/min"), Field(gt=0, le=1e4)] = 6.0
    dose_stock: _Concentration = 100_000.0

    @model_validator(mode="before")
    @classmethod
    def _with_the_effects_of_its_sludge(cls, given: dict[str, Any]) -> dict[str, Any]:
        return {**_REALISTIC, **given} if given.get("sludge") == "realistic" else given

    @model_validator(mode="after")
    def _has_no_more_cod_than_there_is(self) -> Self:
        if round(self.readily_biodegradable + self.slowly_biodegradable, 9) > 1:
            raise InputError(
                f"readily_biodegradable ({self.readily_biodegradable:g}) and slowly_biodegradable "
                f"({self.slowly_biodegradable:g}) are shares of one COD. Make their sum 1 or less."
            )
        return self

    def chosen_sludge(self) -> Sludge:
        overrides = self.model_dump(include={f.name for f in dataclasses.fields(Sludge)}, exclude_none=True)
        return dataclasses.replace(SLUDGES[self.sludge], **overrides)


class Respirometer(InstrumentedPlant):
    process_faults = _FAULTS

    def __init__(self, setup: PlantSetup, seed: int) -> None:
        self._options = options = setup.options.parse(RespirometerOptions)
        sensors = {
            "do": Sensor("mg/L", options.do_noise, lowest=0.0, interval_s=options.do_interval),
            "ph": Sensor("pH", 0.003),
            "temperature": Sensor("°C", 0.01),
        }
        pulses = ("acid", "base", "dose_pump")
        self._connect(setup, seed, options, sensors=sensors, drives=_DRIVES, pulses=pulses)
        # A rig without a heater stands in a bath.
        self._ambient_c = options.room_temperature if "heater" in self._signals else options.temperature
        self._temperature_c = options.temperature
        self._batch = SludgeBatch(
            options.chosen_sludge(), options.solids, options.nitrification_rate / 1000, options.lag
        )
        self._oxygen = OxygenBalance(
            options.kla, options.probe_lag, 4.0, options.temperature, options.surface_kla
        )
        self._probe_seed, self._probe_is_in_zero = f"{seed}/{setup.apparatus}/probe", False
        # The balance's own probe, of one stage, is quicker to work out wherever it will do.
        self._probe = self._full_probe() if options.probe_second_share or options.do_wander else None
        self._carbonate = Carbonate(alkalinity_meq_l=4.0, ph=7.5)
        self._unmixed_meq_l = self._heating = 0.0
        self._slow_s = self._aerated_s = self._heated_s = 0.0
        self._update_rates()

    def notice(self, event: Event) -> None:
        if event.kind == "confirmed":
            self._do_as_prompted(event.message)
        substance, amount = event.data.get("substance"), event.data.get("amount")
        if event.kind != "dose" or event.data.get("by") == "pump":
            return
        if not isinstance(amount, int | float) or not 0 < amount <= _LARGEST_DOSE_MG_L:
            return
        if substance == "wastewater":
            self._batch.dose("slow_cod", amount * self._options.slowly_biodegradable)
            substance, amount = "acetate", amount * self._options.readily_biodegradable
        elif substance == "inhibitor" and event.data.get("role") == "reference":
            substance = "reference"
        self._batch.dose(str(substance), amount)
        self._update_rates()

    def _do_as_prompted(self, text: str) -> None:
        if "probe into the zero solution" in text:
            self._probe, self._probe_is_in_zero = self._probe or self._full_probe(), True
        elif "probe back into the vessel" in text:
            self._probe_is_in_zero = False
        elif "vessel with clean water" in text:
            self._batch.dose("dilution", _RINSED_SOLIDS_MG_L)
            self._update_rates()

    def _full_probe(self) -> DoProbe:
        options = self._options
        wander = options.do_wander, options.do_wander_time
        probe = DoProbe(options.probe_lag, options.probe_second_share, *wander, self._probe_seed)
        probe.reset(self._oxygen.probe_mg_l)
        return probe

    def _advance(self, dt_s: float, drives: list[float]) -> None:
        air, heater, stirrer = drives
        if self._active_faults:
            air = 0.0 if "aeration_failed" in self._active_faults else air
            heater = 1.0 if "heater_stuck" in self._active_faults else heater
        if not stirrer:
            air *= _UNSTIRRED_TRANSFER
        if self._pulses_left_s:
            self._deliver(self._run_pulses(dt_s))
        before = self._oxygen.mg_l
        supplied = self._oxygen.advance(dt_s, air, self._batch.rates(dt_s, before))
        if self._probe:
            self._probe.advance(
                dt_s, *((0.0, 0.0) if self._probe_is_in_zero else (before, self._oxygen.mg_l))
            )
        self._batch.react(dt_s * supplied)
        self._aerated_s += air * dt_s
        self._heated_s += heater * dt_s
        self._slow_s += dt_s
        if self._slow_s >= _SLOW_STEP_S:
            self._advance_heat(self._slow_s)
            self._advance_ph(self._slow_s, mixed=bool(stirrer or air))
            self._slow_s = self._aerated_s = self._heated_s = 0.0

    def _deliver(self, open_s: Mapping[str, float]) -> None:
        options = self._options
        for valve, sign in (("acid", -1), ("base", 1)):
            if valve in open_s and f"{valve}_empty" not in self._active_faults:
                self._unmixed_meq_l += sign * open_s[valve] * _TITRANT_MEQ_PER_S / options.volume
        if "dose_pump" in open_s:
            stock_l = open_s["dose_pump"] * options.dose_flow / 60_000
            self._batch.dose("acetate", stock_l * options.dose_stock / options.volume)

    def _advance_heat(self, dt_s: float) -> None:
        self._heating += (self._heated_s / dt_s - self._heating) * approach(dt_s, _HEATER_LAG_S)
        loss = (self._temperature_c - self._ambient_c) / _COOLING_S
        self._temperature_c += (self._heating * _HEATER_K_PER_S - loss) * dt_s
        self._update_rates()

    def _advance_ph(self, dt_s: float, *, mixed: bool) -> None:
        water, batch = self._carbonate, self._batch
        titrant = self._unmixed_meq_l * (1 - math.exp(-dt_s / (_MIXING_S if mixed else _UNSTIRRED_MIXING_S)))
        self._unmixed_meq_l -= titrant
        drift = _DRIFT_MEQ_L_S * dt_s if "ph_drift" in self._active_faults else 0.0
        water.alkalinity_meq_l += titrant + batch.alkalinity_meq_l - drift
        water.carbon_mmol_l += batch.respired_mg_l / 32
        batch.respired_mg_l = batch.alkalinity_meq_l = 0.0
        if self._aerated_s:
            water.strip(_CO2_TRANSFER * self._options.kla * self._aerated_s / 3600)
        water.settle()

    def _update_rates(self) -> None:
        self._oxygen.set_temperature(self._temperature_c)
        self._batch.set_temperature(self._temperature_c)

    def _measure(self) -> tuple[float, ...]:
        do = self._probe.mg_l if self._probe else self._oxygen.probe_mg_l
        return do, self._carbonate.ph, self._temperature_c

    def _restore(self, recorded: Mapping[str, float]) -> None:
        self._oxygen.reset(recorded.get("do", self._oxygen.mg_l))
        if self._probe:
            self._probe.reset(self._oxygen.mg_l)
        self._carbonate.reset(recorded.get("ph", self._carbonate.ph))
        self._temperature_c = min(max(recorded.get("temperature", self._temperature_c), 0.0), 60.0)
        self._update_rates()
