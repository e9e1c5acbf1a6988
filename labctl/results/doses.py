"""Wording the doses that were not given as asked, for analyses and reports."""

from collections.abc import Sequence

from labctl.base.signals import Event
from labctl.base.units import show_duration

_MOST_NAMED = 3


def show_ml(volume_ml: float | None) -> str:
    return "not known" if volume_ml is None else f"{volume_ml:.4g} mL"


def dose_warning(events: Sequence[Event]) -> str | None:
    """One warning for all such doses among `events`, without its last full stop."""
    # A recipe's dose has both kinds of event, unless the period ends between the two.
    told_s = {e.data["outcome"]: e.time_s for e in events if e.kind == "dose_outcome"}
    odd = [
        e
        for e in events
        if e.kind == "dose_outcome"
        or (e.kind == "dose" and "outcome" in e.data and e.time_s > told_s.get(e.data["outcome"], -1))
    ]
    if not odd:
        return None
    named = [_describe(event) for event in odd[:_MOST_NAMED]]
    named += [f"and {len(odd) - _MOST_NAMED} more"] if odd[_MOST_NAMED:] else []
    count = "A dose was" if len(odd) == 1 else f"{len(odd)} doses were"
    text = f"{count} not given as asked: {'; '.join(named)}"
    if any(event.data.get("outcome") == "unknown" for event in events if event.kind == "dose"):
        return f"{text}. Where the amount is unknown, figures take what was asked, and may be wrong"
    return f"{text}. Figures take what is known to have been given"


def _describe(event: Event) -> str:
    data, asked_s = event.data, event.data.get("asked_s", event.time_s)
    text = f"{data.get('signal') or data['substance']} at {show_duration(asked_s)}, {data['outcome']}"
    return f"{text} ({data['given_ml']:.4g} of {show_ml(data['asked_ml'])})" if data.get("given_ml") else text
