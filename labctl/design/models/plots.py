"""The HTML page of plots for a scenario study (`labctl model sweep -o`)."""

from dataclasses import asdict
from typing import Any

from labctl.base.page import Heading, PageTable, Part, Plot, page
from labctl.design.models.show import AXES, study_notes, study_summary, study_table
from labctl.design.models.steady import QUALITIES
from labctl.design.models.sweep import Scenario, Study, ranking_quantities


def study_page(rig: str, study: Study) -> str:
    header, *rows = study_table(study, len(study.ranked))
    parts: list[Part] = [
        "\n".join(study_summary(study)),
        Heading("The best points"),
        PageTable(header, rows[: study.best]),
        "\n".join(study_notes(study)),
        Heading("Ammonium against nitrate"),
        _trade_off(study),
    ]
    if study.ranked[0].point.do_mg_l is not None:
        parts += [Heading("Sludge age and DO, at the recycle of rank 1"), _heatmap(study, "do_mg_l")]
    if study.ranked[0].point.recycle_l_d is not None:
        parts += [Heading("Sludge age and recycle, at the DO of rank 1"), _heatmap(study, "recycle_l_d")]
    parts += [Heading("Robustness"), _robustness(study), Heading("Every point"), PageTable(header, rows)]
    return page(f"Scenario study of {rig}", parts)


def _axis(title: str, **more: Any) -> dict[str, Any]:
    return {"title": {"text": title}, **more}


def _layout(x: dict[str, Any], y: dict[str, Any], **more: Any) -> dict[str, Any]:
    legend = {"orientation": "h", "y": 1.02, "yanchor": "bottom"}
    return {"xaxis": x, "yaxis": y, "height": 420, "margin": {"t": 40}, "legend": legend, **more}


def _label(rank: int, scenario: Scenario) -> str:
    settings = [
        f"{AXES[key]}: {value:g}" for key, value in asdict(scenario.point).items() if value is not None
    ]
    return "<br>".join([f"rank {rank}", *settings])


def _trade_off(study: Study) -> Plot:
    solved = [(rank, s) for rank, s in enumerate(study.ranked, 1) if s.score is not None]
    rest = solved[study.best :]
    groups = [
        ("over a limit", [(rank, s) for rank, s in rest if s.exceeded], {"color": "#a8b0b8", "symbol": "x"}),
        (
            "within the limits" if study.limits else "others",
            [(rank, s) for rank, s in rest if not s.exceeded],
            {"color": "#1f77b4"},
        ),
        ("the best", solved[: study.best], {"color": "#e06c00", "symbol": "star", "size": 12}),
    ]
    traces = [
        {
            "type": "scatter",
            "mode": "markers",
            "name": name,
            "marker": marker,
            "x": [scenario.outcome.quality["ammonium"] for _, scenario in members],
            "y": [scenario.outcome.quality["nitrate"] for _, scenario in members],
            "text": [_label(rank, scenario) for rank, scenario in members],
        }
        for name, members, marker in groups
        if members
    ]
    lines = [
        {"type": "line", "line": {"dash": "dash", "width": 1}}
        | {f"{on}0": limit, f"{on}1": limit, f"{across}ref": "paper", f"{across}0": 0, f"{across}1": 1}
        for name, on, across in (("ammonium", "x", "y"), ("nitrate", "y", "x"))
        if (limit := study.limits.get(name))
    ]
    ticks = [n * 10**e for e in range(-2, 4) for n in (1, 2, 5)]
    x = _axis(f"{QUALITIES['ammonium']}, mg/L", type="log", tickvals=ticks)
    return Plot(traces, _layout(x, _axis(f"{QUALITIES['nitrate']}, mg/L"), shapes=lines))


def _heatmap(study: Study, across: str) -> Plot:
    """The score over sludge age and one more axis, with the third held where rank 1 has it."""
    held = "recycle_l_d" if across == "do_mg_l" else "do_mg_l"
    cut = [s for s in study.ranked if getattr(s.point, held) == getattr(study.ranked[0].point, held)]
    scores = {(s.point.sludge_age_d, getattr(s.point, across)): s.score for s in cut}
    ages, settings = (sorted(set(axis)) for axis in zip(*scores, strict=True))
    trace = {
        "type": "heatmap",
        "x": [f"{age:g}" for age in ages],
        "y": [f"{setting:g}" for setting in settings],
        "z": [[scores[age, setting] for age in ages] for setting in settings],
        "texttemplate": "%{z:.3g}",
        "colorscale": [[0, "#2166ac"], [0.5, "#f7f7f7"], [1, "#b2182b"]],
        "colorbar": _axis("score" if study.limits else "nitrogen, mg/L"),
        # White is the limit, however far a washed-out corner lies beyond it.
        **({"zmin": 0, "zmax": 2} if study.limits else {}),
    }
    x, y = (_axis(AXES[key], type="category") for key in ("sludge_age_d", across))
    return Plot([trace], _layout(x, y))


def _robustness(study: Study) -> Plot:
    rated = {f"rank {rank}": s.robustness for rank, s in enumerate(study.ranked, 1) if s.robustness}
    traces = [
        {"type": "bar", "name": name, "x": list(rated), "y": [r.indices[name] for r in rated.values()]}
        for name in ranking_quantities(study.limits)
    ]
    return Plot(traces, _layout({}, _axis("robustness index; higher is steadier"), showlegend=True))
