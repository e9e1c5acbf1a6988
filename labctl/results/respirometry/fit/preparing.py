"""From a run and the user's choices to what is fitted: its points, its doses and its unknowns."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from labctl.analysis.intervals import NoFigureError
from labctl.base.errors import InputError
from labctl.base.units import show_duration
from labctl.design.models.batch import organisms
from labctl.results.respirometry.fit.experiment import COMPONENT_OF, Experiment
from labctl.results.respirometry.fit.guesses import guesses
from labctl.results.respirometry.fit.noise import point_noise
from labctl.results.respirometry.fit.unknowns import OF_WASTEWATER, Choices, at_start, choose_unknowns
from labctl.results.respirometry.runs import Dose, Points, RespirometerRun
from labctl.results.respirometry.surface_doubt import mean_do

FEWEST_POINTS, MOST_POINTS, MOST_DOSES = 10, 20_000, 12
_USUAL_DO_MG_L = 4.0
_ATU_TAKES_S = 600.0
_SPIKE_ERRORS, _SPIKE_SHARE = 6, 0.05
_MODELLED = ("acetate", "wastewater", "ammonium", "atu")

Warn = Callable[[str], None]


def modelled_part(run: RespirometerRun, warn: Warn) -> RespirometerRun:
    """The run after the last dilution of its sludge, and before any dose that the models do not know."""
    start_s, end_s = run.start_s, run.end_s
    doses = sorted(run.doses, key=lambda dose: dose.time_s)
    if diluted := [dose.time_s for dose in doses if dose.substance == "dilution"]:
        start_s = diluted[-1]
        warn(f"The fit starts at {show_duration(start_s)}, when the sludge was diluted")
    doses = [dose for dose in doses if dose.substance not in ("dilution", "nutrients")]
    if foreign := next((dose for dose in doses if dose.substance not in _MODELLED), None):
        end_s = next(group[0].time_s for group in run.additions() if foreign in group)
        warn(f"The fit ends at {show_duration(end_s)}, since the models know no {foreign.substance}")
    points = run.points[(run.points.start_s >= start_s) & (run.points.end_s <= end_s) & (run.points.our > 0)]
    last_s = points.end_s[-1] if len(points.our) else start_s
    doses = [
        d for d in doses if d.time_s < last_s and (d.time_s >= start_s or d.substance == "atu" or not diluted)
    ]
    return replace(run, start_s=start_s, end_s=end_s, points=points, doses=doses)


def set_up(
    run: RespirometerRun, choices: Choices, temperature_c: float, warn: Warn
) -> tuple[Experiment, list[dict[str, float]]]:
    """The experiment, and the guesses from which to fit it."""
    model, doses = choices.model, [_complete(dose, choices) for dose in run.doses]
    atu_s = min((dose.time_s for dose in doses if dose.substance == "atu"), default=np.inf)
    substances = {d.substance for d in doses if d.substance != "ammonium" or d.time_s < atu_s}
    points = run.points
    if "ammonium" in substances:
        points = points[(points.end_s <= atu_s) | (points.start_s >= atu_s + _ATU_TAKES_S)]
    _check_size(points, len(doses))
    points = _without_spikes(points, doses, warn)
    nitrifiers = f"{organisms(model)[1]}_0"
    nitrifies = "ammonium" in substances or nitrifiers in (*choices.freed, *choices.values)
    if not nitrifies and any(dose.substance == "wastewater" and dose.time_s < atu_s - 120 for dose in doses):
        warn(
            "No ATU is known to have gone in before the wastewater, so any nitrification counts as its COD. "
            "If it did go in, give --atu"
        )
    if any(dose.substance == "wastewater" and not dose.dilution for dose in doses):
        warn("The wastewater's dilution is not known, so its COD is per litre of the vessel: give --dilution")
    parameters = model.parameters_at(temperature_c)
    starts = guesses(model, parameters | dict(choices.values), points, doses)
    amounts = {name: starts[0].get(name, 10.0) for name in (*at_start(model), *OF_WASTEWATER)}
    surface = run.surface
    open_vessel = surface is not None and surface.kla_per_h is None
    unknowns = choose_unknowns(choices, substances, parameters | amounts, run.scale_error, not open_vessel)
    has_do = np.isfinite(run.do.values).any()
    do_mg_l = mean_do(run, points) if has_do else np.full(len(points.our), _USUAL_DO_MG_L)
    deficit = np.maximum(surface.saturation_mg_l - do_mg_l, 0) if surface else np.zeros(len(do_mg_l))
    held_do = max(float(np.median(do_mg_l)), 0.1)
    return Experiment(model, unknowns, run.start_s, points, doses, held_do, deficit), starts


def _complete(dose: Dose, choices: Choices) -> Dose:
    if dose.substance in COMPONENT_OF and not dose.amount:
        raise InputError(
            f"the {dose.substance} at {show_duration(dose.time_s)} has no amount. Give it in mg/L of the "
            f"vessel, as in --{dose.substance} {dose.time_s:.0f}s=20mg/L"
        )
    return replace(dose, dilution=choices.dilution or dose.dilution)


def _check_size(points: Points, doses: int) -> None:
    if (count := len(points.our)) < FEWEST_POINTS:
        raise NoFigureError(
            f"there are {count} OUR points, and it needs {FEWEST_POINTS}. They come from falls of DO with "
            "the air off, or from a column of OUR"
        )
    if count > MOST_POINTS or doses > MOST_DOSES:
        raise NoFigureError(
            f"it takes at most {MOST_POINTS} OUR points and {MOST_DOSES} doses, and there are {count} and "
            f"{doses}. Choose a part with --from and --to"
        )


def _without_spikes(points: Points, doses: Sequence[Dose], warn: Warn) -> Points:
    """Leave out each point that lies far from two neighbours which agree, with no dose to account for it."""
    before, own, after = points.our[:-2], points.our[1:-1], points.our[2:]
    off = np.abs(own - (before + after) / 2)
    limits = _SPIKE_ERRORS * point_noise(points)[1:-1], _SPIKE_SHARE * own, 3 * np.abs(after - before)
    spikes = off > np.max(limits, axis=0)
    for dose in doses:
        spikes &= (dose.time_s < points.start_s[:-2]) | (dose.time_s > points.end_s[2:])
    if spikes.any():
        times = ", ".join(map(show_duration, points.time_s[1:-1][spikes][:3].tolist()))
        warn(f"Left out as spikes: {spikes.sum()} of {len(points.our)} OUR points, first at {times}")
    return points[~np.pad(spikes, 1)]
