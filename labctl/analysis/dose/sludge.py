"""The oxygen that heterotrophs take up after a dose: by growth, storage and hydrolysis, as in ASM1 and ASM3.

Amounts are in mg COD/L, and rates per hour.
"""

import math
import warnings
from dataclasses import dataclass

import numpy as np
from scipy.integrate import ODEintWarning, odeint

from labctl.analysis.fitting import Floats
from labctl.analysis.our.point import S_PER_H

INERT_SHARE = 0.2
"""Of the biomass that decays: f in the model of endogenous respiration."""
S_S, X_S, STORE, GROWN, UPTAKE, RESPIRED = range(6)
"""The columns of a course. `UPTAKE` is exogenous; `RESPIRED` is by the store and the new biomass."""


@dataclass(frozen=True)
class Sludge:
    s_s: float
    """The readily biodegradable COD of the dose."""
    first_yield: float
    """Y_H, or Y_STO if the substrate is stored."""
    removal: float
    """The fastest that the sludge takes substrate up."""
    k_s: float
    endogenous: float
    """The OUR that is seen without substrate, at the dose."""
    usual_our: float
    """Roughly the same. With `b_h` and `biomass_factor` it tells how much biomass there is."""
    drift: float
    """The rate at which the baseline falls for other reasons than decay, such as cooling."""
    b_h: float
    biomass_factor: float
    waking_s: float
    """The time constant with which uptake starts."""
    delay_s: float
    x_s: float = 0.0
    hydrolysis: float = 0.0
    """Its rate at the dose, without `slower`."""
    order: float = 1.0
    """Its order in the substrate at the dose: near 0 if it is saturated. It ends as 1."""
    slower: float = 0.0
    """A second hydrolysable COD, besides `x_s`."""
    slower_rate: float = 0.0
    leftover: float = 0.0
    """The OUR at the dose on what the sludge was fed before the test."""
    leftover_rate: float = 1.0
    store_use: float = 0.0
    """The first-order rate of growth on the store. 0 for a sludge that stores nothing."""
    store_yield: float = 1.0
    k_store: float = 1.0
    """The store that half saturates growth on it."""
    old_store: float = 0.0
    """What an earlier dose has left, at the first of the times asked for."""
    kept: float = 1.0
    """The share of the sludge's concentration that is left once the dose has diluted it."""

    @property
    def net_yield(self) -> float:
        return self.first_yield * self.store_yield

    @property
    def hydrolysable(self) -> float:
        return self.x_s + self.slower

    def baseline_mg_l(self, time_s: Floats) -> Floats:
        """The uptake of the sludge that was there before the dose, counted from the dose at time 0."""
        hours = (time_s - self.delay_s) / S_PER_H
        fading = self.b_h * self.biomass_factor + self.drift
        faded = fading * hours**2 / 2 * (1 - self.b_h * hours / 3)
        fed = -self.leftover * np.expm1(np.minimum(-self.leftover_rate * hours, 30)) / self.leftover_rate
        whole = self.endogenous * hours - self.usual_our * faded + fed
        return np.asarray(whole * np.where(hours > 0, self.kept, 1))

    def course(self, time_s: Floats) -> Floats:
        hours = (time_s - self.delay_s) / S_PER_H
        before = np.append(hours[hours < 0], 0)
        start = np.array([0, 0, self.old_store, 0, 0, 0.0])
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ODEintWarning)  # a wild trial step, which the fit then rejects
            early = self._solved(start, before) if self.old_store else np.tile(start, (len(before), 1))
            dosed = early[-1] + (self.s_s, self.hydrolysable, 0, 0, 0, 0)
            late = self._solved(dosed, np.append(0, hours[hours >= 0]))
        return np.vstack((early[:-1], late[1:]))

    def uptake_mg_l(self, time_s: Floats) -> Floats:
        return np.asarray(self.baseline_mg_l(time_s) + self.course(time_s)[:, UPTAKE:].sum(axis=1))

    def _solved(self, start: Floats, hours: Floats) -> Floats:
        x_h = self.kept * self.biomass_factor * self.usual_our / ((1 - INERT_SHARE) * self.b_h)
        first, second, b_h, k_s = self.first_yield, self.store_yield, self.b_h, self.k_s
        removal, waking = self.removal, S_PER_H / self.waking_s
        hydrolysis, order, whole = self.hydrolysis, self.order, self.x_s or 1
        slower, slower_rate = self.slower if start[X_S] else 0.0, self.slower_rate
        store_use, k_store = self.store_use, self.k_store

        def change(state: Floats, hour: float) -> tuple[float, ...]:
            s_s, x_s, store, grown, _, _ = state.tolist()
            active = math.exp(-min(b_h * hour, 5)) + grown / x_h
            taken = removal * active * s_s / (k_s + abs(s_s))
            if waking * hour < 20 and s_s:
                taken *= 1 - math.exp(-waking * hour)
            slow = slower * math.exp(-slower_rate * hour) if slower else 0.0
            left = (x_s - slow) / whole
            crowded = (1 - order) * abs(left) / (active if order < 1 else 1)
            freed = hydrolysis * left / (order + crowded) + slower_rate * slow
            used = store_use * store / (1 + abs(store) / k_store) if store_use else first * taken
            oxygen = (1 - first) * taken + (1 - second) * used
            stored = first * taken - used - b_h * store
            respired = b_h * (store + (1 - INERT_SHARE) * grown)
            return freed - taken, -freed, stored, second * used - b_h * grown, oxygen, respired

        return np.asarray(odeint(change, start, hours, rtol=1e-6, atol=1e-5))
