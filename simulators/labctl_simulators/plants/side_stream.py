"""A simulated side-stream MBR: anaerobic and alternating tanks, and a pumped loop with a tubular membrane."""

from collections.abc import Mapping
from typing import Annotated

from pydantic import Field

from labctl.base.settings import in_unit
from labctl.simulation.plant import PlantSetup
from labctl_simulators.plants.bioreactor import L_S_PER_ML_MIN, Area, Bioreactor, BioreactorOptions, Flux
from labctl_simulators.plants.instrumented import Celsius, Drive, Sensor
from labctl_simulators.plants.membrane import STRONGEST_BACKWASH_KPA, STRONGEST_SUCTION_KPA, Material
from labctl_simulators.plants.oxygen import approach

# The Ghent pilot of L. d'Antonio's thesis, for a rig without a process table.
_PROCESS = {
    "temperature": "15 °C",
    "influent": {"flow": "108 L/d"},
    "waste": {"from": "alternating", "flow": "1.6 L/d"},
    "phases": {"aerobic": "17 min", "mixing": "11 min", "recycle": "12 min"},
    "tanks": {
        "anaerobic": {"volume": "8 L"},
        "alternating": {"volume": "17 L", "do": "2 mg/L", "during": ["aerobic"]},
        "membrane": {"volume": "3 L", "kla": "6 1/h"},
    },
    "recycles": {
        "sludge": {"from": "alternating", "to": "anaerobic", "flow": "0.6 L/min", "during": ["recycle"]},
        "loop": {"from": "membrane", "to": "alternating", "flow": "0.4 L/min"},
    },
}
# The clean resistance is the maker's 1200 LMH at 100 kPa and 25 °C.
_TUBES = Material(clean=3.37e11, cake_per_l_m2=6e10, deposit_per_l_m2=9e10, irreversible_per_l_m2=4.1e7)
_DRIVES = {
    "feed_pump": Drive("mL/min", switched_on=150),
    "recycle_pump": Drive("mL/min", switched_on=600),
    "recycle_valve": Drive(),
    "waste_valve": Drive(),
    "loop_feed_pump": Drive("mL/min", undeclared=400, switched_on=400),
    "loop_pump": Drive(undeclared=1),
    "scour_air": Drive(undeclared=1),
    "permeate_pump": Drive("mL/min", switched_on=90),
    "filter_valve": Drive(undeclared=1),
    "backwash_valve": Drive(undeclared=1),
    "aeration": Drive(undeclared=1),
    "chiller": Drive(),
    "mixer": Drive(undeclared=1),
}
_WEIR_S, _RETURN_PIPE_S = 30.0, 5.0
_STILL_KPA, _PUMPED_KPA, _FRICTION_KPA = 5.0, 11.0, 6.0
_CROSS_FLOW_SHARE = 0.6  # of scouring; air does the rest
_DEAD_HEAD_S = 3.0
_COOLANT_C, _CHILLING_S, _WARMING_S = 4.0, 8000.0, 16000.0


class SideStreamOptions(BioreactorOptions):
    area: Area = 0.17
    critical_flux: Flux = 42.0
    kla: Annotated[float, in_unit("1/h"), Field(gt=0, le=500)] = 40.0
    room_temperature: Celsius = 20.0


class SideStreamMbr(Bioreactor):
    def __init__(self, setup: PlantSetup, seed: int) -> None:
        options = setup.options.parse(SideStreamOptions)
        gauge = Sensor("kPa", options.pressure_noise)
        sensors = options.common_sensors()
        sensors |= {"p_in": gauge, "p_out": gauge, "anaerobic_level": sensors["level"]}
        self._connect(setup, seed, options, sensors=sensors, drives=_DRIVES)
        self._build(setup, options, _PROCESS, _TUBES)
        # A rig that does not switch its chiller leaves it to a thermostat.
        self._ambient_c = options.room_temperature if "chiller" in self._signals else self._temperature_c
        self._sparging_per_s = (list(self._process.tanks.values())[-1].kla or 0.0) / 86400
        self._cross_flow = 0.0

    def _advance(self, dt_s: float, drives: list[float]) -> None:
        feed, recycle, to_anaerobic, to_waste, loop_feed, cross_flow, scour_air = drives[:7]
        permeate, filter_valve, backwash_valve, air, chiller, mixer = drives[7:]
        anaerobic, alternating, loop = self._tanks
        faults, litres = self._active_faults, L_S_PER_ML_MIN * dt_s

        if "feed_blocked" not in faults:
            anaerobic.fill(feed * litres, self._feed)
        if to_waste:
            alternating.drain(0.0 if "waste_blocked" in faults else recycle * litres)
        elif to_anaerobic and "recycle_blocked" not in faults:
            alternating.pump(recycle * litres, anaerobic)
        anaerobic.overflow(dt_s, _WEIR_S, alternating)
        alternating.pump(loop_feed * litres, loop)

        self._cross_flow = cross_flow
        scour = _CROSS_FLOW_SHARE * cross_flow + (1 - _CROSS_FLOW_SHARE) * scour_air
        if permeate and not (filter_valve if permeate > 0 else backwash_valve):
            self._pump_against_valve(dt_s, permeate, scour)
        else:
            self._filter(dt_s, permeate, scour)
        loop.overflow(dt_s, _RETURN_PIPE_S, alternating)

        now_c = self._temperature_c
        self._temperature_c += dt_s * (
            (self._ambient_c - now_c) / _WARMING_S + chiller * (_COOLANT_C - now_c) / _CHILLING_S
        )
        air = 0.0 if "aeration_failed" in faults else air
        self._advance_biology(dt_s, air, mixer, scour_air * self._sparging_per_s)

    def _pump_against_valve(self, dt_s: float, permeate_ml_min: float, scour: float) -> None:
        self._membrane.advance(dt_s, 0.0, scour)
        limit_kpa = STRONGEST_SUCTION_KPA if permeate_ml_min > 0 else -STRONGEST_BACKWASH_KPA
        self._tmp_kpa += (limit_kpa - self._tmp_kpa) * approach(dt_s, _DEAD_HEAD_S)

    def _measure(self) -> tuple[float, ...]:
        tank = self._aerated
        middle_kpa = _STILL_KPA + _PUMPED_KPA * self._cross_flow
        half_loss_kpa = _FRICTION_KPA * self._cross_flow / 2
        return (
            self._oxygen.probe_mg_l,
            tank.ph,
            self._temperature_c,
            tank.volume_l,
            middle_kpa - self._tmp_kpa,
            middle_kpa + half_loss_kpa,
            middle_kpa - half_loss_kpa,
            self._tanks[0].volume_l,
        )

    def _restore(self, recorded: Mapping[str, float]) -> None:
        super()._restore(recorded)
        self._cross_flow = recorded.get("loop_pump", self._cross_flow)
        if "p_in" in recorded and "p_out" in recorded:
            self._restore_fouling(recorded, (recorded["p_in"] + recorded["p_out"]) / 2)
