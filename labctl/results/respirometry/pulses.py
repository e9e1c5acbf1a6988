"""The analyses of the oxygen that a dose takes (ΔO₂): yield, and readily biodegradable COD."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

from labctl.analysis.aeration import dip_start_s
from labctl.analysis.estimate import Estimate
from labctl.analysis.intervals import NoFigureError, pool
from labctl.analysis.kinetics import half_saturation, heterotrophic_yield, readily_biodegradable_cod
from labctl.results.respirometry.findings import Findings
from labctl.results.respirometry.plots import pulse_plots
from labctl.results.respirometry.responses import METHOD, EvaluatedDose, evaluate, is_aerated, place_of
from labctl.results.respirometry.runs import Dose, RespirometerRun
from labctl.results.result import Result

YIELD_METHOD = "Y_H = 1 - ΔO₂ / COD dosed, brought to 20 °C with θ = 1.02."
_USUAL_Y_H = Estimate(0.6, 0.5, 0.7)


def analyze_yield(
    runs: Sequence[RespirometerRun], cod_mg_l: float | None = None, kla_per_h: float | None = None
) -> Result:
    """Y_H and K_S from each dose of acetate. `cod_mg_l` stands for every amount that is not known."""
    findings = Findings("yield", runs)
    for run in runs:
        for dosed in each_dose(_with_inferred_dose(run, "acetate"), _is_plain_acetate, findings, kla_per_h):
            figures, cod = dict(dosed.figures), dosed.dose.amount or cod_mg_l
            with findings.attempt(dosed.place, "Y_H"):
                if not cod:
                    raise NoFigureError("the COD of the dose is not known: give --cod")
                figures["y_h"] = heterotrophic_yield(dosed.response.delta_o2, cod)
                with findings.attempt(dosed.place, "K_S"):
                    figures["k_s"] = half_saturation(dosed.response, cod, dosed.pulse)
            findings.add(
                run.name, figures, dosed.temperature_c, run.vss_g_l, dose_s=dosed.dose.time_s, cod=cod
            )
    return findings.result(f"{METHOD} {YIELD_METHOD} K_S is from a Monod curve through the uptake.")


def analyze_rbcod(
    runs: Sequence[RespirometerRun],
    y_h: float | None = None,
    dilution: float | None = None,
    kla_per_h: float | None = None,
) -> Result:
    """The readily biodegradable COD of each sample. Unless given, Y_H is from the run's own acetate."""
    findings = Findings("rbcod", runs)
    for run in runs:
        samples = each_dose(_with_inferred_dose(run, "wastewater"), _is_wastewater, findings, kla_per_h)
        for dosed in samples:
            figures, factor = dict(dosed.figures), dilution or dosed.dose.dilution
            used = None
            with findings.attempt(dosed.place, "readily biodegradable COD"):
                if not factor:
                    raise NoFigureError("the dilution of the sample is not known: give --dilution")
                used = Estimate(y_h) if y_h else _own_yield(run, findings, kla_per_h)
                figures["rbcod"] = readily_biodegradable_cod(dosed.response.delta_o2, used, factor)
            columns = {"dose_s": dosed.dose.time_s, "dilution": factor, "y_h": used and used.value}
            findings.add(run.name, figures, dosed.temperature_c, run.vss_g_l, **columns)
    return findings.result(
        f"{METHOD} The sample's readily biodegradable COD is ΔO₂ / (1 - Y_H), times its dilution."
    )


def each_dose(
    run: RespirometerRun,
    chosen: Callable[[RespirometerRun, Dose], bool],
    findings: Findings,
    kla_per_h: float | None = None,
) -> list[EvaluatedDose]:
    """The response to each chosen dose. Those that give none are warned of, and all are plotted."""
    doses = [dose for dose in run.doses if chosen(run, dose)]
    if not doses:
        findings.warn(
            run.name, "There is no dose to evaluate. If none was recorded, give its time: see --help"
        )
    evaluated: list[EvaluatedDose] = []
    for dose in doses:
        with findings.attempt(place_of(run, dose), "ΔO₂"):
            evaluated.append(evaluate(run, dose, findings, kla_per_h))
    findings.add_plots(partial(pulse_plots, run, evaluated))
    return evaluated


def _is_plain_acetate(run: RespirometerRun, dose: Dose) -> bool:
    return dose.substance == "acetate" and dose.role != "acclimatise" and not run.inhibitor_mg_l(dose)


def _is_wastewater(_: RespirometerRun, dose: Dose) -> bool:
    return dose.substance == "wastewater" and dose.role != "acclimatise"


def _with_inferred_dose(run: RespirometerRun, substance: str) -> RespirometerRun:
    """Infer an unrecorded dose from the dip in DO, if the air was on throughout."""
    if run.doses or not is_aerated(run):
        return run
    try:
        return replace(run, doses=[Dose(dip_start_s(run.do.time_s, run.do.values), substance)])
    except NoFigureError:
        return run


def _own_yield(run: RespirometerRun, findings: Findings, kla_per_h: float | None) -> Estimate:
    yields = [
        heterotrophic_yield(evaluate(run, dose, findings, kla_per_h).response.delta_o2, dose.amount)
        for dose in run.doses
        if dose.amount and _is_plain_acetate(run, dose)
    ]
    if not yields:
        findings.warn("", f"Y_H is not known, so {_USUAL_Y_H.show_interval()} is assumed: give --yield")
        return _USUAL_Y_H
    return pool(yields)
