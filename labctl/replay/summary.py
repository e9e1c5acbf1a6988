"""The text summary of a replay: exact, simulated, or of an imported log."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from labctl.base.signals import Role, Signal
from labctl.base.units import show_duration
from labctl.control.program import RIG
from labctl.recording.export.period import show_time
from labctl.replay.compare import Comparison
from labctl.replay.player import Player
from labctl.replay.tally import Side, Tally

_PH_SCALE = 2.0
"""The zero of pH is arbitrary, so a tolerance is a share of this and not of the reading."""
_STANDARD_ERRORS = 3


@dataclass(frozen=True)
class Summary:
    agrees: bool
    text: str
    notes: Sequence[str]


def summarise_exact(player: Player, comparison: Comparison, period_ms: Sequence[int]) -> Summary:
    recording, lines = player.recording, [_heading(player, comparison, period_ms)]
    if (first := comparison.first) is None:
        count = sum(tally.recorded.count for tally in comparison.events.values())
        lines.append(f"Identical: no difference in {len(comparison.tallies)} signals and {count:,} events.")
        return Summary(True, "\n".join(lines), player.notes)
    lines += [
        f"First difference: {first.subject} at {show_time(recording, first.time_ms)} "
        f"(elapsed {first.time_ms / 1000:.12g} s)",
        f"  recorded: {first.recorded}",
        f"  replayed: {first.replayed}",
    ]
    signals, events = _differing(comparison.tallies), _differing(comparison.events)
    signal_rows = [
        (label, f"{tally.differing:,}", show_time(recording, time_ms), _figure(before), _figure(after))
        for time_ms, name, tally in signals
        for label, before, after in _means(comparison.signals[name], tally)
    ]
    event_rows = [
        (name, f"{tally.differing:,}", show_time(recording, time_ms), *_counts(tally))
        for time_ms, name, tally in events
    ]
    lines += _table(("Signal", "Differences", "First", "Recorded mean", "Replayed mean"), signal_rows)
    lines += _table(("Event", "Differences", "First", "Recorded", "Replayed"), event_rows)
    lines += ["", f"{len(comparison.tallies) - len(signals)} other signals are identical."]
    return Summary(False, "\n".join(lines), player.notes)


def summarise_simulated(
    player: Player, comparison: Comparison, period_ms: Sequence[int], tolerance: float
) -> Summary:
    """Compare a closed loop with the record by their means, since noise soon puts them out of step."""
    rows, beyond = [], []
    for name, tally in comparison.tallies.items():
        signal, sides = comparison.signals[name], (tally.recorded, tally.replayed)
        if is_beyond := _is_beyond(signal, tally, tolerance):
            beyond.append(name)
        if is_beyond or len({x for side in sides if side.count for x in (side.lowest, side.highest)}) > 1:
            ends = [_figure(side.last) if signal.type == "number" else "" for side in sides]
            mark = "*" if is_beyond else ""
            rows += [
                (label, _figure(before), _figure(after), _change(before, after), *ends, mark)
                for label, before, after in _means(signal, tally)
            ]
    event_rows, has_alarms = [], player.recording.sessions[0].mode != "imported"
    for name, tally in sorted(comparison.events.items()):
        is_one_sided = not (tally.recorded.count and tally.replayed.count)
        if is_beyond := has_alarms and is_one_sided and _is_plant_alarm(name):
            beyond.append(name)
        event_rows.append((name, *_counts(tally), "*" if is_beyond else ""))
    heads = ("Signal", "Recorded mean", "Simulated mean", "Change", "Recorded last", "Simulated last", "")
    lines = [_heading(player, comparison, period_ms), *_table(heads, rows)]
    lines += [*_table(("Event", "Recorded", "Simulated", ""), event_rows), ""]
    if beyond:
        lines.append(f"* Beyond the tolerance of {100 * tolerance:g} %: {', '.join(beyond)}.")
    else:
        lines.append(
            f"The simulated run agrees with the record, within the tolerance of {100 * tolerance:g} %."
        )
    return Summary(not beyond, "\n".join(lines), player.notes)


def summarise_imported(player: Player, comparison: Comparison, period_ms: Sequence[int]) -> Summary:
    """List what the rig made of a log, which holds no decisions of labctl to differ from."""
    rows = []
    for name, tally in comparison.tallies.items():
        signal, side = comparison.signals[name], tally.replayed
        extremes = [_figure(x) if signal.type == "number" else "" for x in (side.lowest, side.highest)]
        source = "log" if name in player.recording.signals else "rig"
        if side.count:
            rows += [
                (label, source, f"{side.count:,}", _figure(mean), *extremes)
                for label, _, mean in _means(signal, tally)
            ]
    events = [(name, _counts(t)[1]) for name, t in sorted(comparison.events.items()) if t.replayed.count]
    lines = [_heading(player, comparison, period_ms)]
    lines += _table(("Signal", "From", "Samples", "Mean", "Lowest", "Highest"), rows)
    lines += _table(("Event", "Count"), events)
    return Summary(True, "\n".join(lines), player.notes)


def _heading(player: Player, comparison: Comparison, period_ms: Sequence[int]) -> str:
    start, end = (show_time(player.recording, time_ms) for time_ms in period_ms)
    length = show_duration((period_ms[1] - period_ms[0]) / 1000)
    return f"Replayed {comparison.scans:,} scans of {player.rig.name}, from {start} to {end} ({length})."


def _differing(tallies: dict[str, Tally]) -> list[tuple[int, str, Tally]]:
    found = [(tally.first.time_ms, name, tally) for name, tally in tallies.items() if tally.first]
    return sorted(found, key=lambda each: each[0])


def _is_plant_alarm(subject: str) -> bool:
    """Whether this is a raised alarm, other than on the daemon, devices or calibration (not simulated)."""
    is_raised = subject.startswith("alarm ") and subject.endswith(" raised")
    return is_raised and not subject.startswith(f"alarm {RIG}.") and "_calibration_due" not in subject


def _is_beyond(signal: Signal, tally: Tally, tolerance: float) -> bool:
    recorded, replayed = tally.recorded, tally.replayed
    if not (recorded.count and replayed.count):
        return bool(recorded.count or replayed.count) and signal.role != Role.OUTPUT
    if signal.type != "number":
        return any(abs(before - after) > 100 * tolerance for _, before, after in _means(signal, tally))
    scale = _PH_SCALE if signal.unit == "pH" else _largest(recorded)
    noise = _STANDARD_ERRORS * math.hypot(recorded.stderr, replayed.stderr) + 10.0**-signal.decimals
    return abs(recorded.mean - replayed.mean) > tolerance * scale + noise


def _largest(side: Side) -> float:
    return max(abs(side.lowest), abs(side.highest))


def _means(signal: Signal, tally: Tally) -> Iterator[tuple[str, float, float]]:
    """A label, and the figure of the record and of the replay. A state has one for each choice."""
    recorded, replayed = tally.recorded, tally.replayed
    if signal.type == "number":
        yield f"{signal.name} [{signal.unit}]" if signal.unit else signal.name, recorded.mean, replayed.mean
    elif signal.type == "switch":
        yield f"{signal.name} [% on]", 100 * recorded.mean, 100 * replayed.mean
    for choice in signal.choices:
        if recorded.choices.get(choice) or replayed.choices.get(choice):
            yield f"{signal.name} [% {choice}]", 100 * recorded.share(choice), 100 * replayed.share(choice)


def _counts(tally: Tally) -> tuple[str, str]:
    return f"{tally.recorded.count:,}", f"{tally.replayed.count:,}"


def _figure(number: float) -> str:
    if not math.isfinite(number):
        return "-"
    return f"{number:.0f}" if abs(number) >= 1000 else f"{number:.4g}"


def _change(before: float, after: float) -> str:
    return (
        f"{100 * (after - before) / abs(before):+.1f} %" if before and math.isfinite(after - before) else "-"
    )


def _table(heads: Sequence[str], rows: Sequence[Sequence[str]]) -> list[str]:
    if not rows:
        return []
    widths = [max(map(len, column)) for column in zip(heads, *rows, strict=True)]
    lines = (
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in (heads, *rows)
    )
    return ["", *map(str.rstrip, lines)]
