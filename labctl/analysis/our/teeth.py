"""Finding the falls of a DO saw-tooth in a log without the air's state. Thresholds follow from its noise."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from labctl.analysis.fitting import Floats
from labctl.analysis.our.readings import median_of_three, rounding_sd, scatter_sd, without_spikes

SMALLEST_FALL_MG_L = 0.12
_SMALLEST_TURN_MG_L = 0.08
_SLOWEST_NOISE_S = 70.0
_USUAL_NOISE_MG_L = 0.04


@dataclass(frozen=True)
class Teeth:
    """A DO log without its spikes, and its `falls`, each from a peak to a trough."""

    time_s: Floats
    do: Floats
    smooth: Floats
    falls: list[slice]
    turn_mg_l: float
    """The least move of DO that counts as a turn."""
    smallest_mg_l: float
    """The height under which a fall may be noise."""


def find_teeth(t: Floats, do: Floats) -> Teeth:
    rounding = rounding_sd(do)
    noise = max(_noise_sd(do), rounding)
    t, do = without_spikes(t, do, noise)
    smooth, width = _smoothed(do, noise)
    noise_range = noise * (2 + 4 / width**0.5) + 7 * _slow_noise(t, do, noise)
    turn = max(_SMALLEST_TURN_MG_L, 5.5 * rounding, noise_range)
    falls = []
    for peak, trough in _falls_without_bumps(smooth, turn):
        # Smoothing moves a sharp corner by a reading, which matters in a log with few to a fall.
        early = peak > 0 and do[peak - 1] > do[peak]
        late = trough + 1 < len(do) and do[trough + 1] < do[trough]
        falls.append(slice(peak - int(early), trough + int(late) + 1))
    return Teeth(t, do, smooth, falls, turn, max(SMALLEST_FALL_MG_L, 9 * rounding, 1.3 * turn))


def _noise_sd(do: Floats) -> float:
    """Teeth of a few readings each scatter like noise. But noise undoes half of each step with the next."""
    steps = np.diff(do)
    is_noise = steps[1:] @ steps[:-1] < -0.15 * (steps @ steps)
    return scatter_sd(do) if is_noise else min(scatter_sd(do), _USUAL_NOISE_MG_L)


def _slow_noise(t: Floats, do: Floats, noise: float) -> float:
    """The extra noise that a transmitter's filter hides from a comparison of neighbouring readings.

    Over longer lags the scatter of such noise grows ever more slowly, and that of teeth ever faster.
    """
    period_s = (t.max() - t.min()) / len(t)
    scatter, growth = noise, 1.5
    for lag in (2, 4, 8, 16, 32, 64):
        longer = max(scatter_sd(do, lag), noise)
        if lag * period_s > _SLOWEST_NOISE_S or len(do) < 20 * lag or longer > (growth + 0.08) * scatter:
            break
        scatter, growth = longer, longer / scatter
    return scatter - noise


def _smoothed(do: Floats, noise: float) -> tuple[Floats, int]:
    """Smoothed DO, and the width of the filter: the widest over which DO falls little beyond its noise."""
    smooth, width = median_of_three(do), 1
    for wider in (3, 7, 15, 31, 63):
        if len(do) < 10 * wider or np.quantile(smooth[:-wider] - smooth[wider:], 0.98) > 5 * noise:
            break
        width = wider
    if width == 1:
        return smooth, width
    reach = min(width // 2, 7)
    neighbourhoods = sliding_window_view(np.pad(smooth, reach, mode="edge"), 2 * reach + 1)
    smooth = np.sort(neighbourhoods, axis=1)[:, reach]
    sums = np.cumsum(np.pad(smooth, (width // 2 + 1, width // 2), mode="edge"))
    return (sums[width:] - sums[:-width]) / width, width


def _peaks_and_troughs(smooth: Floats, turn: float) -> Iterator[tuple[int, int]]:
    """Each peak with the trough after it. A turning point counts once DO has moved back by `turn`."""
    rising = smooth[1:] > smooth[:-1]
    turns = np.concatenate(([0], np.flatnonzero(rising[1:] != rising[:-1]) + 1, [len(smooth) - 1]))
    peak, top, trough, bottom, falling = 0, float(smooth[0]), 0, 0.0, False
    for index, level in zip(turns.tolist(), smooth[turns].tolist(), strict=True):
        if falling and level > bottom + turn:
            yield peak, trough
            peak, top, falling = index, level, False
        elif level < (bottom if falling else top - turn):
            trough, bottom, falling = index, level, True
        elif not falling and level >= top:
            peak, top = index, level
    if falling:
        yield peak, trough


def _falls_without_bumps(smooth: Floats, turn: float) -> list[tuple[int, int]]:
    """The peaks and troughs, less those of small rises in the middle of a much taller fall."""
    falls, tall = (list(_peaks_and_troughs(smooth, least)) for least in (turn, 4 * turn))
    if not tall:
        return falls
    (peaks, troughs), (starts, ends) = np.array(falls).T, np.array(tall).T
    tall_fall = np.maximum(np.searchsorted(starts, troughs[:-1]) - 1, 0)
    top, bottom = smooth[starts[tall_fall]], smooth[ends[tall_fall]]
    low, high, height = smooth[troughs[:-1]], smooth[peaks[1:]], top - bottom
    within = (starts[tall_fall] < troughs[:-1]) & (peaks[1:] < ends[tall_fall])
    bump = (
        within & (high - low < 0.1 * height) & (high < top - 0.05 * height) & (low > bottom + 0.05 * height)
    )
    # Rises that add up to much of the fall are low teeth on a sinking setpoint.
    bump &= np.bincount(tall_fall, np.where(within, high - low, 0.0), len(tall))[tall_fall] < 0.6 * height
    kept_peaks, kept_troughs = peaks[np.append(True, ~bump)], troughs[np.append(~bump, True)]
    return list(zip(kept_peaks.tolist(), kept_troughs.tolist(), strict=True))
