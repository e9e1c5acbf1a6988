"""The OUR of the fall that has just ended, from it and the teeth before it. This is the daemon's view."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from labctl.analysis.estimate import Estimate
from labctl.analysis.fitting import median
from labctl.analysis.our.alone import Alone
from labctl.analysis.our.balance import LAG, TAIL
from labctl.analysis.our.chains import GUESSES_S, LEAD_S, LONGEST_RISE_S, can_be_chained, weight_of
from labctl.analysis.our.evidence import LEAP_S, Evidence, Setting, likeliest, measured_lag_s
from labctl.analysis.our.one_fall import fit_fall
from labctl.analysis.our.phases import Phase, make_phase
from labctl.analysis.our.point import OurPoint, Rejection
from labctl.analysis.our.readings import rounding_sd, scatter_sd, usable_readings, without_spikes
from labctl.analysis.our.together import Guess, fit_teeth

_TEETH = 3
_MOST_QUICK = 7


@dataclass
class Recent:
    """What is remembered of the last teeth, in numbers that JSON can hold."""

    spans_s: list[list[float]] = field(default_factory=list)
    """The start and the end of each phase, and 1 if the air was on."""
    bins: list[list[list[float]]] = field(default_factory=list)
    response: list[list[float]] = field(default_factory=lambda: Evidence().response.tolist())
    scatter: list[list[float]] = field(default_factory=lambda: Evidence().scatter.tolist())
    learnt_s: float = 0.0
    lag_s: float | None = None
    last_our: float | None = None
    quick_ones: int = 0
    """How many falls in a row were fitted by themselves. Now and then the probe must be looked at again."""

    def forget_teeth(self) -> None:
        self.spans_s, self.bins = [], []

    def add(
        self, time_s: Sequence[float], do: Sequence[float], span_s: tuple[float, float], air: bool
    ) -> None:
        """Remember a phase that has ended."""
        start_s, end_s = span_s
        if air and end_s - start_s > LONGEST_RISE_S:
            start_s = end_s - LEAD_S
        if self.spans_s and self.spans_s[-1][1:] != [start_s, not air]:
            self.forget_teeth()
        if phase := _phase(time_s, do, start_s, end_s, air):
            self.spans_s = [*self.spans_s, [start_s, end_s, float(air)]][1 - 2 * _TEETH :]
            self.bins = [*self.bins, phase.bins.round(4).tolist()][1 - 2 * _TEETH :]

    def fit(
        self, time_s: Sequence[float], do: Sequence[float], span_s: tuple[float, float], setting: Setting
    ) -> tuple[OurPoint | Rejection, Estimate | None]:
        """The OUR of a fall, and the lag as it now stands. What the fall tells of the probe is remembered."""
        known = Evidence(np.array(self.response), np.array(self.scatter))
        apart_s = span_s[1] - self.learnt_s
        known = Evidence().plus(
            known.loosened(setting.drift_s(self.lag_s or 0, apart_s)), weight_of(apart_s, 1)
        )
        outcome: OurPoint | Rejection | None = None
        if self.last_our and self.quick_ones < _MOST_QUICK:
            outcome = Alone(known, setting).point(time_s, do, self.last_our)
        # Successive fits share their teeth, unless quick ones lie between them.
        weight = min(self.quick_ones + 1, _TEETH) / _TEETH
        self.quick_ones = self.quick_ones + 1 if outcome else 0
        if not outcome and (phases := self._phases(time_s, do, span_s)):
            guesses_s = [likeliest(known, setting)[[LAG, TAIL]]] if known.response.any() else GUESSES_S
            guesses = [Guess(lag_s, tail_s, np.zeros(len(phases) - 1)) for lag_s, tail_s in guesses_s]
            fit = fit_teeth(phases, known, setting, guesses)
            known = known.loosened(LEAP_S * fit.leapt)
            outcome, known = fit.outcomes[-1], known.plus(fit.evidence, weight if len(phases) > 2 else 1)
        lag = measured_lag_s(known, setting)
        self.response, self.scatter = known.response.tolist(), known.scatter.tolist()
        self.learnt_s, self.lag_s = span_s[1], lag.value if lag else None
        outcome = outcome or fit_fall(time_s, do, "auto", self.lag_s or setting.stated_lag_s)
        self.last_our = outcome.our if isinstance(outcome, OurPoint) else None
        return outcome, lag

    def _phases(
        self, time_s: Sequence[float], do: Sequence[float], span_s: tuple[float, float]
    ) -> list[Phase]:
        """Those that are remembered, and this fall. None unless it follows them."""
        fall = _phase(time_s, do, *span_s, False)
        if not (fall and self.spans_s and self.spans_s[-1][1:] == [span_s[0], True]):
            return []
        remembered = zip(self.spans_s, self.bins, strict=True)
        return [
            *(Phase(start, end, bool(air), np.array(bins)) for (start, end, air), bins in remembered),
            fall,
        ]


def setting_of(do: Sequence[float], stated_lag_s: float, scan_s: float) -> Setting:
    return Setting(stated_lag_s, scan_s, rounding_sd(np.array(do)))


def _phase(
    time_s: Sequence[float], do: Sequence[float], start_s: float, end_s: float, air: bool
) -> Phase | None:
    t, readings = usable_readings(time_s, do)
    if not len(t) or end_s <= start_s or not (air or can_be_chained(readings)):
        return None
    steps_s = np.diff(t, prepend=max(start_s, t[0] - LEAD_S), append=end_s)
    if steps_s.max() > max(5 * median(steps_s), LEAD_S / 3):
        return None
    t, readings = without_spikes(t, readings, max(scatter_sd(readings), rounding_sd(readings)))
    return make_phase(t, readings, start_s, end_s, air)
