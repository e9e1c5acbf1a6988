"""Steady states and studies as text for people and as JSON for scripts."""

from dataclasses import asdict
from typing import Any

from labctl.base.text import aligned
from labctl.design.models.matrix import load_model
from labctl.design.models.process import Process
from labctl.design.models.steady import SteadyState
from labctl.design.models.sweep import Scenario, Study

_TOTALS = {
    "soluble_cod": "all soluble COD",
    "particulate_cod": "solids as COD",
    "tss": "suspended solids",
    "our": "oxygen uptake rate, mg/L/h",
}
AXES = {"sludge_age_d": "sludge age, d", "do_mg_l": "DO, mg/L", "recycle_l_d": "recycle, L/d"}


def steady_json(process: Process, state: SteadyState) -> dict[str, Any]:
    return {**_setting(process), "sludge_age_d": process.sludge_age_d(), **asdict(state)}


def study_json(study: Study) -> dict[str, Any]:
    scenarios = [
        {
            "rank": rank,
            **asdict(scenario.point),
            **asdict(scenario.outcome),
            "score": scenario.score,
            "meets_limits": scenario.score is not None and not scenario.exceeded,
            "exceeded": scenario.exceeded,
            "robustness": scenario.robustness and asdict(scenario.robustness),
        }
        for rank, scenario in enumerate(study.ranked, 1)
    ]
    return {
        **_setting(study.process),
        "recycle": next(iter(study.process.recycles), None),
        "limits": study.limits,
        "most_robust": study.most_robust(),
        "scenarios": scenarios,
    }


def _setting(process: Process) -> dict[str, Any]:
    return {
        "model": process.model,
        "temperature_c": process.temperature,
        "cycle_mean": len(process.phases) > 1,
        "unit": "mg/L",
        "parameters": process.biology().parameters_at(process.temperature),
    }


def steady_text(process: Process, state: SteadyState) -> str:
    meanings = {
        symbol: component.meaning for symbol, component in process.biology().matrix.components.items()
    }
    columns = [*state.tanks.values(), state.permeate]
    rows = [
        [key, meaning, *(_number(column.get(key)) for column in columns)]
        for key, meaning in (meanings | _TOTALS).items()
    ]
    hrt_h = 24 * process.volume_l() / process.influent.flow
    return "\n".join(
        [
            *_describe(process),
            f"Sludge age {process.sludge_age_d():.3g} d, hydraulic retention time {hrt_h:.3g} h.\n",
            aligned([["", "mg/L", *state.tanks, "permeate"], *rows], left=2),
        ]
    )


def study_text(study: Study) -> str:
    table = aligned(study_table(study, study.best), left=0)
    return "\n".join([*study_summary(study), "", table, "", *study_notes(study)])


def study_summary(study: Study) -> list[str]:
    lines = _describe(study.process)
    if study.limits:
        limits = ", ".join(f"{name} {limit:g}" for name, limit in study.limits.items())
        lines.append(f"{study.passing()} of {len(study.ranked)} points meet the limits ({limits} mg/L).")
        lines.append(
            "The score is the largest share of a limit that a point uses. Concentrations are in mg/L."
        )
    else:
        lines.append(f"With no --limit, the {len(study.ranked)} points are ranked by nitrogen, in mg/L.")
    if study.process.recycles:
        lines.append(f"The recycle that varies is '{next(iter(study.process.recycles))}'.")
    return lines


def study_notes(study: Study) -> list[str]:
    """Notes on the best points: which is the most robust, and their warnings."""
    notes = []
    if rank := study.most_robust():
        notes.append(f"Rank {rank} is the most robust of the best.")
    for rank, scenario in enumerate(study.ranked[: study.best], 1):
        notes += [f"Rank {rank}: {warning}" for warning in scenario.outcome.warnings]
        if not scenario.robustness:
            notes.append(f"Rank {rank} has no robustness index, since an upset leaves it no steady state.")
    if failed := [scenario for scenario in study.ranked if scenario.score is None]:
        notes.append(f"{len(failed)} points are ranked last because {failed[0].outcome.warnings[0]}")
    return notes


def study_table(study: Study, count: int) -> list[list[str]]:
    """A header and the first `count` scenarios."""
    qualities = list(study.ranked[0].outcome.quality)

    def row(rank: int, scenario: Scenario) -> list[str]:
        return [
            str(rank),
            *("-" if setting is None else f"{setting:g}" for setting in asdict(scenario.point).values()),
            *(_number(scenario.outcome.quality.get(name)) for name in qualities),
            _number(scenario.robustness.index if scenario.robustness else None),
            *([_number(scenario.score), ", ".join(scenario.exceeded) or "-"] if study.limits else []),
        ]

    verdict = ["score", "exceeds"] if study.limits else []
    header = ["rank", *AXES.values(), *qualities, "robustness", *verdict]
    return [header, *(row(rank, scenario) for rank, scenario in enumerate(study.ranked[:count], 1))]


def _describe(process: Process) -> list[str]:
    kind = "Mean over the settled cycle" if len(process.phases) > 1 else "Steady state"
    lines = [f"{kind} by {process.model} at {process.temperature:g} °C."]
    model, standard = process.biology(), load_model(process.model).parameters
    if own := [f"{name} {value:.4g}" for name, value in model.parameters.items() if value != standard[name]]:
        lines.append(f"Own parameters, at {model.matrix.reference_temperature:g} °C: {', '.join(own)}.")
    return lines


def _number(value: float | None) -> str:
    return "-" if value is None else f"{value:z.0f}" if abs(value) >= 1000 else f"{value:z.2f}"
