"""A respirogram as the result of `labctl analyze our`."""

import statistics

from labctl.analysis.our.point import OurPoint
from labctl.analysis.our.surface import Surface
from labctl.results.respirometry.plots import respirogram_plots
from labctl.results.respirometry.respirogram import Respirogram
from labctl.results.result import Estimate, Result
from labctl.results.source import Source

_UNIT = "mg/L/h"
_JSON_ONLY = ("do_mg_l", "shared_stderr")
_SURFACE_MATTERS = 0.1
_HEADINGS = {
    "time_s": "time [s]",
    "start_s": "from [s]",
    "end_s": "to [s]",
    "our": f"OUR [{_UNIT}]",
    "stderr": "± s.e.",
    "low": "95 % from",
    "high": "to",
    "rms": "rms [mg/L]",
    "specific_our": "OUR/VSS [mg/g/h]",
    "reason": "Left out because",
}


def our_result(found: Respirogram, source: Source, vss_g_l: float | None = None) -> Result:
    rates = [point.our for point in found.points]
    points = [
        vars(p) | _bounds(p, found.surface) | ({"specific_our": p.our / vss_g_l} if vss_g_l else {})
        for p in found.points
    ]
    tables = {"points": points, "rejected": [vars(rejection) for rejection in found.rejected]}
    shown = tables | {"points": [{key: row[key] for key in row if key not in _JSON_ONLY} for row in points]}
    lag = {"probe_lag": found.measured_lag_s} if found.measured_lag_s else {}
    missing = [] if rates else [f"No OUR: {found.rejected[0].reason}"]
    return Result(
        "our",
        _summary(rates, vss_g_l) | lag if rates else {},
        [*missing, *found.warnings, *surface_warnings(found), *source.provenance()],
        _method(found),
        lambda: respirogram_plots(found),
        shown,
        _HEADINGS,
        headings_in_text=True,
        extra_json={"unit": _UNIT, **tables},  # not rounded, so that they equal those of `fit_log`
    )


def _bounds(point: OurPoint, surface: Surface | None) -> dict[str, float]:
    hidden = surface.most_hidden(point) if surface else 0
    return {"low": point.our - 1.96 * point.stderr, "high": point.our + 1.96 * point.stderr + hidden}


def surface_warnings(found: Respirogram) -> list[str]:
    if found.surface is None or not found.points:
        return []
    highest_mg_l, saturation_mg_l = (
        max(point.do_mg_l for point in found.points),
        found.surface.saturation_mg_l,
    )
    if found.surface.kla_per_h and highest_mg_l > saturation_mg_l:
        return [
            f"DO is up to {highest_mg_l:.1f} mg/L, above the saturation of {saturation_mg_l:.1f} mg/L, "
            "so the surface is taken to lose oxygen, and OUR is lowered. Check --saturation."
        ]
    share = statistics.median(found.surface.most_hidden(point) / point.our for point in found.points)
    warning = (
        f"In an open vessel, oxygen through the surface can hide up to {share:.0%} more uptake. The upper "
        "bounds allow for that, and OUR does not: give --surface-kla, which is 0 if the vessel is sealed."
    )
    return [warning] if share > _SURFACE_MATTERS else []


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
    method = f"OUR is the slope of each fall of DO with the air off, by the {found.method} method"
    if found.measured_lag_s:
        method += f", fitted to whole teeth, which show a probe lag of {found.probe_lag_s:.0f} s"
    elif found.method == "auto" and found.probe_lag_s:
        method += f", for a probe lag of {found.probe_lag_s:g} s"
    if found.surface and (kla_per_h := found.surface.kla_per_h):
        saturation = f"saturation at {found.surface.saturation_mg_l:.2f} mg/L"
        method += f". Oxygen through the surface is added, for a kLa of {kla_per_h:g} 1/h and {saturation}"
    return f"{method}."
