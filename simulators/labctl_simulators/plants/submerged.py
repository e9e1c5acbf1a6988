"""A simulated submerged MBR: an anoxic tank, and an aerobic tank with flat sheets that overflows into it."""

from collections.abc import Mapping

from labctl.base.water import HEAD_KPA_PER_M
from labctl.simulation.plant import PlantSetup
from labctl_simulators.plants.bioreactor import L_S_PER_ML_MIN, Area, Bioreactor, BioreactorOptions, Flux
from labctl_simulators.plants.instrumented import Drive, Sensor
from labctl_simulators.plants.membrane import Material

# The Naples pilot of L. d'Antonio's thesis, for a rig without a process table.
_PROCESS = {
    "temperature": "20.7 °C",
    "influent": {"flow": "105 L/d"},
    "waste": {"from": "aerobic", "flow": "0.8 L/d"},
    "tanks": {"anoxic": {"volume": "13.6 L"}, "aerobic": {"volume": "30.8 L", "do": "1.77 mg/L"}},
    "recycles": {"nitrate": {"from": "aerobic", "to": "anoxic", "flow": "315 L/d"}},
}
_SHEETS = Material(clean=5e11, cake_per_l_m2=1.5e11, deposit_per_l_m2=1.8e11, irreversible_per_l_m2=2.85e8)
_CONCENTRATE = 15.0
_DRIVES = {
    "feed_pump": Drive("mL/min", switched_on=73),
    "feed_valve": Drive(undeclared=1 / _CONCENTRATE),
    "recycle_pump": Drive("mL/min", undeclared=292, switched_on=292),
    "permeate_pump": Drive("mL/min", switched_on=73),
    "waste_pump": Drive("mL/min", switched_on=100),
    "aeration": Drive(undeclared=1),
    "mixer": Drive(undeclared=1),
}
_WEIR_S = 60.0
_DEPTH_M = 0.513  # at the overflow: 5 cm holds 3 L of the 30.8 L
_MEMBRANE_DEPTH_M, _SWITCH_DEPTH_M = 0.5275, 0.05


class SubmergedOptions(BioreactorOptions):
    area: Area = 0.22
    critical_flux: Flux = 24.0


class SubmergedMbr(Bioreactor):
    def __init__(self, setup: PlantSetup, seed: int) -> None:
        options = setup.options.parse(SubmergedOptions)
        sensors = options.common_sensors()
        sensors |= {"ph_anoxic": sensors["ph"], "anoxic_level": sensors["level"], "level_ok": Sensor(None)}
        self._connect(setup, seed, options, sensors=sensors, drives=_DRIVES)
        self._build(setup, options, _PROCESS, _SHEETS)
        pairs = zip(self._feed, self._tap_water, strict=True)
        self._concentrate = [tap + _CONCENTRATE * (feed - tap) for feed, tap in pairs]
        returned_l_d = sum(recycle.flow for recycle in self._process.recycles.values())
        self._aerated.set_volume(self._aerated.nominal_l + returned_l_d * _WEIR_S / 86400)

    def _advance(self, dt_s: float, drives: list[float]) -> None:
        feed, concentrate, recycle, permeate, waste, air, mixer = drives
        anoxic, aerobic = self._tanks
        faults, litres = self._active_faults, L_S_PER_ML_MIN * dt_s
        if "aeration_failed" in faults:
            air = 0.0
        if "feed_blocked" not in faults:
            anoxic.fill(feed * litres * concentrate, self._concentrate)
            anoxic.fill(feed * litres * (1 - concentrate), self._tap_water)
        if "recycle_blocked" not in faults:
            anoxic.pump(recycle * litres, aerobic)
        if "waste_blocked" not in faults:
            aerobic.drain(waste * litres)
        self._filter(dt_s, permeate, air)
        aerobic.overflow(dt_s, _WEIR_S, anoxic)
        self._advance_biology(dt_s, air, mixer)

    def _above_overflow_m(self) -> float:
        return _DEPTH_M * (self._aerated.volume_l / self._aerated.nominal_l - 1)

    def _static_head_kpa(self) -> float:
        return HEAD_KPA_PER_M * (_MEMBRANE_DEPTH_M + self._above_overflow_m())

    def _measure(self) -> tuple[float, ...]:
        anoxic, aerobic = self._tanks
        return (
            self._oxygen.probe_mg_l,
            aerobic.ph,
            self._temperature_c,
            aerobic.volume_l,
            self._static_head_kpa() - self._tmp_kpa,
            anoxic.ph,
            anoxic.volume_l,
            self._above_overflow_m() > -_SWITCH_DEPTH_M,
        )

    def _restore(self, recorded: Mapping[str, float]) -> None:
        super()._restore(recorded)
        anoxic = self._tanks[0]
        anoxic.set_ph(recorded.get("ph_anoxic", anoxic.ph))
        anoxic.set_volume(recorded.get("anoxic_level", anoxic.volume_l))
        self._restore_fouling(recorded, self._static_head_kpa())
