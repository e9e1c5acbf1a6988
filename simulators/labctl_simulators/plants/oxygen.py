"""Dissolved oxygen in one stirred tank, and the probe that reads it."""

import math

from labctl.base.water import oxygen_saturation_mg_l

_BUBBLE_TAIL_S = 3.0
_THETA_KLA = 1.024


def approach(dt_s: float, time_constant_s: float) -> float:
    """The share of the way to its target that a first-order lag covers in `dt_s`."""
    return 1 - math.exp(-dt_s / time_constant_s) if time_constant_s else 1.0


def kla_factor(temperature_c: float) -> float:
    """kLa at this temperature over kLa at 20 °C."""
    return math.pow(_THETA_KLA, temperature_c - 20)


class OxygenBalance:
    def __init__(
        self,
        kla_per_h: float,
        probe_lag_s: float,
        do_mg_l: float,
        temperature_c: float,
        surface_kla_per_h: float = 0.0,
    ) -> None:
        self._kla_20_per_s = kla_per_h / 3600
        self._surface_share = surface_kla_per_h / kla_per_h if surface_kla_per_h else 0.0
        self._probe_lag_s = probe_lag_s
        self._bubbles = 0.0
        self._dt_s = self._bubble_step = self._probe_step = 0.0
        self.reset(do_mg_l)
        self.set_temperature(temperature_c)

    def reset(self, do_mg_l: float) -> None:
        self.mg_l = self.probe_mg_l = max(do_mg_l, 0.0)

    def set_temperature(self, temperature_c: float) -> None:
        self.saturation_mg_l = oxygen_saturation_mg_l(temperature_c)
        self._kla_per_s = self._kla_20_per_s * kla_factor(temperature_c)

    def advance(self, dt_s: float, air: float, uptake_mg_l_s: float) -> float:
        """Advance DO, and return the share of the uptake that found oxygen. `air` is a share of full flow."""
        if dt_s != self._dt_s:
            self._dt_s = dt_s
            self._bubble_step = approach(dt_s, _BUBBLE_TAIL_S)
            self._probe_step = approach(dt_s, self._probe_lag_s)
        bubbles, before = self._bubbles, self.mg_l
        self._bubbles += (air - bubbles) * self._bubble_step
        transfer = self._kla_per_s * dt_s * ((bubbles + self._bubbles) / 2 + self._surface_share)
        # The trapezoid rule: a kLa fitted to the curve does not depend on the step.
        damping = 1 + transfer / 2
        available = before + transfer * (self.saturation_mg_l - before) / damping
        wanted = uptake_mg_l_s * dt_s / damping
        self.mg_l = after = available - wanted if available > wanted else 0.0
        seen = (before + after) / 2 if self._probe_lag_s else after
        self.probe_mg_l += (seen - self.probe_mg_l) * self._probe_step
        return 1.0 if available >= wanted else available / wanted
