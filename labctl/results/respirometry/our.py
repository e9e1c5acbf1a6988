"""A respirogram as the result of `labctl analyze our`."""

import statistics

from labctl.results.respirometry.plots import respirogram_plots
from labctl.results.respirometry.respirogram import Respirogram
from labctl.results.result import Estimate, Result
from labctl.results.source import Source

_UNIT = "mg/L/h"


def our_result(found: Respirogram, source: Source, vss_g_l: float | None = None) -> Result:
    rates = [point.our for point in found.points]
    points = [vars(p) | ({"specific_our": p.our / vss_g_l} if vss_g_l else {}) for p in found.points]
    missing = [] if rates else [f"No OUR: {found.rejected[0].reason}"]
    return Result(
        "our",
        _summary(rates, vss_g_l) if rates else {},
        [*missing, *found.warnings, *source.provenance()],
        _method(found),
        lambda: respirogram_plots(found),
        {"points": points, "rejected": [vars(rejection) for rejection in found.rejected]},
        extra_json={"unit": _UNIT},
    )


def _summary(rates: list[float], vss_g_l: float | None) -> dict[str, Estimate]:
    median = statistics.median(rates)
    summary = {
        "our_median": Estimate(median, unit=_UNIT, label="Median OUR"),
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
