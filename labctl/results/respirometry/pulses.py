"""The analyses of the oxygen that a dose takes (ΔO₂): yield, and the fractions of a wastewater's COD."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

from labctl.analysis.aeration import dip_starts_s
from labctl.analysis.dose.figures import (
    amount,
    check,
    fraction,
    half_saturation_of,
    has_clear_drop,
    unseen_share,
    whole,
)
from labctl.analysis.dose.fit import Fit
from labctl.analysis.dose.phases import USUAL_LAG_S, Choice, Scene, fit_acetate, fit_wastewater
from labctl.analysis.estimate import Estimate
from labctl.analysis.intervals import NoFigureError, mapped, pool, stderr_of, with_error
from labctl.analysis.kinetics import heterotrophic_yield, readily_biodegradable_cod
from labctl.analysis.pulse import next_jump_s
from labctl.analysis.yields import HIGHEST_GROWTH_YIELD, doubt_about
from labctl.base.units import show_duration
from labctl.results.respirometry.findings import Findings
from labctl.results.respirometry.fitted import fitted_dose
from labctl.results.respirometry.plots import pulse_plots
from labctl.results.respirometry.responses import (
    METHOD,
    EvaluatedDose,
    evaluate,
    is_aerated,
    place_of,
    recently_endogenous,
)
from labctl.results.respirometry.runs import Dose, Points, RespirometerRun
from labctl.results.respirometry.scenes import scene_of
from labctl.results.respirometry.surface_doubt import allow_for_surface
from labctl.results.result import Result

YIELD_METHOD = "Y_H = 1 - ΔO₂ / COD dosed, brought to 20 °C with θ = 1.02."
_FIT_METHOD = (
    "A batch model of the sludge, with the vessel's oxygen balance and the probe's lag, is fitted to the DO "
    "readings around each dose and to the OUR points before and after."
)
_AREA_METHOD = (
    f"Where that model does not hold, a warning says so, and the area of the pulse is used. {METHOD}"
)
_USUAL_Y_H = Estimate(0.6, 0.5, 0.7)
_ROUGHEST_Y_H = 0.1  # half the width of its interval
_FALSE_SATURATION = 2.0  # standard deviations under its prior
_RIVAL_MATTERS = 0.02
_LITTLE_UNSEEN, _MUCH_UNSEEN = 0.1, 0.3


@dataclass(frozen=True)
class _Examined:
    dosed: EvaluatedDose
    choice: Choice | None
    """None if the model could not be fitted, so that only the area of the pulse is known."""
    why_not: str = ""


def analyze_yield(
    runs: Sequence[RespirometerRun], cod_mg_l: float | None = None, kla_per_h: float | None = None
) -> Result:
    """The yields and K_S from each dose of acetate. `cod_mg_l` stands for every amount that is not known."""
    findings = Findings("yield", runs)
    for run in runs:
        run = _with_inferred_doses(run, "acetate", kla_per_h)
        evaluated = _plotted(run, findings)
        for dose in _chosen(run, _is_plain_acetate, findings):
            with findings.attempt(place_of(run, dose), "ΔO₂"):
                cod = dose.amount or cod_mg_l
                found = _examine(run, dose, findings, kla_per_h, partial(_fit_acetate, cod))
                evaluated.append(dosed := found.dosed)
                figures = _with_surface_doubt(run, dosed, findings)
                with findings.attempt(dosed.place, "Y_H"):
                    figures |= _yields(found, cod, findings)
                    with findings.attempt(dosed.place, "K_S"):
                        if not found.choice:
                            raise NoFigureError(found.why_not)
                        figures["k_s"] = half_saturation_of(found.choice.best)
                findings.add(run.name, figures, dosed.temperature_c, run.vss_g_l, dose_s=dose.time_s, cod=cod)
    return findings.result(
        f"{_FIT_METHOD} It has Monod uptake, and either growth on the acetate or, as in ASM3, its storage "
        f"and growth on the store: whichever is likelier. {YIELD_METHOD} With storage, that is the "
        f"storage yield, and Y_H is the net yield. {_AREA_METHOD}"
    )


def _fit_acetate(cod_mg_l: float | None, scene: Callable[[], Scene]) -> Choice:
    if not cod_mg_l:
        raise NoFigureError("the COD of the dose is not known")
    return fit_acetate(scene(), cod_mg_l)


def _yields(found: _Examined, cod_mg_l: float | None, findings: Findings) -> dict[str, Estimate]:
    if not cod_mg_l:
        raise NoFigureError("the COD of the dose is not known: give --cod")
    place, choice = found.dosed.place, found.choice
    if not choice:
        y_h = heterotrophic_yield(found.dosed.response.delta_o2, cod_mg_l)
        if y_h.value > HIGHEST_GROWTH_YIELD:
            raise NoFigureError(f"{y_h.value:.2f} is too high for growth, and may be a storage yield")
        findings.warn(
            place, f"Y_H is from the area alone, and storage is not ruled out, since {found.why_not}"
        )
        return {"y_h": y_h}
    y_h = _share_kept(amount(choice, lambda s: 1 - s.net_yield))
    if (y_sto := _storage_yield(choice)) is None:
        if any(abs(rival.sludge.net_yield - y_h.value) > _RIVAL_MATTERS for rival in choice.rivals):
            findings.warn(
                place, "The data do not tell growth from storage. The interval of Y_H allows for both"
            )
        if doubt := doubt_about(y_h.value):
            findings.warn(place, doubt)
        return {"y_h": y_h}
    findings.warn(
        "",
        "The sludge stores the acetate, and then grows on the store. The storage yield is not Y_H: what a "
        "model without storage needs is the net yield",
    )
    if choice.rivals:
        findings.warn(
            place,
            "No tail shows the storage: it is inferred from a yield too high for growth. Check the dose",
        )
    if (unseen := unseen_share(choice.best)) > _MUCH_UNSEEN:
        findings.warn(
            place,
            f"The net yield is extrapolated, since about {unseen:.0%} of the store is left when the data "
            "end. Wait longer after the dose",
        )
    if doubt := doubt_about(y_h.value):
        findings.warn(place, doubt)
    if 2 * stderr_of(y_h) > _ROUGHEST_Y_H:
        findings.warn(place, f"No Y_H, since the net yield is too rough for it: {y_h.show_interval()}")
        return {"y_sto": y_sto, "y_net": y_h}
    return {"y_h": y_h, "y_sto": y_sto, "y_net": y_h}


def _share_kept(burnt: Estimate) -> Estimate:
    """A yield, from the share of the COD that took oxygen."""
    kept = mapped(burnt, lambda share: 1 - share)
    return replace(kept, low=kept.high, high=kept.low)


def _storage_yield(choice: Choice) -> Estimate | None:
    if not choice.best.sludge.store_use:
        return None
    return _share_kept(amount(choice, lambda s: 1 - s.first_yield))


def analyze_rbcod(
    runs: Sequence[RespirometerRun],
    y_h: float | None = None,
    dilution: float | None = None,
    kla_per_h: float | None = None,
) -> Result:
    """The fractions of each sample's COD. Unless given, the yield is from the run's own acetate."""
    findings = Findings("rbcod", runs)
    for run in runs:
        run = _with_inferred_doses(run, "wastewater", kla_per_h)
        evaluated, samples = _plotted(run, findings), _chosen(run, _is_wastewater, findings)
        if not samples:
            continue
        used, acetate = (Estimate(y_h), None) if y_h else _own_yield(run, findings, kla_per_h)
        for dose in samples:
            with findings.attempt(place_of(run, dose), "ΔO₂"):
                factor = dilution or dose.dilution
                fitter = partial(_fit_wastewater, used.value, factor or 1, acetate)
                found = _examine(run, dose, findings, kla_per_h, fitter)
                evaluated.append(dosed := found.dosed)
                figures = _with_surface_doubt(run, dosed, findings)
                with findings.attempt(dosed.place, "readily biodegradable COD"):
                    if not factor:
                        raise NoFigureError("the dilution of the sample is not known: give --dilution")
                    figures |= _fractions(found, used, factor, acetate, findings)
                columns = {"dose_s": dose.time_s, "dilution": factor, "y_h": used.value}
                findings.add(run.name, figures, dosed.temperature_c, run.vss_g_l, **columns)
    return findings.result(
        f"{_FIT_METHOD} It has Monod uptake of the readily biodegradable COD, and hydrolysis of the rest, "
        "whose tail it carries back to the dose. Each fraction is its oxygen over 1 - Y, times the dilution."
        f" {_AREA_METHOD}"
    )


def _fit_wastewater(y: float, dilution: float, acetate: Fit | None, scene: Callable[[], Scene]) -> Choice:
    return fit_wastewater(scene(), y, dilution, acetate)


def _fractions(
    found: _Examined, y: Estimate, dilution: float, acetate: Fit | None, findings: Findings
) -> dict[str, Estimate]:
    place, choice = found.dosed.place, found.choice
    only_the_sum = (
        "No readily biodegradable COD, since {}. Only its sum with the slowly biodegradable is given"
    )
    if not choice:
        findings.warn(place, only_the_sum.format(found.why_not))
        if found.dosed.pulse and found.dosed.pulse.growth > _LITTLE_UNSEEN:  # the step may be a tail
            findings.allow("biodegradable_cod", up=math.inf)
        if acetate and acetate.sludge.store_use:
            y = acetate.estimate(lambda s: s.net_yield)
        return {"biodegradable_cod": readily_biodegradable_cod(found.dosed.response.delta_o2, y, dilution)}

    def in_sample(cod: Estimate) -> Estimate:
        own = mapped(cod, lambda mg_l: mg_l * dilution)
        return with_error(own, own.value * stderr_of(y) / (1 - y.value))

    figures = {"biodegradable_cod": in_sample(whole(choice))}
    if choice.best.sludge.x_s and (unseen := unseen_share(choice.best)) > _LITTLE_UNSEEN:
        findings.warn(
            place,
            f"OUR is not back on the baseline, so about {unseen:.0%} of the slowly biodegradable COD is "
            "extrapolated, and there may be more",
        )
        if unseen > _MUCH_UNSEEN:
            for key in ("x_s", "biodegradable_cod"):
                findings.allow(key, up=math.inf)
    if not has_clear_drop(choice):
        findings.warn(place, only_the_sum.format("OUR shows no clear drop where it would run out"))
        return figures
    if choice.best.sludge.x_s:
        figures["x_s"] = in_sample(fraction(choice, lambda s: s.hydrolysable))
    else:
        findings.warn(place, "No slowly biodegradable COD, since no tail of hydrolysis follows the drop")
    return figures | {"rbcod": in_sample(fraction(choice, lambda s: s.s_s))}


def _own_yield(
    run: RespirometerRun, findings: Findings, kla_per_h: float | None
) -> tuple[Estimate, Fit | None]:
    """The yield of the fast phase. If the sludge stores, that is its storage yield, with a fit of it."""
    growing, storing = [], []
    for dose in run.doses:
        if dose.amount and _is_plain_acetate(run, dose):
            with findings.attempt(place_of(run, dose), "Y_H"):
                found = _examine(run, dose, findings, kla_per_h, partial(_fit_acetate, dose.amount))
                if found.choice and (y_sto := _storage_yield(found.choice)):
                    storing.append((y_sto, found.choice.best))
                else:
                    growing.append(_yields(found, dose.amount, findings)["y_h"])
    if storing:
        findings.warn(
            run.name,
            "The sludge stores acetate, so its storage yield stands for Y_H. The sample's own may be higher, "
            "and its COD with it",
        )
        return pool([y_sto for y_sto, _ in storing]), storing[-1][1]
    if not growing:
        findings.warn("", f"Y_H is not known, so {_USUAL_Y_H.show_interval()} is assumed: give --yield")
    return pool(growing or [_USUAL_Y_H]), None


def _examine(
    run: RespirometerRun,
    dose: Dose,
    findings: Findings,
    kla_per_h: float | None,
    fitter: Callable[[Callable[[], Scene]], Choice],
) -> _Examined:
    """By the model if it holds, and else by the area of the pulse."""
    run = _up_to_unknown_dose(run, dose, findings, kla_per_h)
    try:
        choice = fitter(partial(scene_of, run, dose, kla_per_h))
        if run.aerating is None and (strain := choice.best.strain("saturation_mg_l")) < -_FALSE_SATURATION:
            # Too short a lag makes brief aerations look long, and a low saturation then makes up for it.
            slower = replace(run, probe_lag_s=2 * (run.probe_lag_s or USUAL_LAG_S))
            again = fitter(partial(scene_of, slower, dose, kla_per_h))
            choice = again if again.best.strain("saturation_mg_l") > strain + 1 else choice
            if choice.best.strain("saturation_mg_l") < -2 * _FALSE_SATURATION:
                raise NoFigureError("the times of aeration are unclear: give --aeration or --saturation")
        check(choice.best)
    except NoFigureError as reason:
        return _Examined(evaluate(run, dose, findings, kla_per_h), None, str(reason))
    if kla_per_h is None and is_aerated(run):
        findings.warn(
            place_of(run, dose),
            "The air is taken to be on throughout, and kLa is fitted: give --kla if it is known",
        )
    return _Examined(fitted_dose(run, dose, findings, choice), choice)


def _up_to_unknown_dose(
    run: RespirometerRun, dose: Dose, findings: Findings, kla_per_h: float | None
) -> RespirometerRun:
    after = run.points.between(dose.time_s, run.undisturbed_until_s(dose.time_s))
    if is_aerated(run, kla_per_h) or not (jump_s := next_jump_s(after.time_s, after.our, dose.time_s)):
        return run
    findings.warn(
        place_of(run, dose),
        f"OUR jumps after {show_duration(jump_s)}, as after a dose that is not known: the rest is left out",
    )
    return replace(run, doses=[*run.doses, Dose(jump_s, "unknown")])


def _with_surface_doubt(
    run: RespirometerRun, dosed: EvaluatedDose, findings: Findings
) -> dict[str, Estimate]:
    """A dose's figures. The surface hides as much before the pulse as in it, so ΔO₂ is not in doubt."""
    before = recently_endogenous(run, dosed.dose)
    if (level := dosed.figures.get("endogenous_our")) and len(before.our):

        def shifted(points: Points) -> dict[str, Estimate]:
            return {
                "endogenous_our": mapped(level, lambda our: our + float((points.our - before.our).mean()))
            }

        allow_for_surface(run, findings, before, shifted)
    return dict(dosed.figures)


def each_dose(
    run: RespirometerRun,
    chosen: Callable[[RespirometerRun, Dose], bool],
    findings: Findings,
    kla_per_h: float | None = None,
) -> list[EvaluatedDose]:
    """The area of each chosen dose's pulse. Those that give none are warned of, and all are plotted."""
    evaluated = _plotted(run, findings)
    for dose in _chosen(run, chosen, findings):
        with findings.attempt(place_of(run, dose), "ΔO₂"):
            evaluated.append(evaluate(run, dose, findings, kla_per_h))
    return evaluated


def _plotted(run: RespirometerRun, findings: Findings) -> list[EvaluatedDose]:
    """An empty list, whose later contents are plotted with the run."""
    evaluated: list[EvaluatedDose] = []
    findings.add_plots(partial(pulse_plots, run, evaluated))
    return evaluated


def _chosen(
    run: RespirometerRun, chosen: Callable[[RespirometerRun, Dose], bool], findings: Findings
) -> list[Dose]:
    doses = [dose for dose in run.doses if chosen(run, dose)]
    if not doses:
        findings.warn(
            run.name, "There is no dose to evaluate. If none was recorded, give its time: see --help"
        )
    return doses


def _is_plain_acetate(run: RespirometerRun, dose: Dose) -> bool:
    return dose.substance == "acetate" and dose.role != "acclimatise" and not run.inhibitor_mg_l(dose)


def _is_wastewater(_: RespirometerRun, dose: Dose) -> bool:
    return dose.substance == "wastewater" and dose.role != "acclimatise"


def _with_inferred_doses(run: RespirometerRun, substance: str, kla_per_h: float | None) -> RespirometerRun:
    """Infer unrecorded doses from dips in DO. Several could be teeth, unless the air is known to be on."""
    if run.doses or not is_aerated(run, kla_per_h):
        return run
    try:
        starts_s = dip_starts_s(run.do.time_s, run.do.values)
    except NoFigureError:
        return run
    if len(starts_s) > 1 and kla_per_h is None and run.aerating is None:
        return run
    return replace(run, doses=[Dose(time_s, substance) for time_s in starts_s])
