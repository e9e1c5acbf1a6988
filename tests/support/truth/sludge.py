"""What takes up the oxygen: a given course of OUR, or heterotrophs.

The rates are from ASM1 (growth, hydrolysis) and ASM3 (storage, endogenous respiration), by Henze and others.
Oxygen limitation slows all of them alike, so it is left to the vessel, which slows the sludge's clock.
"""

from dataclasses import dataclass

import numpy as np
from scipy.integrate import odeint

INERT_SHARE = 0.2
UPTAKE, S_S, X_S, X_STO, X_H, X_I = range(6)
"""The columns of a state, in mg/L of oxygen or COD."""


@dataclass(frozen=True)
class Dose:
    time_s: float
    s_s_mg_l: float
    x_s_mg_l: float = 0.0
    kept: float = 1.0
    """The share of the mixture that was in the vessel before."""

    def added_to(self, state):
        mixed = state * self.kept
        mixed[UPTAKE] = state[UPTAKE]
        mixed[S_S] += self.s_s_mg_l
        mixed[X_S] += self.x_s_mg_l
        return mixed


@dataclass(frozen=True)
class Course:
    """OUR in mg/L/h at each second."""

    our: np.ndarray

    def start(self):
        return np.zeros(6)

    def states(self, state, time_s):
        seconds = np.arange(len(self.our))
        our = np.interp((time_s[1:] + time_s[:-1]) / 2, seconds, self.our)
        states = np.tile(state, (len(time_s), 1))
        states[1:, UPTAKE] += np.cumsum(our * np.diff(time_s)) / 3600
        return states


@dataclass(frozen=True)
class Heterotrophs:
    """With `k_sto_per_d` they grow only on what they store. Without `k_x`, hydrolysis is first-order."""

    x_h_mg_l: float
    b_h_per_d: float
    y_h: float = 0.67
    mu_per_d: float = 0.0
    k_s_mg_l: float = 1.0
    y_sto: float = 1.0
    k_sto_per_d: float = 0.0
    k_store: float = 1.0
    k_h_per_d: float = 0.0
    k_x: float | None = None

    def start(self):
        return np.array([0, 0, 0, 0, self.x_h_mg_l, 0.0])

    def states(self, state, time_s):
        return odeint(self.change_per_d, state, time_s / 86400, rtol=1e-9, atol=1e-9, mxstep=5000)

    def change_per_d(self, state, _):
        _, s_s, x_s, x_sto, x_h, _ = state.tolist()
        fed = s_s / (self.k_s_mg_l + abs(s_s)) * x_h
        stored = self.k_sto_per_d * fed
        direct = 0.0 if self.k_sto_per_d else self.mu_per_d * fed
        on_store = self.mu_per_d * x_sto / (self.k_store + x_sto / x_h)
        hydrolysed = self.k_h_per_d * x_s / (1 if self.k_x is None else self.k_x + x_s / x_h)
        decayed, store_lost = self.b_h_per_d * x_h, self.b_h_per_d * x_sto
        grown = direct + on_store
        return (
            (1 - self.y_sto) * stored + (1 / self.y_h - 1) * grown + (1 - INERT_SHARE) * decayed + store_lost,
            hydrolysed - stored - direct / self.y_h,
            -hydrolysed,
            self.y_sto * stored - on_store / self.y_h - store_lost,
            grown - decayed,
            INERT_SHARE * decayed,
        )


def our_range(sludge, doses, duration_s):
    """The lowest and highest OUR of a test, with oxygen to spare."""
    state, rates = sludge.start(), []
    edges = [0, *(dose.time_s for dose in doses), duration_s]
    for dose, start_s, end_s in zip([None, *doses], edges, edges[1:], strict=False):
        time_s = np.linspace(0, max(end_s - start_s, 1), 1000)
        states = sludge.states(dose.added_to(state) if dose else state, time_s)
        rates.append(np.diff(states[:, UPTAKE]) / np.diff(time_s) * 3600)
        state = states[-1]
    return float(np.min(rates)), float(np.max(rates))
