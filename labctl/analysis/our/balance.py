"""The oxygen balance over a few teeth, as a slow probe reads it, and how it depends on each unknown.

    dDO/dt = air × (supply - kLa × DO) - uptake - damping × DO

DO is counted from the mean of the readings. The air comes on at once, and dies away with a tail of bubbles.
The damping stands for the surface, and for an uptake that slows as DO falls. The probe has two stages.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from labctl.analysis.fitting import Floats
from labctl.analysis.our.phases import Phase, steps_s

# The first of the unknowns. LAG is the sum of the probe's stages, and SPLIT their product over its square.
LAG, SPLIT, TAIL, DELAY, KLA, DAMPING, FIRST_DO = range(7)
HISTORY = slice(7, 9)  # two changes of DO before the first reading, which the probe is still following
_HISTORY_S = np.array([-40.0, -8.0])
_PARTS = {
    False: 6,
    True: 2,
}  # of a phase without and with air, in each of which the uptake is constant


@dataclass(frozen=True)
class Trial:
    """What follows from one choice of the unknowns."""

    readings: Floats
    jacobian: Floats
    edges_s: Floats
    """Of the pieces into which the phases are cut."""
    do: Floats
    """The true DO in each piece."""


class Balance:
    """The unknowns are those named above, then the changes of `uptake` and `supply`, then the `shifts`."""

    def __init__(self, phases: Sequence[Phase]) -> None:
        self.time_s, do, self.count, self.time_variance = np.concatenate([p.bins for p in phases]).T
        self.mean_do = float(do @ self.count / self.count.sum())
        self.readings = do - self.mean_do
        self.switches_s = np.array([phases[0].start_s, *(phase.end_s for phase in phases)])
        lengths_s = np.diff(self.switches_s)
        shares = [steps_s(length_s) / length_s for length_s in lengths_s]
        # A shift of a switch acts through the first piece, which must be all but a moment.
        shares = [np.insert(each, 1, each[1] / 10) for each in shares]
        self.phase = np.repeat(np.arange(len(phases)), [len(each) - 1 for each in shares])
        self._from, self._to = (np.concatenate([each[cut] for each in shares]) for cut in np.s_[:-1, 1:])
        aerating = np.array([phase.aerating for phase in phases])
        self.aerating = aerating[self.phase]
        of_bin = np.repeat(np.arange(len(phases)), [len(phase.bins) for phase in phases])
        self.falling_do = float(np.average(do, weights=self.count * (~aerating[of_bin] + 1e-9)))
        since_s = np.maximum(self.time_s - self.switches_s[of_bin], 0)
        self.places = 2 * np.log2(1 + since_s / 4).astype(int) + aerating[of_bin]
        """Bins at much the same place in their teeth have the same number."""
        parts = np.where(aerating, _PARTS[True], _PARTS[False])
        self.middle = (self._from + self._to) / 2
        """Of each piece, as a share of its phase."""
        own_part = (self.middle * parts[self.phase]).astype(int)
        self.part = (np.cumsum(parts) - parts)[self.phase] + own_part
        self.parts_s = np.repeat(lengths_s / parts, parts)
        # The bubbles of a fall are those of the rise before it.
        self._rise = (np.cumsum(aerating) - aerating[0])[self.phase]
        self.uptake = slice(HISTORY.stop, HISTORY.stop + len(self.parts_s))
        self.supply = slice(self.uptake.stop, self.uptake.stop + self._rise[-1] + 1)
        self.shifts = slice(self.supply.stop, self.supply.stop + len(phases) - 1)
        self.uptake_so_far = self.part[:, None] >= np.arange(len(self.parts_s))
        self._supply_so_far = self._rise[:, None] >= np.arange(self._rise[-1] + 1)
        self._after_switch = self.phase[:, None] == np.arange(1, len(phases))

    def shifted_s(self, x: Floats) -> Floats:
        """The times at which the air did switch. They keep their order, however far they are shifted."""
        times_s = self.switches_s + np.concatenate(([0], x[DELAY] + x[self.shifts], [0]))
        least_s = np.append(0, np.cumsum(0.05 * np.diff(self.switches_s)))
        return np.asarray(np.maximum.accumulate(times_s - least_s) + least_s)

    def trial(self, x: Floats) -> Trial:
        switches_s = self.shifted_s(x)
        from_s, to_s = (share * np.diff(switches_s)[self.phase] for share in (self._from, self._to))
        edges_s, lengths_s = np.append(switches_s[self.phase] + from_s, switches_s[-1]), to_s - from_s
        bubbles_from, bubbles_to = (_decay(each / x[TAIL]) for each in (from_s, to_s))
        air_s = np.where(self.aerating, lengths_s, x[TAIL] * (bubbles_from - bubbles_to))

        lost = x[KLA] * air_s + x[DAMPING] * lengths_s
        supply = self._supply_so_far @ x[self.supply]
        added = supply * air_s - self.uptake_so_far @ x[self.uptake] * lengths_s
        at_edges = _accumulated(np.append(x[FIRST_DO], added)[:, None], lost)[:, 0]
        do = (at_edges[1:] + at_edges[:-1]) / 2

        # Each of these unknowns acts by adding oxygen to some pieces.
        transfer = supply - x[KLA] * do
        by_tail = bubbles_from * (1 + from_s / x[TAIL]) - bubbles_to * (1 + to_s / x[TAIL])
        by_shift = transfer * np.where(self.aerating, -1.0 * (from_s == 0), bubbles_from - bubbles_to)
        adds = np.zeros((len(edges_s), len(x)))
        adds[0, FIRST_DO] = 1
        adds[1:, TAIL] = np.where(self.aerating, 0, transfer * by_tail)
        adds[1:, DELAY] = np.where(self.phase > 0, by_shift, 0)
        adds[1:, KLA], adds[1:, DAMPING] = -air_s * do, -lengths_s * do
        adds[1:, self.uptake] = self.uptake_so_far * -lengths_s[:, None]
        adds[1:, self.supply] = self._supply_so_far * air_s[:, None]
        adds[1:, self.shifts] = self._after_switch * by_shift[:, None]
        changes = np.vstack((np.zeros((2, len(x))), _accumulated(adds, lost)))
        changes[:2, FIRST_DO], changes[:2, HISTORY] = 1, np.eye(2)

        knots_s = np.append(edges_s[0] + _HISTORY_S, edges_s)
        at_knots = np.column_stack((np.append(x[FIRST_DO] + x[HISTORY], at_edges), changes))
        read, by_lag, by_split = self._read(knots_s, at_knots, x[LAG], x[SPLIT])
        jacobian = read[:, 1:]
        jacobian[:, LAG], jacobian[:, SPLIT] = by_lag, by_split
        return Trial(read[:, 0], jacobian, edges_s, do)

    def _read(
        self, knots_s: Floats, values: Floats, lag_s: float, split: float
    ) -> tuple[Floats, Floats, Floats]:
        """What the probe reads of lines through each column of `values`, and how the first depends on it.

        Such lines are a sum of ramps. A ramp is read `lag_s` late, once a transient of each stage has passed.
        """
        since_s = np.maximum(self.time_s[:, None] - knots_s[:-1], 0)
        bends = np.diff(np.diff(values, axis=0) / np.diff(knots_s)[:, None], axis=0, prepend=0)
        apart_s = lag_s * math.sqrt(1 - 4 * split)
        stages_s = (lag_s + apart_s) / 2, (lag_s - apart_s) / 2
        transients, slopes = [], []
        for stage_s in stages_s:
            decay, size = _decay(since_s / stage_s), stage_s**2 + self.time_variance / 2
            transients.append(decay * (size / apart_s)[:, None])
            slopes.append((decay * (2 * stage_s + since_s * (size / stage_s**2)[:, None])) @ bends[:, 0])
        transient = transients[0] - transients[1]
        between, late = transient @ bends[:, 0], bends[:, 0].sum()
        by_slow, by_fast = (slopes[0] - between) / apart_s - late, (between - slopes[1]) / apart_s - late
        return (
            values[0] + (since_s - lag_s + transient) @ bends,
            (stages_s[0] * by_slow + stages_s[1] * by_fast) / lag_s,
            (by_fast - by_slow) * lag_s**2 / apart_s,
        )


def _decay(time_constants: Floats) -> Floats:
    return np.exp(-np.clip(time_constants, -20, 40))  # exp is slow where it underflows


def _accumulated(added: Floats, lost: Floats) -> Floats:
    """DO at each edge, from a first row and what is `added` evenly over each piece. It decays by `lost`."""
    lost = np.where(np.abs(lost) < 1e-9, 1e-9, lost)
    bounded = np.clip(lost, -1, 600 / len(lost))  # or exp would overflow
    grown = np.exp(np.append(0, np.cumsum(bounded)))[:, None]
    kept = np.append(1, -np.expm1(-bounded) / lost)[:, None]
    return np.asarray(np.cumsum(added * kept * grown, axis=0) / grown)
