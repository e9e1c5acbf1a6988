"""The report's sections on recipes: a list of all, and the events, results and plots of the latest."""

import dataclasses

from labctl.base.errors import InputError
from labctl.base.page import Heading, Part
from labctl.base.signals import Event
from labctl.base.units import show_duration
from labctl.results.registry import ANALYSES
from labctl.results.report.journal import table
from labctl.results.report.period import Period
from labctl.results.source import Source

_MOST_IN_FULL = 12
_ENDINGS = ("finished", "aborted", "failed")
_RECIPE_EVENTS = ("dose", "dose_outcome", "clean", "cleaned", "warning")


def experiments(period: Period, source: Source) -> list[Part]:
    events = list(period.events("recipe", "result"))
    latest = {(e.apparatus, e.data["started_s"]): e for e in events if e.kind == "recipe"}
    if not latest:
        return []
    entries = (
        (started_s, apparatus, event.data["recipe"], _outcome(event, events))
        for (apparatus, started_s), event in latest.items()
    )
    parts = [Heading("Recipes"), *table(period, ("Apparatus", "Recipe", "Outcome"), entries)]
    finished = [event for event in latest.values() if event.data["state"] == "finished"]
    if len(finished) > _MOST_IN_FULL:
        parts.append(f"The latest {_MOST_IN_FULL} that finished follow in full. --to shows earlier ones.")
    return parts + [
        part for event in finished[-_MOST_IN_FULL:] for part in _recipe_section(period, source, event)
    ]


def _outcome(last: Event, events: list[Event]) -> str:
    if last.data["state"] not in _ENDINGS:
        return "not ended"
    outcome = f"{last.message}, after {show_duration(last.time_s - last.data['started_s'])}"
    later = (e for e in events if e.apparatus == last.apparatus and e.time_s >= last.time_s and e is not last)
    # The result follows the end of its recipe, though another may have started meanwhile.
    following = next((e for e in later if e.kind == "result" or e.data["state"] == "finished"), None)
    if last.data["state"] == "finished" and following and following.kind == "result":
        figures = following.data["results"].items()
        shown = ", ".join(f"{key} = {x['value']:.3g} {x['unit']}".rstrip() for key, x in figures)
        return f"{outcome}\nPublished at the time: {shown or 'no result'}"
    return outcome


def _recipe_section(period: Period, source: Source, end: Event) -> list[Part]:
    data, start_s = end.data, end.data["started_s"]
    settings = ", ".join(
        _parameter(name, value, data["units"][name]) for name, value in data["parameters"].items()
    )
    run = dataclasses.replace(period, start_ms=round(start_s * 1000), end_ms=round(end.time_s * 1000))
    events = [(e.time_s, e.message) for e in run.events(*_RECIPE_EVENTS) if e.apparatus == end.apparatus]
    return [
        Heading(f"{end.apparatus}: {data['recipe']}"),
        f"From {period.clock(start_s)} to {period.clock(end.time_s)} UTC."
        + (f"\nParameters: {settings}." if settings else ""),
        *(table(run, ("Event",), events) if events else ()),
        *(_results(source, end) if data["analysis"] else ()),
    ]


def _parameter(name: str, value: object, unit: str) -> str:
    if isinstance(value, bool):
        return f"{name} {'on' if value else 'off'}"
    if not isinstance(value, int | float):
        return f"{name} {value}"
    return f"{name} {show_duration(value) if unit == 's' else f'{value:g} {unit}'.rstrip()}"


def _results(source: Source, end: Event) -> list[Part]:
    """Run the recipe's analysis again, since the result that was published has no plots."""
    analysis = end.data["analysis"]
    if not (analyse := ANALYSES.get(analysis)):
        return [f"The report cannot show the analysis '{analysis}'. Run labctl analyze {analysis}."]
    try:
        return analyse(source, end.apparatus, end.data["started_s"], end.time_s).as_parts()
    except InputError as error:
        return [f"Warning: there is no result. {error}"]
