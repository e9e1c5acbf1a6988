"""What a slow probe reads in a vessel, given the uptake and the times at which the air switches."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dtbtrs
from scipy.ndimage import gaussian_filter1d

from labctl.analysis.fitting import Floats
from labctl.analysis.our.point import S_PER_H
from labctl.analysis.our.readings import scatter_sd

_WANDER_S = 60.0


@dataclass(frozen=True)
class Air:
    on_at_first: bool
    switch_s: Floats
    """On and off in turn."""
    doubt_s: float
    """How well each is known."""
    logged: bool = True

    @property
    def signs(self) -> Floats:
        """1 where it goes on, and -1 where it goes off."""
        return np.asarray((-1.0) ** (np.arange(len(self.switch_s)) + self.on_at_first))

    def between(self, start_s: float, end_s: float) -> "Air":
        earlier = int(np.searchsorted(self.switch_s, start_s))
        own_s = self.switch_s[earlier : np.searchsorted(self.switch_s, end_s)]
        return Air(self.on_at_first != bool(earlier % 2), own_s, self.doubt_s, self.logged)

    def shares(self, edges_s: Floats, shifts_s: Floats | float = 0.0) -> Floats:
        """The share of each of some even steps for which it is on."""
        place = np.clip(
            (self.switch_s + shifts_s - edges_s[0]) / (edges_s[1] - edges_s[0]), 0, len(edges_s) - 1
        )
        cell, size = place.astype(int), len(edges_s) + 1
        late = self.signs * (place - cell)
        changes = np.bincount(cell, self.signs - late, size) + np.bincount(cell + 1, late, size)
        return np.asarray(self.on_at_first + np.cumsum(changes)[:-2], dtype=float)


def logged_air(time_s: Floats, aerating: Floats) -> Air:
    """A switching may lie anywhere between the reading that first shows it and the one before."""
    changed = np.flatnonzero(np.diff(aerating)) + 1
    return Air(bool(aerating[0]), time_s[changed], float(np.median(np.diff(time_s))) / math.sqrt(12))


def air_from_teeth(time_s: Floats, do: Floats, height_mg_l: float, lag_s: float) -> Air:
    """Guess the switchings from evenly spaced DO, whose teeth are at least roughly that high."""
    step_s = float(time_s[1] - time_s[0])
    smooth = gaussian_filter1d(do, max(lag_s / 6, 3) / step_s, mode="nearest")
    prompt = smooth + lag_s * np.gradient(smooth, step_s)
    # A brief aeration, as before a dose, matters if it is missed. One that is imagined just shrinks away.
    least = max(height_mg_l / 10, 10 * scatter_sd(smooth, math.ceil(_WANDER_S / step_s)))
    turns, rising = _turns(smooth.tolist(), min(least, height_mg_l / 2))
    found: list[int] = []
    for count, turn in enumerate(turns):
        first = max(turn - round(4 * lag_s / step_s), found[-1] + 1 if found else 0)
        near = prompt[min(first, turn) : turn + 2]
        found.append(min(first, turn) + int(near.argmax() if rising != bool(count % 2) else near.argmin()))
    return Air(rising, time_s[found], max(lag_s / 2, step_s, 10), logged=False)


def _turns(values: list[float], least: float) -> tuple[list[int], bool]:
    """The peaks and troughs in turn that stand out by `least`, and whether the first is a peak."""
    turns: list[int] = []
    low = high = direction = 0
    for index, value in enumerate(values):
        low, high = (index if value < values[low] else low), (index if value > values[high] else high)
        if direction <= 0 and value > values[low] + least:
            turns.append(low)
            direction, high = 1, index
        elif direction >= 0 and value < values[high] - least:
            turns.append(high)
            direction, low = -1, index
    # The first is only where the log starts.
    return turns[1:], len(turns) > 1 and values[turns[1]] > values[turns[0]]


@dataclass(frozen=True)
class Vessel:
    kla_per_h: float
    saturation_mg_l: float
    lag_s: float
    second_stage: float
    """The ratio of the probe's two time constants."""
    first_do: float
    usual_do: float
    surface_mg_l_h: float = 0.0
    """What is known to enter through the surface at `usual_do`."""
    bend_per_h: float = 0.0
    """The slowing of a fall as DO gets lower, by the surface or by lack of oxygen."""
    bubbles_s: float = 0.01
    on_delay_s: float = 0.0
    off_delay_s: float = 0.0
    jump_mg_l: float = 0.0
    """The change of DO at time 0 from mixing the dose in."""

    def readings(self, edges_s: Floats, air: Air, shifts_s: Floats, uptake_mg_l: Floats) -> Floats:
        """At even times, with a column for each column of cumulative uptake."""
        return self._read(edges_s, self._true_do(edges_s, air, shifts_s, uptake_mg_l)[0])

    def by_switch(self, edges_s: Floats, air: Air, shifts_s: Floats, uptake_mg_l: Floats) -> Floats:
        """How the readings change with the time of each switching, per second."""
        do, kept, gain = self._true_do(edges_s, air, shifts_s, uptake_mg_l)
        step_s, count = edges_s[1] - edges_s[0], len(shifts_s)
        cells = ((air.switch_s + self._delays_s(air) + shifts_s - edges_s[0]) / step_s).astype(int)
        lost = np.zeros((len(kept), count))
        lost[cells.clip(0, len(kept) - 1), np.arange(count)] = -air.signs
        flow = self.kla_per_h / S_PER_H * gain[:, None] * (self.saturation_mg_l - (do[1:] + do[:-1]) / 2)
        supplied = flow * _lagged(lost, self.bubbles_s / step_s)
        return self._read(edges_s, _recursion(kept, np.zeros(count), supplied))

    def _delays_s(self, air: Air) -> Floats:
        return np.where(air.signs > 0, self.on_delay_s, self.off_delay_s)

    def _true_do(
        self, edges_s: Floats, air: Air, shifts_s: Floats, uptake_mg_l: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """DO, and for each step the shares that remain of the DO before it and of what enters in it."""
        step_s = edges_s[1] - edges_s[0]
        step_h, shares = step_s / S_PER_H, air.shares(edges_s, self._delays_s(air) + shifts_s)
        blown = self.kla_per_h * step_h * _lagged(shares[:, None], self.bubbles_s / step_s)[:, 0]
        exchange = np.maximum(blown + self.bend_per_h * step_h, -1)
        entering = (
            blown * self.saturation_mg_l + (self.surface_mg_l_h + self.bend_per_h * self.usual_do) * step_h
        )
        entering += self.jump_mg_l * np.diff(edges_s > 0)
        gain = 1 / (1 + exchange / 2)
        kept = (1 - exchange / 2) * gain
        added = gain[:, None] * (entering[:, None] - np.diff(uptake_mg_l, axis=0))
        return _recursion(kept, np.full(added.shape[1], self.first_do), added), kept, gain

    def _read(self, edges_s: Floats, do: Floats) -> Floats:
        steps = self.lag_s / (edges_s[1] - edges_s[0]) / (1 + self.second_stage)
        return _lagged(_lagged(do, steps), steps * self.second_stage)


def _lagged(values: Floats, steps: float) -> Floats:
    """Each column through a first-order lag. It is exact if they run straight from row to row."""
    kept = math.exp(-1 / steps)
    mean = steps * (1 - kept)
    added = (mean - kept) * values[:-1] + (1 - mean) * values[1:]
    return _recursion(np.full(len(added), kept), values[0], added)


def _recursion(kept: Floats, first: Floats, added: Floats) -> Floats:
    """x[0] = first, and x[n + 1] = kept[n] x[n] + added[n], solved as a two-banded system."""
    bands, given = np.ones((2, len(kept) + 1), order="F"), np.empty((len(kept) + 1, len(first)), order="F")
    bands[1, :-1], given[0], given[1:] = -kept, first, added
    return np.asarray(dtbtrs(bands, given, uplo="L", diag="U", overwrite_b=True)[0])
