"""The report's tables of operating indicators, lab results and removal efficiencies."""

import numpy as np

from labctl.analysis.fitting import Floats
from labctl.analysis.indicators import removal_percent
from labctl.base.page import PageTable, Part
from labctl.base.signals import Role, Signal
from labctl.recording.reader import conversion_or_nan
from labctl.results.report.journal import MOST_ROWS, latest_rows
from labctl.results.report.period import Period

_INDICATORS = (
    "hrt",
    "sludge_age",
    "food_to_mass",
    "specific_our",
    "nitrification_safety",
    "net_flux",
    "sad_m",
    "sad_p",
)
_INFLUENT, _EFFLUENT = "influent_", "effluent_"
_PAIRED_WITHIN_S = 86_400
_REMOVAL = (
    "Removal is 1 - mean effluent / mean influent. Each effluent result is paired with the influent result "
    "entered nearest to it, within a day."
)


def indicators(period: Period, apparatus: str) -> list[Part]:
    signals, rows = period.signals(apparatus), []
    for signal in (signals[name] for name in _INDICATORS if name in signals):
        values = _good_samples(period, signal)[1]
        name = signal.description or signal.name
        if not len(values):
            rows.append((name, "not known", "", "", signal.unit))
            continue
        figures = (*np.quantile(values, (0.5, 0.05, 0.95)), values[-1])
        middle, low, high, last = (f"{figure:.{signal.decimals}f}" for figure in figures)
        rows.append((name, middle, f"{low} to {high}", last, signal.unit))
    return [PageTable(("Indicator", "Median", "5 % to 95 %", "Last", "Unit"), rows)] if rows else []


def lab_results(period: Period, apparatus: str) -> list[Part]:
    # Other setpoints are held; a lab result is a sample of its day.
    signals = {n: s for n, s in period.signals(apparatus).items() if s.role == Role.SETPOINT and not s.held}
    entries = sorted(
        (float(time_s), signal.description or signal.name, signal.show(float(value)))
        for signal in signals.values()
        for time_s, value in zip(*_good_samples(period, signal), strict=True)
    )
    removals = [
        _removal(period, signal, signals[effluent])
        for name, signal in signals.items()
        if name.startswith(_INFLUENT) and (effluent := _EFFLUENT + name.removeprefix(_INFLUENT)) in signals
    ]
    if not entries:
        return ["No lab results were entered, so there are no removal efficiencies."] if removals else []
    parts = latest_rows(period, ("Lab result", "Value"), entries[-MOST_ROWS:], len(entries))
    if not removals:
        return parts
    header = ("Removal of", "Pairs", "Mean influent", "Mean effluent", "Removal", "Range of the pairs")
    return [PageTable(header, removals), _REMOVAL, *parts]


def _removal(period: Period, influent: Signal, effluent: Signal) -> tuple[str, ...]:
    name = influent.short_name.removeprefix(_INFLUENT).upper()
    (in_s, entering), (out_s, leaving) = _good_samples(period, influent), _good_samples(period, effluent)
    gain, offset = conversion_or_nan(effluent.unit, influent.unit)
    if np.isnan(gain):
        return name, "0", "", "", "the two units differ in kind", ""
    pairs = []
    for time_s, value in zip(out_s, leaving * gain + offset, strict=True):
        apart_s = np.abs(in_s - time_s)
        if len(in_s) and apart_s.min() <= _PAIRED_WITHIN_S:
            pairs.append((float(entering[apart_s.argmin()]), float(value)))
    each = [percent for pair in pairs if (percent := removal_percent(*pair)) is not None]
    if not each:
        return name, "0", "", "", "not known", ""
    mean_in, mean_out = np.mean(pairs, axis=0)
    means = (f"{mean:.4g} {influent.unit}" for mean in (mean_in, mean_out))
    spread = f"{min(each):.1f} to {max(each):.1f} %" if len(each) > 1 else ""
    return name, str(len(pairs)), *means, f"{removal_percent(mean_in, mean_out):.1f} %", spread


def _good_samples(period: Period, signal: Signal) -> tuple[Floats, Floats]:
    series = period.series(signal.name)
    good = ~np.isnan(series.values)
    return series.time_s[good], series.values[good]
