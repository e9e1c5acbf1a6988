"""A respirogram as the result of `labctl analyze our`."""

import statistics

from labctl.results.respirometry.plots import respirogram_plots
from labctl.results.respirometry.respirogram import Respirogram
from labctl.results.result import Estimate, Result
from labctl.results.source import Source

_UNIT = "mg/L/h"
_HEADINGS = {
    "time_s": "time [s]",
    "start_s": "from [s]",
    "end_s": "to [s]",
    "our": f"OUR [{_UNIT}]",
    "stderr": "± s.e.",
    "rms": "rms [mg/L]",
    "specific_our": "OUR/VSS [mg/g/h]",
    "reason": "Left out because",
}


def our_result(found: Respirogram, source: Source, vss_g_l: float | None = None) -> Result:
    rates = [point.our for point in found.points]
    points = [vars(p) | ({"specific_our": p.our / vss_g_l} if vss_g_l else {}) for p in found.points]
    tables = {"points": points, "rejected": [vars(rejection) for rejection in found.rejected]}
    missing = [] if rates else [f"No OUR: {found.rejected[0].reason}"]
    return Result(
        "our",
        _summary(rates, vss_g_l) if rates else {},
        [*missing, *found.warnings, *source.provenance()],
        _method(found),
        lambda: respirogram_plots(found),
        tables,
        _HEADINGS,
        headings_in_text=True,
        extra_json={"unit": _UNIT, **tables},  # not rounded, so that they equal those of `fit_log`
    )


def _summary(rates: list[float], vss_g_l: float | None) -> dict[str, Estimate]:
    median = statistics.median(rates)
    summary = {
        "our_median": Estimate(median, unit=_UNIT, label=f"Median OUR (n = {len(rates)})"),
        "our_min": Estimate(min(rates), unit=_UNIT, label="Lowest OUR"),
        "our_max": Estimate(max(rates), unit=_UNIT, label="Highest OUR"),
    }
    if vss_g_l:
        summary["specific_our_median"] = Estimate(
            median / vss_g_l, unit="mg/g/h", label="Median specific OUR"
        )
    return summary


def _method(found: Respirogram) -> str:
    if found.method == "kla":
        return "With the air on, OUR is kLa times the deficit of DO, less the slope of DO."
    has_lag = found.method == "auto" and found.probe_lag_s
    lag = f", for a probe lag of {found.probe_lag_s:g} s" if has_lag else ""
    return f"OUR is the slope of each fall of DO with the air off, by the {found.method} method{lag}."
