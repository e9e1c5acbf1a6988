"""Evaluating one dose of a run: its baseline, ΔO₂ and peak OUR, by the best method that the data allow."""

import contextlib
import math
from dataclasses import dataclass, replace

import numpy as np

from labctl.analysis.aeration import aerated_response
from labctl.analysis.estimate import Estimate
from labctl.analysis.intervals import NoFigureError, stderr_of, with_error
from labctl.analysis.kinetics import fit_exponential
from labctl.analysis.pulse import (
    FASTEST_DECAY_PER_H,
    FEWEST_ENDOGENOUS,
    Pulse,
    Response,
    find_pulse,
    respond,
    settled_s,
)
from labctl.analysis.uptake import Uptake, surer, uptake_by_balance, uptake_by_points
from labctl.base.units import show_duration
from labctl.results.respirometry.findings import Findings
from labctl.results.respirometry.runs import Dose, Points, RespirometerRun

METHOD = (
    "The endogenous baseline is an exponential through the OUR points before and after each pulse, with a "
    "step for the biomass that the dose adds. ΔO₂ is the uptake above it, from an oxygen balance over the DO "
    "readings or else from the OUR points. With the air on throughout, it is from kLa and the DO deficit."
)
_MOST_FOOD_RATIO = 0.05  # g COD for each g of solids
_HIGH_RETURN = 0.25
_RECENT_S = 3 * 3600.0
_FEWEST_IN_PULSE = 5
_ROUGH = 0.1
_WORST_BASELINE_MISFIT = 0.03


@dataclass(frozen=True)
class EvaluatedDose:
    dose: Dose
    place: str
    """How a warning names it."""
    response: Response
    pulse: Pulse | None
    """None with the air on throughout, or if the response is that of a fitted model."""
    figures: dict[str, Estimate]
    temperature_c: float | None


def place_of(run: RespirometerRun, dose: Dose) -> str:
    return f"{run.name}{', dose' if run.name else 'Dose'} at {show_duration(dose.time_s)}"


def is_aerated(run: RespirometerRun, kla_per_h: float | None = None) -> bool:
    """Whether the air was on throughout. Where the log does not say, a stated kLa means that it was."""
    if run.aerating is not None:
        return not (run.aerating == 0).any()
    # The way down a dip can pass for a tooth.
    return len(run.do.time_s) > 0 and (kla_per_h is not None or len(run.points.our) <= 1)


def endogenous_before(run: RespirometerRun, time_s: float) -> Points:
    """The OUR points from the end of the last pulse, or the start of the run, to an addition or the end."""
    earlier = [group for group in run.additions() if group[-1].time_s < time_s]
    own = [group for group in run.additions() if group[0].time_s <= time_s <= group[-1].time_s]
    until_s = own[0][0].time_s if own else time_s
    last_s = earlier[-1][-1].time_s if earlier else -math.inf
    points = _without_cut_fall(run.points.between(last_s, until_s))
    if not earlier or len(points.our) <= FEWEST_ENDOGENOUS:
        return points
    return points.between(settled_s(points.time_s, points.our, last_s), until_s)


def _without_cut_fall(points: Points) -> Points:
    """Drop the last point if its fall was cut short to aerate for a dose, since its OUR is rough."""
    lengths_s = points.end_s - points.start_s
    cut = len(lengths_s) > 1 and lengths_s[-1] < lengths_s[-2] / 2
    return points[:-1] if cut else points


def evaluate(
    run: RespirometerRun, dose: Dose, findings: Findings, kla_per_h: float | None = None
) -> EvaluatedDose:
    """Work out the response to a dose, and warn of its flaws. Raises NoFigureError if it gives no ΔO₂."""
    place, until_s = place_of(run, dose), run.undisturbed_until_s(dose.time_s)
    if is_aerated(run, kla_per_h):
        kept = run.do.time_s < until_s
        response, kla = aerated_response(run.do.time_s[kept], run.do.values[kept], dose.time_s, kla_per_h)
        pulse, figures = None, {"kla": kla}
        if kla_per_h is None:
            findings.warn(
                place,
                "The air is taken to be on throughout, and kLa comes from the return of DO. That reads low "
                "unless the substrate ran out abruptly: give --kla if it is known",
            )
    else:
        before, after = (
            endogenous_before(run, dose.time_s),
            _without_cut_fall(run.points.between(dose.time_s, until_s)),
        )
        pulse = find_pulse(
            np.append(before.time_s, after.time_s), np.append(before.our, after.our), dose.time_s
        )
        response = respond(pulse, _uptake(run, after, pulse, until_s))
        level = pulse.endogenous_our
        figures = {"endogenous_our": with_error(level, run.scale_error * level.value)}
        _check_baseline(findings, place, pulse, before, after)
    if not run.inhibitor_mg_l(dose) and response.delta_o2.value <= 2 * stderr_of(response.delta_o2):
        raise NoFigureError("no uptake stands out from the baseline")
    figures |= {"delta_o2": response.delta_o2, "peak_our_ex": response.peak_our_ex}
    return EvaluatedDose(dose, place, response, pulse, figures, check_dose(run, dose, findings, response))


def check_dose(run: RespirometerRun, dose: Dose, findings: Findings, response: Response) -> float | None:
    """Warn of the conditions during a pulse, and return its mean temperature."""
    place, span_s = place_of(run, dose), (dose.time_s, float(response.time_s[-1]))
    if dose.role != "blank" and 2 * stderr_of(response.delta_o2) > _ROUGH * abs(response.delta_o2.value):
        findings.warn(place, f"ΔO₂ is rough: {response.delta_o2.show_interval()} mg/L")
    findings.check_oxygen(run, place, *span_s)
    food = food_ratio(run, dose) if dose.substance == "acetate" else None
    if food and food > _MOST_FOOD_RATIO:
        findings.warn(
            place, f"F/M is {food:.2g}, over {_MOST_FOOD_RATIO:g}: the sludge grows during the test"
        )
    return findings.check_conditions(run, place, *span_s)


def recently_endogenous(run: RespirometerRun, dose: Dose) -> Points:
    return endogenous_before(run, dose.time_s).between(dose.time_s - _RECENT_S, math.inf)


def food_ratio(run: RespirometerRun, dose: Dose) -> float | None:
    """F/M: the COD dosed over the solids to which the sludge was diluted, or else over its VSS."""
    diluted = [d.amount for d in run.doses if d.substance == "dilution" and d.time_s <= dose.time_s]
    solids_mg_l = diluted[-1] if diluted else run.vss_g_l and 1000 * run.vss_g_l
    return dose.amount / solids_mg_l if dose.amount and solids_mg_l else None


def check_endogenous(findings: Findings, place: str, points: Points) -> None:
    """Warn if OUR falls faster than decay can make it."""
    with contextlib.suppress(NoFigureError):
        rate = fit_exponential(points.time_s, points.our).rate_per_d
        surely, likely = -(rate.high or 0) / 24, -rate.value / 24
        if surely > FASTEST_DECAY_PER_H or (surely > 0 and likely > 2 * FASTEST_DECAY_PER_H):
            findings.warn(
                place, f"The sludge is not yet endogenous: OUR falls by {-rate.value / 24:.0%} an hour"
            )


def _uptake(run: RespirometerRun, after: Points, pulse: Pulse, until_s: float) -> Uptake:
    span_s = pulse.dose_s, pulse.end_s
    balance = None
    if run.aerating is not None:
        kept = run.do.time_s <= until_s
        with contextlib.suppress(NoFigureError):
            readings = run.do.time_s[kept], run.do.values[kept], run.aerating[kept]
            balance = uptake_by_balance(*readings, *span_s, run.surface)
    try:
        points = uptake_by_points(after.start_s, after.end_s, after.our, *span_s)
    except NoFigureError:
        if balance is None:
            raise
        return balance
    points = replace(points, stderr=math.hypot(points.stderr, run.scale_error * points.between(*span_s)))
    return surer(balance, points, *span_s) if balance else points


def _check_baseline(findings: Findings, place: str, pulse: Pulse, before: Points, after: Points) -> None:
    check_endogenous(findings, place, before.between(pulse.dose_s - _RECENT_S, math.inf))
    for side, count in (("before", len(before.our)), ("after", int((pulse.points_s > pulse.end_s).sum()))):
        if count < FEWEST_ENDOGENOUS:
            findings.warn(place, f"The baseline rests on too few points: {count} {side} the pulse")
    if (count := int((after.time_s <= pulse.end_s).sum())) < _FEWEST_IN_PULSE:
        findings.warn(place, f"The pulse has only {count} OUR points")
    if pulse.misfit > _WORST_BASELINE_MISFIT:
        findings.warn(place, f"The endogenous points stray by {pulse.misfit:.0%} from a smooth baseline")
    if pulse.growth > _HIGH_RETURN:
        findings.warn(
            place,
            f"OUR ends {pulse.growth:.0%} above its level before the dose. If the sludge was not yet "
            "endogenous again, ΔO₂ is too low",
        )
