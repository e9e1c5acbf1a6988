"""The base class of both simulated MBRs: biology in tanks, one aerated tank with probes, and a membrane."""

from collections.abc import Mapping
from typing import Annotated, Any

from pydantic import Field

from labctl.base.settings import TomlTable, in_unit
from labctl.base.signals import Event
from labctl.base.water import oxygen_saturation_mg_l
from labctl.design.models.equilibrium import starting_state
from labctl.design.models.process import Process
from labctl.simulation.plant import PlantSetup
from labctl_simulators.plants.instrumented import InstrumentedPlant, PlantOptions, Sensor
from labctl_simulators.plants.membrane import Material, MembraneModel
from labctl_simulators.plants.oxygen import OxygenBalance, kla_factor
from labctl_simulators.plants.tank import SimulatedTank, liquor

L_S_PER_ML_MIN = 1 / 60_000
_FAULTS = {
    "aeration_failed": "no air arrives in the aerated tank",
    "recycle_blocked": "the recycle line carries nothing",
    "feed_blocked": "the feed line carries nothing",
    "permeate_blocked": "the permeate pump moves nothing, and the membrane feels no suction",
    "waste_blocked": "the waste line carries nothing",
    "leak": "the aerated tank loses 0.5 L/min",
    "inflow": "tap water runs into the aerated tank at 0.3 L/min",
    "fouling": "irreversible fouling is 30 times as fast",
}
_LEAK_L_S, _INFLOW_L_S, _FAULTY_FOULING = 0.5 / 60, 0.3 / 60, 30.0
_SLOW_STEP_S = 4.0  # for biology and pH
_USUAL_SMP_MG_L = 16.0
_CO2_TRANSFER = 0.9  # of oxygen's kLa: coarse bubbles in a shallow tank are far from saturated
_UNMIXED_ACTIVITY = 0.3
_FEED_PH, _START_PH, _LEAST_ALKALINITY_MEQ_L = 7.5, 7.1, 0.1

Area = Annotated[float, in_unit("m2"), Field(ge=1e-4)]
Flux = Annotated[float, in_unit("LMH"), Field(ge=1)]


class BioreactorOptions(PlantOptions):
    area: Area
    critical_flux: Flux
    fouling_factor: Annotated[float, Field(ge=0, le=1000)] = 1.0
    pressure_noise: Annotated[float, in_unit("kPa", difference=True), Field(ge=0, le=10)] = 0.02
    kla: Annotated[float, in_unit("1/h"), Field(gt=0, le=500)] | None = None

    def common_sensors(self) -> dict[str, Sensor]:
        return {
            "do": Sensor("mg/L", self.do_noise, lowest=0.0),
            "ph": Sensor("pH", 0.003),
            "temperature": Sensor("°C", 0.02),
            "level": Sensor("L", 0.01, lowest=0.0),
            "p_permeate": Sensor("kPa", self.pressure_noise),
        }


class Bioreactor(InstrumentedPlant):
    """The first tank is fed, the second is aerated and has the probes, and the last is filtered."""

    process_faults = _FAULTS

    def _build(
        self, setup: PlantSetup, options: BioreactorOptions, usual: Mapping[str, Any], material: Material
    ) -> None:
        table = setup.process or TomlTable(usual, setup.options.place)
        self._process = process = table.parse(Process)
        if len(process.tanks) != len(usual["tanks"]):
            raise (table.place / "tanks").error(
                f"this simulated plant has {len(usual['tanks'])} tanks ({', '.join(usual['tanks'])}), but "
                f"{len(process.tanks)} are given. List those, in this order and under any names."
            )
        self._model = model = process.biology()
        with table.place.blamed():
            states = starting_state(process)
        feed, alkalinity = process.feed(), max(process.influent.S_ALK, _LEAST_ALKALINITY_MEQ_L)
        self._feed = liquor(feed, alkalinity, _FEED_PH)
        self._tap_water = liquor([0.0] * len(feed), alkalinity, _FEED_PH)
        self._tanks = []
        for name, state in states.items():
            made = state[model.ammonium] - feed[model.ammonium] - state[model.nitrate] + feed[model.nitrate]
            left = max(alkalinity + made / 14, _LEAST_ALKALINITY_MEQ_L)
            self._tanks.append(SimulatedTank(model, process.tanks[name].volume, state, left, _START_PH))
        self._aerated, self._filtered = self._tanks[1], self._tanks[-1]
        self._usual_solids = max(model.tss(self._filtered.state), 1.0)
        self._area_m2, self._fouling_factor = options.area, options.fouling_factor
        self._membrane = MembraneModel(material, options.critical_flux)
        self._temperature_c = self._rates_c = process.temperature
        self._rates = model.rates_at(process.temperature)
        self._uptake_mg_l_s = -self._rates(self._aerated.state)[model.oxygen] / 86400
        self._kla_per_h = options.kla or self._needed_kla_per_h()
        do_mg_l = self._aerated.liquor[model.oxygen]
        self._oxygen = OxygenBalance(self._kla_per_h, options.probe_lag, do_mg_l, process.temperature)
        self._tmp_kpa = self._slow_s = self._aerated_s = 0.0
        self._update_conditions()

    def _needed_kla_per_h(self) -> float:
        """The kLa at 20 °C that the process table gives, or that holds its DO with the air always on."""
        process = self._process
        stated = list(process.tanks.values())[1].kla
        deficit = oxygen_saturation_mg_l(process.temperature) - self._aerated.liquor[self._model.oxygen]
        per_h = stated / 24 if stated else self._uptake_mg_l_s * 3600 / max(deficit, 0.5)
        return max(per_h, 0.0) / kla_factor(process.temperature)

    def notice(self, event: Event) -> None:
        if event.kind == "clean":
            self._membrane.clean(str(event.data.get("chemical")).lower())

    def _filter(self, dt_s: float, permeate_ml_min: float, scour: float) -> None:
        litres = 0.0 if "permeate_blocked" in self._active_faults else permeate_ml_min * L_S_PER_ML_MIN * dt_s
        litres_per_lmh = self._area_m2 * dt_s / 3600
        flux = self._membrane.advance(dt_s, self._filtered.within_reach(litres) / litres_per_lmh, scour)
        self._tmp_kpa = flux * self._membrane.kpa_per_lmh()
        if flux:
            self._filtered.filter(flux * litres_per_lmh)

    def _advance_biology(self, dt_s: float, air: float, mixer: float, sparged_per_s: float = 0.0) -> None:
        """Aeration and biology. `sparged_per_s` is the kLa of a membrane tank that has air of its own."""
        tank, oxygen, column = self._aerated, self._oxygen, self._model.oxygen
        if self._active_faults:
            tank.drain(_LEAK_L_S * dt_s if "leak" in self._active_faults else 0.0)
            tank.fill(_INFLOW_L_S * dt_s if "inflow" in self._active_faults else 0.0, self._tap_water)
        oxygen.mg_l = max(tank.liquor[column], 0.0)  # an unaerated tank may pass on an overdraft
        oxygen.advance(dt_s, air, self._uptake_mg_l_s)
        tank.liquor[column] = oxygen.mg_l
        self._aerated_s += air * dt_s
        self._slow_s += dt_s
        if self._slow_s >= _SLOW_STEP_S:
            self._react(self._slow_s, mixer, sparged_per_s)
            self._update_conditions()
            self._slow_s = self._aerated_s = 0.0

    def _react(self, dt_s: float, mixer: float, sparged_per_s: float) -> None:
        days, rates = dt_s / 86400, self._rates
        self._tanks[0].react(days if mixer else days * _UNMIXED_ACTIVITY, rates, 0.0)
        stripped = _CO2_TRANSFER * self._kla_per_h * self._aerated_s / 3600
        self._uptake_mg_l_s = self._aerated.react(days, rates, stripped, keep_oxygen=True) / 86400
        if self._filtered is not self._aerated:
            transfer, column = sparged_per_s * dt_s, self._model.oxygen
            self._filtered.react(days, rates, _CO2_TRANSFER * transfer)
            loop = self._filtered.liquor
            loop[column] += (self._oxygen.saturation_mg_l - loop[column]) * transfer / (1 + transfer)

    def _update_conditions(self) -> None:
        model, state = self._model, self._filtered.state
        if abs(self._temperature_c - self._rates_c) > 0.05:
            self._rates_c = self._temperature_c
            self._rates = model.rates_at(self._temperature_c)
            self._oxygen.set_temperature(self._temperature_c)
        solids = model.tss(state) / self._usual_solids
        foulants = solids if model.smp is None else max(state[model.smp], 0.0) / _USUAL_SMP_MG_L
        foulants *= self._fouling_factor * (_FAULTY_FOULING if "fouling" in self._active_faults else 1.0)
        self._membrane.set_conditions(self._temperature_c, solids=solids, foulants=foulants)

    def _restore(self, recorded: Mapping[str, float]) -> None:
        tank = self._aerated
        self._oxygen.reset(recorded.get("do", self._oxygen.mg_l))
        tank.liquor[self._model.oxygen] = self._oxygen.mg_l
        tank.set_ph(recorded.get("ph", tank.ph))
        tank.set_volume(recorded.get("level", tank.volume_l))
        self._temperature_c = min(max(recorded.get("temperature", self._temperature_c), 0.0), 40.0)
        self._update_conditions()

    def _restore_fouling(self, recorded: Mapping[str, float], liquor_side_kpa: float) -> None:
        flux = recorded.get("permeate_pump", 0.0) * 0.06 / self._area_m2
        if flux and "p_permeate" in recorded:
            self._tmp_kpa = liquor_side_kpa - recorded["p_permeate"]
            self._membrane.match(self._tmp_kpa, flux)
