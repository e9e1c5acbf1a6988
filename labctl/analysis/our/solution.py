"""Reading the OUR of each fall, and its standard error, out of a fitted oxygen balance."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from labctl.analysis.fitting import Floats
from labctl.analysis.our.balance import DAMPING, LAG, TAIL, Balance, Trial
from labctl.analysis.our.evidence import (
    RESPONSE,
    Evidence,
    Setting,
    inverse,
    misfit_factor,
    wander_mg_l,
)
from labctl.analysis.our.phases import Phase
from labctl.analysis.our.point import (
    LEAST_RELATIVE_ERROR,
    S_PER_H,
    WORST_RELATIVE_ERROR,
    OurPoint,
    Rejection,
    too_uneven,
)
from labctl.analysis.our.readings import TALLEST_NOISE_MG_L
from labctl.analysis.our.window import lowest_do_mg_l

_JUMP_DOUBT = 0.15  # of a part
_STRAIGHT_ERROR = 0.1  # the doubt that the probe leaves is worked out as if linear, which fails about here
_SLOW_LOGGER_S, _LONG_FALL_S, _LOST_PROBE = 40.0, 240.0, 0.05
_MOST_MARGIN = 0.12  # of a fall
_SPEEDING_DOUBT, _WORST_SPEEDING = 0.6, 0.5
_WORST_RISE, _STEP_DOUBT = 0.5, 0.5
_LEAST_DROP_MG_L = 0.08
_MOST_SMOOTHING = 10.0  # how much taller than its readings a fall may be
_WORST_MISFIT = 0.1  # of the height of a tooth


@dataclass(frozen=True)
class Solution:
    balance: Balance
    trial: Trial
    x: Floats
    covariance: Floats
    misfit: Floats
    evidence: Evidence

    def outcome(self, phases: Sequence[Phase], index: int, setting: Setting) -> OurPoint | Rejection | None:
        """Of the fall at `index`. None if the balance does not serve it, so that it is fitted by itself."""
        point = self._point(phases, index, setting)
        if point is None and np.ptp(self.balance.readings) >= TALLEST_NOISE_MG_L:
            return None
        if (
            point
            and setting.step_s > _SLOW_LOGGER_S
            and point.end_s - point.start_s > _LONG_FALL_S
            and point.stderr > _LOST_PROBE * point.our
        ):
            return None  # the readings are too few to show the probe, and so long a fall needs little of it
        if point is None:
            reason = "DO does not follow the air, and may be only noise."
        elif point.n < 2 or point.our * (point.end_s - point.start_s) / S_PER_H < _LEAST_DROP_MG_L:
            reason = "The fall is too short, or DO hardly falls in it."  # it would get its neighbours' OUR
        elif self._lowest_uptake(index) < -_WORST_RISE * point.our / S_PER_H:
            reason = "DO rises within the fall, as if the air came on between two rows."
        elif point.stderr > WORST_RELATIVE_ERROR * point.our:
            reason = too_uneven(point)
        else:
            return point
        return Rejection(float(phases[index].start_s), float(phases[index].end_s), reason)

    def _point(self, phases: Sequence[Phase], index: int, setting: Setting) -> OurPoint | None:
        """The mean uptake over one fall, down to where oxygen starts to limit it."""
        balance, edges_s = self.balance, self.trial.edges_s
        pieces = np.flatnonzero(balance.phase == index)
        do = self.trial.do[pieces] + balance.mean_do
        start_s, end_s = float(phases[index].start_s), float(phases[index].end_s - setting.step_s / 2)
        if not setting.air_is_logged:
            # Close to a switch whose time is not known, a jump of the uptake looks much like the switch.
            start_s, end_s = edges_s[[pieces[0], pieces[-1] + 1]].tolist()
            margin_s = min(setting.step_s + float(self.x[LAG]) / 2, _MOST_MARGIN * (end_s - start_s))
            start_s, end_s = start_s + margin_s, end_s - margin_s
        short = (do < lowest_do_mg_l(float(do.max()))) & (np.arange(len(do)) > do.argmax())
        end_s = float(edges_s[pieces[short]].min(initial=end_s))
        # The probe has not yet shown the last moments.
        end_s = min(end_s, max(float(balance.time_s[-1] - self.x[LAG]), (start_s + end_s) / 2))
        if index == 0:  # and at first it shows what came before the readings
            start_s = min(start_s + 2 * float(self.x[LAG] + self.x[TAIL]), (start_s + end_s) / 2)
        first, after = np.cumsum([0, *(len(phase.bins) for phase in phases)])[[index, index + 1]]
        count, shares = int(balance.count[first:after].sum()), np.diff(np.clip(edges_s, start_s, end_s))
        if not (count and shares.sum() > 0):
            return None
        seen = slice(first, after + 4)  # the probe shows the end of a fall after the air is on
        rms = math.sqrt(np.average(self.misfit[seen] ** 2, weights=balance.count[seen]))
        if rms > _WORST_MISFIT * np.ptp(do) + setting.rounding_mg_l:
            return None
        shares /= shares.sum()
        gradient = np.zeros(len(self.x))
        gradient[balance.uptake], gradient[DAMPING] = shares @ balance.uptake_so_far, shares @ self.trial.do
        our = float(gradient @ self.x)
        if self.speeding > _WORST_SPEEDING * our:
            return None
        # Any teeth at all would fit readings that a slow enough probe has smoothed flat.
        if our * (end_s - start_s) > _MOST_SMOOTHING * np.ptp(balance.readings[seen]):
            return None
        moved = self.covariance @ gradient
        from_probe = float(moved[RESPONSE] @ inverse(self.covariance[RESPONSE, RESPONSE]) @ moved[RESPONSE])
        own = max(float(gradient @ moved) - from_probe, 0)
        shared = misfit_factor(self.evidence) * max(from_probe, 0)
        shared *= (1 + min(math.sqrt(shared) / (_STRAIGHT_ERROR * abs(our) + 1e-12), 0.7)) ** 2
        drift_s = setting.drift_s(self.x[LAG], (start_s + end_s) / 2 - balance.time_s.mean()) / 2
        own += (drift_s * moved[LAG] / self.covariance[LAG, LAG]) ** 2
        shared += (LEAST_RELATIVE_ERROR * our) ** 2 + (_SPEEDING_DOUBT * self.speeding) ** 2
        own += self._misplaced_mg_l(balance.part[pieces], setting) ** 2 / (end_s - start_s) ** 2
        # A step away from the usual uptake, if wandering noise could have made it, may not be there.
        departure = abs(our - float(np.median(self._uptakes)))
        tilt = wander_mg_l(self.evidence, setting, end_s - start_s) / (end_s - start_s)
        own += min(_STEP_DOUBT * departure, tilt) ** 2
        return OurPoint(
            (start_s + end_s) / 2,
            start_s,
            end_s,
            S_PER_H * our,
            S_PER_H * math.sqrt(own + shared),
            rms,
            count,
            float(gradient[DAMPING] + balance.mean_do),
            S_PER_H * math.sqrt(shared),
        )

    @cached_property
    def speeding(self) -> float:
        """How much the uptake seems to grow in every fall. No sludge does that, but a probe may creep."""
        balance = self.balance
        uptake = balance.uptake_so_far @ self.x[balance.uptake] + self.x[DAMPING] * self.trial.do
        falls = [balance.phase == phase for phase in np.unique(balance.phase[~balance.aerating])]
        early, late = np.array([np.interp((0.15, 0.8), balance.middle[at], uptake[at]) for at in falls]).T
        rises = np.minimum(late[:-1] - early[:-1], late[:-1] - early[1:])
        return max(float(np.median(rises)), 0) if len(rises) > 1 else 0.0

    @cached_property
    def _uptakes(self) -> Floats:
        """In each part."""
        return np.cumsum(self.x[self.balance.uptake])

    def _lowest_uptake(self, index: int) -> float:
        return float(self._uptakes[self.balance.part[self.balance.phase == index]].min())

    def _misplaced_mg_l(self, parts: Floats, setting: Setting) -> float:
        """A jump of the uptake may lie a little before or after where the parts put it."""
        jumps = self.x[self.balance.uptake][1:]
        doubt_s = _JUMP_DOUBT * np.minimum(self.balance.parts_s[1:], 2 * (self.x[LAG] + setting.step_s))
        return float(np.linalg.norm((jumps * doubt_s)[max(parts[0] - 2, 0) : parts[-1] + 1]))
