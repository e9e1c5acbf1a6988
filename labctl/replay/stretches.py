"""Cutting a recording into the stretches whose scans followed one another without a break."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Literal

from labctl.recording.format import SCANS, Session
from labctl.recording.reader import Recording


@dataclass(frozen=True)
class Stretch:
    session: Session
    start_ms: int
    end_ms: int
    """Both ends are included, and need not be times of scans."""
    entry: Literal["fresh", "restart", "saved"]
    """What its first scan goes on from: nothing, the session before, or a saved state."""

    def from_on(self, start_ms: int) -> "Stretch":
        if start_ms <= self.start_ms:
            return self
        return replace(self, start_ms=start_ms, entry="fresh" if self.session.mode == "imported" else "saved")


def whole_sessions(recording: Recording) -> Iterator[Stretch]:
    """Each session that got as far as a scan, less what lies in a part of the series that is not there."""
    sessions, is_first = recording.sessions, True
    holes = [(part.start_ms, part.next_ms) for part in recording.missing()]
    holes += [(0, recording.start_ms)] if recording.start_ms else []
    ends = [*(session.previous_end_ms for session in sessions[1:]), recording.end_ms]
    for session, end_ms in zip(sessions, ends, strict=False):
        if end_ms is None or end_ms < session.start_ms:
            continue
        rest = Stretch(session, session.start_ms, end_ms, "fresh" if is_first else "restart")
        for start_ms, next_ms in holes:
            if start_ms <= end_ms and rest.start_ms <= next_ms:
                if rest.start_ms < start_ms:
                    yield replace(rest, end_ms=start_ms - 1)
                rest = rest.from_on(_first_state_ms(recording, next_ms, end_ms) + 1)
        if (
            rest.entry == "fresh"
            and session.mode != "imported"
            and _first_state_ms(recording, 0, end_ms) != 0
        ):
            rest = _from_first_whole_state(recording, rest)
        if rest.start_ms <= end_ms:
            yield rest
        is_first = False


def unbroken(recording: Recording) -> Iterator[Stretch]:
    """The sessions, less each loss of scans up to the state that was saved after it."""
    for rest in whole_sessions(recording):
        for loss in list(recording.events(rest.start_ms + 1, rest.end_ms, ["loss"])):
            if (loss_ms := round(loss.time_s * 1000)) < rest.start_ms:
                continue
            if (end_ms := _last_sure_ms(recording, rest.start_ms, loss_ms)) is not None:
                yield replace(rest, end_ms=end_ms)
            rest = rest.from_on(_first_state_ms(recording, loss_ms, rest.end_ms) + 1)
        if rest.start_ms <= rest.end_ms:
            yield rest


def _from_first_whole_state(recording: Recording, stretch: Stretch) -> Stretch:
    """In a file that begins mid-run, start at the first saved state, or the first after a `loss` event."""
    losses = recording.events(stretch.start_ms, stretch.end_ms, ["loss"])
    loss = None if stretch.session.mode == "replay" else next(losses, None)
    since_ms = round(loss.time_s * 1000) if loss else stretch.start_ms
    return stretch.from_on(_first_state_ms(recording, since_ms, stretch.end_ms) + 1)


def _first_state_ms(recording: Recording, start_ms: int, end_ms: int) -> int:
    sql = "SELECT time_ms FROM states WHERE time_ms BETWEEN ? AND ? ORDER BY 1 LIMIT 1"
    found = recording.query_series(sql, start_ms, end_ms, start_ms=start_ms, end_ms=end_ms)
    return int(next(found, [end_ms])[0])


def _last_sure_ms(recording: Recording, start_ms: int, loss_ms: int) -> int | None:
    """The last scan before the hole. One more can slip in after the hole, before the loss is announced."""
    times = [loss_ms]
    while len(times) < 3 and len(last := recording.last_sample(SCANS.name, times[-1] - 1)):
        times.append(int(last.time_ms[0]))
    if len(times) == 3 and times[0] - times[1] < times[1] - times[2]:
        del times[1]
    return times[1] if len(times) > 1 and times[1] >= start_ms else None
