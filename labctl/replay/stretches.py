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
    """Each session that got as far as a scan."""
    sessions, is_first = recording.sessions, True
    ends = [*(session.previous_end_ms for session in sessions[1:]), recording.end_ms]
    for session, end_ms in zip(sessions, ends, strict=False):
        if end_ms is None or end_ms < session.start_ms:
            continue
        stretch = Stretch(session, session.start_ms, end_ms, "fresh" if is_first else "restart")
        if is_first and session.mode != "imported" and _first_state_ms(recording, 0, end_ms) != 0:
            stretch = _from_first_whole_state(recording, stretch)
        if stretch.start_ms <= end_ms:
            yield stretch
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
    sql = "SELECT coalesce(min(time_ms), ?2) FROM states WHERE time_ms BETWEEN ?1 AND ?2"
    return int(next(recording.query(sql, start_ms, end_ms))[0])


def _last_sure_ms(recording: Recording, start_ms: int, loss_ms: int) -> int | None:
    """The last scan before the hole. One more can slip in after the hole, before the loss is announced."""
    times = [loss_ms]
    while len(times) < 3 and len(last := recording.last_sample(SCANS.name, times[-1] - 1)):
        times.append(int(last.time_ms[0]))
    if len(times) == 3 and times[0] - times[1] < times[1] - times[2]:
        del times[1]
    return times[1] if len(times) > 1 and times[1] >= start_ms else None
