"""Cutting TMP readings into filtration runs. They come one at a time, so a live rig and a log agree."""

import math
from dataclasses import dataclass, field

from labctl.base.water import viscosity_pa_s

SETTLE_S = 10.0
LEAST_FLUX_LMH = 1.0
LONGEST_PAUSE_S = 3600.0
"""A longer one is a stop, during which the membrane may have been cleaned."""

_EDGE_S = 10.0
_FEWEST_READINGS, _SHORTEST_S = 4, 15.0
_LONGEST_S, _ENOUGH_READINGS = 1800.0, 300  # filtration that never pauses is cut into such stretches
_GAP_S, _GAP_INTERVALS = 60.0, 3.5
_SAME_FLUX = 0.05
_LEAST_RISE_KPA = 0.05  # the share recovered of a smaller rise is mostly noise
_FINEST_KPA = 1e-4

Reading = tuple[float, float, float | None, float | None]
"""Time in s, TMP in kPa, and where they are known, flux in LMH and temperature in °C."""


@dataclass(frozen=True)
class FiltrationRun:
    """One filtration run, between two backwashes or relaxations."""

    start_s: float
    end_s: float
    n: int
    tmp_start: float
    """kPa, as the mean of the first 10 s after settling. `tmp_end` is that of the last 10 s."""
    tmp_end: float
    tmp_mean: float
    tmp_slope: float | None
    """kPa/min, by least squares. None if the flux changed on the way."""
    recovery: float | None
    """The % of the previous run's rise that the pause took away."""
    flux: float | None
    temperature: float | None
    tmp_step: float | None = None
    """kPa: the resolution of the readings, as far as they show it."""

    @property
    def relative_viscosity(self) -> float:
        return 1.0 if self.temperature is None else viscosity_pa_s(self.temperature) / viscosity_pa_s(20)


@dataclass
class RunSums:
    """Sums for the least squares line, with time counted from the first reading in `head`."""

    n: int = 0
    t: float = 0.0
    tt: float = 0.0
    tmp: float = 0.0
    t_tmp: float = 0.0
    head: list[Reading] = field(default_factory=list)
    tail: list[Reading] = field(default_factory=list)
    change: float | None = None
    """Of TMP, between the last two readings."""
    least_change: float | None = None
    least_bend: float | None = None
    """The smallest difference between two changes in a row, other than none."""
    has_repeat: bool = False

    def note_change(self, change: float) -> None:
        self.has_repeat |= abs(change) < _FINEST_KPA
        self.least_change = _least(self.least_change, change)
        if self.change is not None:
            self.least_bend = _least(self.least_bend, change - self.change)
        self.change = change

    @property
    def step(self) -> float | None:
        """The resolution of TMP. Where no reading repeats, each change may be many steps."""
        return self.least_change if self.has_repeat else _least(self.least_change, self.least_bend or 0)


@dataclass
class RunFinder:
    """Cuts readings into runs. It holds only JSON values, and about 20 s of readings."""

    run: RunSums | None = None
    settled_s: float = 0.0
    paused: bool = True
    """Whether a pause came before `run`."""
    previous: FiltrationRun | None = None

    def add(self, reading: Reading, settle_s: float = SETTLE_S) -> FiltrationRun | None:
        """Take in a reading made while filtering. Returns the run that a gap or its own length has ended."""
        time_s, tmp = reading[0], reading[1]
        run, ended = self.run, None
        is_gap = run is not None and self._is_gap(run, time_s)
        if run is not None and (is_gap or self._is_long(run, time_s)):
            ended, run = self.pause(), None
            self.paused = False
            if is_gap:
                self.previous = None
        if run is None:
            self.settled_s = time_s + settle_s
        # Starting anew until settled keeps the first reading of a log that is slower than that.
        if run is None or time_s <= self.settled_s:
            run = self.run = RunSums()
        if not run.head or time_s - run.head[0][0] < _EDGE_S:
            run.head.append(reading)
        if run.tail:
            run.note_change(tmp - run.tail[-1][1])
        run.tail.append(reading)
        while time_s - run.tail[0][0] >= _EDGE_S:
            del run.tail[0]
        t = time_s - run.head[0][0]
        run.n += 1
        run.t += t
        run.tt += t * t
        run.tmp += tmp
        run.t_tmp += t * tmp
        return ended

    def pause(self) -> FiltrationRun | None:
        """End the run, as filtration has stopped. Returns it, unless it was too short."""
        run, self.run = self.run, None
        if run is None:
            return None
        self.previous = _summarise(run, self.previous if self.paused else None, self._step(run))
        self.paused = True
        return self.previous

    def _step(self, run: RunSums) -> float | None:
        """A run in which TMP never changed has the resolution of the one before, or of the leap from it."""
        if run.step or self.previous is None:
            return run.step
        return _least(self.previous.tmp_step, run.head[0][1] - self.previous.tmp_end)

    @staticmethod
    def _is_gap(run: RunSums, time_s: float) -> bool:
        last_s = run.tail[-1][0]
        if time_s - last_s <= _GAP_S:
            return False
        if run.n == 1:
            return time_s - last_s > LONGEST_PAUSE_S
        return time_s - last_s > _GAP_INTERVALS * (last_s - run.head[0][0]) / (run.n - 1)

    @staticmethod
    def _is_long(run: RunSums, time_s: float) -> bool:
        span_s = time_s - run.head[0][0]
        return span_s >= _LONGEST_S and (
            run.n >= _ENOUGH_READINGS or (span_s >= 4 * _LONGEST_S and run.n >= _FEWEST_READINGS)
        )


def same_flux(one: float | None, other: float | None) -> bool:
    if one is None or other is None:
        return one is other
    return abs(one - other) <= _SAME_FLUX * max(one, other)


def _summarise(run: RunSums, previous: FiltrationRun | None, step: float | None) -> FiltrationRun | None:
    start_s, end_s = run.head[0][0], run.tail[-1][0]
    if run.n < _FEWEST_READINGS or end_s - start_s < _SHORTEST_S:
        return None
    tmp_start, tmp_end = (sum(each[1] for each in edge) / len(edge) for edge in (run.head, run.tail))
    first_flux, last_flux = (_mean([each[2] for each in edge]) for edge in (run.head, run.tail))
    slope = 60 * (run.t_tmp - run.t * run.tmp / run.n) / (run.tt - run.t**2 / run.n)
    return FiltrationRun(
        start_s=start_s,
        end_s=end_s,
        n=run.n,
        tmp_start=tmp_start,
        tmp_end=tmp_end,
        tmp_mean=run.tmp / run.n,
        tmp_slope=slope if same_flux(first_flux, last_flux) else None,
        recovery=_recovery(previous, start_s, tmp_start, first_flux),
        flux=_mean([first_flux, last_flux]),
        temperature=_mean([each[3] for each in run.head]),
        tmp_step=step,
    )


def _recovery(
    previous: FiltrationRun | None, start_s: float, tmp_start: float, flux: float | None
) -> float | None:
    if previous is None or previous.tmp_slope is None or not same_flux(previous.flux, flux):
        return None
    rise = previous.tmp_end - previous.tmp_start
    if rise < _LEAST_RISE_KPA or start_s - previous.end_s > LONGEST_PAUSE_S:
        return None
    return 100 * (previous.tmp_end - tmp_start) / rise


def _least(least: float | None, difference: float) -> float | None:
    return least if abs(difference) < _FINEST_KPA else min(least or math.inf, abs(difference))


def _mean(values: list[float | None]) -> float | None:
    known = [value for value in values if value is not None]
    return sum(known) / len(known) if known else None
