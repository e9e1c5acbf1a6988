"""Every analysis that a recipe can name."""

from collections.abc import Callable, Mapping, Sequence

from labctl.results.membrane.flux_step import flux_step
from labctl.results.membrane.fouling import fouling
from labctl.results.oecd209.analysis import analyze_oecd209
from labctl.results.respirometry.growth_inhibition import analyze_growth_inhibition
from labctl.results.respirometry.inhibition import analyze_inhibition
from labctl.results.respirometry.nitrification import nitrification
from labctl.results.respirometry.pulses import analyze_rbcod, analyze_yield
from labctl.results.respirometry.rates import analyze_decay, analyze_growth
from labctl.results.respirometry.runs import Given, RespirometerRun, find_runs
from labctl.results.respirometry.vessel import analyze_kla, analyze_probe, analyze_surface
from labctl.results.result import Result
from labctl.results.source import Source

Analysis = Callable[[Source, str | None, float, float], Result]
"""Takes a source, an apparatus or None for all, and the seconds at which to start and end."""


def _of_runs(name: str, analyze: Callable[[Sequence[RespirometerRun]], Result]) -> Analysis:
    return lambda source, apparatus, start_s, end_s: analyze(
        find_runs(source, name, Given(apparatus), start_s, end_s)
    )


ANALYSES: Mapping[str, Analysis] = {
    "yield": _of_runs("yield", analyze_yield),
    "decay": _of_runs("decay", analyze_decay),
    "growth": _of_runs("growth", analyze_growth),
    "inhibition": _of_runs("inhibition", analyze_inhibition),
    "growth-inhibition": _of_runs("growth-inhibition", analyze_growth_inhibition),
    "oecd209": _of_runs("oecd209", analyze_oecd209),
    "rbcod": _of_runs("rbcod", analyze_rbcod),
    "nitrification": nitrification,
    "kla": _of_runs("kla", analyze_kla),
    "surface": _of_runs("surface", analyze_surface),
    "probe": _of_runs("probe", analyze_probe),
    "flux-step": flux_step,
    "fouling": fouling,
}
