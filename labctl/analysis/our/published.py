"""The two OUR methods of d'Antonio's thesis, kept as published so that old results stay comparable.

Each takes finite readings in order of time, and gives a point or the reason for none.
"""

import numpy as np

from labctl.analysis.fitting import Floats, fit_line
from labctl.analysis.our.point import OurPoint, make_point

_RMS_LIMIT_MG_L = 0.05
_MARTINA_PERIOD_S = 7.0
_MARTINA_SAMPLES = 7
_BIORESP_PERIOD_S = 3.0


def _thinned(time_s: Floats, do: Floats, period_s: float) -> tuple[Floats, Floats]:
    """Keep the first reading of each period. Later readings never change the choice of earlier ones."""
    # The allowance keeps a logger that runs at this very period, with some jitter, from losing samples.
    tick = np.floor((time_s - time_s[0]) / period_s + 0.05)
    first = np.concatenate(([True], tick[1:] > tick[:-1]))
    return time_s[first], do[first]


def martina(time_s: Floats, do: Floats) -> OurPoint | str:
    """The first window of 7 samples that fits a line, from the seventh falling sample in a row on."""
    time_s, do = _thinned(time_s, do, _MARTINA_PERIOD_S)
    size = _MARTINA_SAMPLES
    fallen = np.concatenate(([0], np.cumsum(do[1:] < do[:-1])))
    runs = np.flatnonzero(fallen[size:] - fallen[:-size] == size)
    if not len(runs):
        return f"DO never fell for {size} samples in a row, {_MARTINA_PERIOD_S:g} s apart."
    starts = range(runs[0] + size, len(do) - size + 1)
    if not starts:
        return f"The fall ended before a window of {size} samples was full."
    for start in starts:
        window = slice(start, start + size)
        line = fit_line(time_s[window], do[window])
        if line.rms < _RMS_LIMIT_MG_L and line.slope < 0:
            return make_point(time_s[window], do[window], line.slope, line.stderr, line.rms)
    return f"No window of {size} samples fits a falling line within {_RMS_LIMIT_MG_L} mg/L."


def bioresp(time_s: Floats, do: Floats) -> OurPoint | str:
    """One line through the lower half of the fall."""
    time_s, do = _thinned(time_s, do, _BIORESP_PERIOD_S)
    peak = int(do.argmax())
    lower = np.flatnonzero(do[peak:] < (do[peak] + do[-1]) / 2)
    if not len(lower):
        return "DO does not fall."
    time_s, do = time_s[peak + lower[0] :], do[peak + lower[0] :]
    if len(do) < 3:
        return "The lower half of the fall has fewer than 3 samples."
    line = fit_line(time_s, do)
    if line.slope >= 0:
        return "DO does not fall."
    if line.rms >= _RMS_LIMIT_MG_L:
        return f"The fit error is {line.rms:.3f} mg/L, over the limit of {_RMS_LIMIT_MG_L} mg/L."
    return make_point(time_s, do, line.slope, line.stderr, line.rms)
