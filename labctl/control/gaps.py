"""What a time without scans does to a rig: the resume policy, and the holds that stand for doubt."""

import math
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any, Literal

from labctl.base.signals import Role
from labctl.base.units import show_duration
from labctl.control.holds import Hold
from labctl.control.program import RIG
from labctl.control.scan_state import ScanState

_TOLD = {
    "stop": "labctl was stopped, and was down for {}",
    "kill": "labctl was killed or lost its power, and was down for {}",
    "sleep": "labctl was down for {}, since the PC slept or stalled",
}


@dataclass(frozen=True)
class Gap:
    after: Literal["stop", "kill", "sleep"]
    seconds: float
    is_known: bool = True
    """False if the clock went back, and so cannot tell how long it was."""

    def keeps_progress(self, scan: ScanState) -> bool:
        return (self.seconds if self.is_known else math.inf) <= scan.program.resume_within_s


def bridge(scan: ScanState, gap: Gap, **data: Any) -> None:
    """Go on after a gap, as the resume policy allows. Holds, caps, alarms and lab results always stay."""
    io, program = scan.io, scan.program
    for name in program.outputs:
        scan.doses.give_up(name, "labctl was interrupted")
    for name, override in list(io.overrides.items()):
        if override.until_s is None:
            override.until_s = io.now - gap.seconds + override.for_s
        if not (gap.is_known and gap.keeps_progress(scan)):
            del io.overrides[name]
    for name, wired in program.blocks.items():
        if not gap.keeps_progress(scan):
            scan.states[name] = wired.block.afresh(scan.states[name])
        wired.block.interrupted(scan.states[name])
    if not (resumed := gap.keeps_progress(scan)):
        scan.doses.state.totals_ml.clear()
        for name, value in program.setpoints.items():
            if value is not None:
                io.put(name, value)
    told = _TOLD[gap.after].format(show_duration(gap.seconds) if gap.is_known else "an unknown time")
    outcome = "going on from where it was" if resumed else "starting afresh, as the resume policy asks"
    data |= {"gap_s": gap.seconds, "resumed": resumed, "after": gap.after, "known": gap.is_known}
    io.event(RIG, "gap", f"{told}; {outcome}", **data)


def after_sleep(scan: ScanState) -> None:
    """Make the step that begins the first after a gap, which is `io.dt` long."""
    io = scan.io
    last_s = round(io.now - io.dt, 3)
    bridge(scan, Gap("sleep", io.dt))
    io.dt = 0.0
    # What the last scan switched may have reached its device only now.
    switched_s = scan.outputs.state.switched_s
    switched_s |= {name: io.now for name, at_s in switched_s.items() if at_s >= last_s}
    # Even those that this scan has brought may be from before.
    for name, signal in scan.program.signals.items():
        if signal.role == Role.INPUT and name in scan.program.wiring:
            io.withdraw(name)
    scan.show_modes()


def whole_doubt(scan: ScanState, apparatus: str, reason: str) -> Hold:
    release = "by `start`, once you have looked at the plant"
    return Hold("restart", apparatus, reason, release, actions=("start",), **scan.whole(apparatus))


def doubt_everything(scan: ScanState, reason: str) -> None:
    for apparatus in scan.program.apparatus:
        scan.holds.place(hold := whole_doubt(scan, apparatus, reason))
        scan.back_to_auto(hold.outputs, reason)
    message = f"{reason}. Every output stays safe: look at the plant, and then give `rig.start`"
    scan.io.event(RIG, "doubt", message)


def doubt(
    scan: ScanState,
    topic: str,
    reason: str,
    outputs: Collection[str] = (),
    blocks: Collection[str] = (),
    actions: tuple[str, ...] = ("reset", "start"),
) -> Hold:
    """The hold for one thing that a restart could not keep. With no outputs, it only raises the alarm."""
    places = {name.partition(".")[0] for name in (*outputs, *blocks) or [topic]} & set(scan.program.apparatus)
    where = min(places) if len(places) == 1 else RIG
    release = f"by `{where}.{actions[0]}`"
    held = tuple(sorted(outputs)), tuple(sorted(blocks))
    return Hold("restart", f"{where}.{topic}", reason, release, *held, actions=actions)


def raise_doubt(scan: ScanState, hold: Hold) -> None:
    scan.holds.place(hold)
    held = f" Held safe: {', '.join(hold.outputs or hold.blocks)}." if hold.outputs or hold.blocks else ""
    message = f"{hold.reason}.{held} The alarm is ended {hold.release}."
    scan.io.event(hold.subject, "doubt", message, outputs=list(hold.outputs))


def orphan(scan: ScanState, hold: Hold, outputs: Collection[str], blocks: Collection[str]) -> Hold:
    """The hold that takes over from one whose owner can no longer release it."""
    # A routine command must not pass for the word that a module or a dosing line is back in its place.
    by_name = {"recipe": ("reset guard",), "calibration": ("reset calibration",)}
    actions = by_name.get(hold.owner, ("reset", "start"))
    reason = f"a hold has lost its owner ({hold})"
    return doubt(scan, f"{hold.owner} {hold.subject}", reason, outputs, blocks, actions)


def orphan_unclaimed(scan: ScanState) -> None:
    """Take over the holds, and end the overrides, of a recipe that its block no longer remembers."""
    blocks = scan.program.blocks
    claimed = {each for name, wired in blocks.items() for each in wired.block.holding(scan.states[name])}
    for hold in scan.holds.all("recipe"):
        if hold.subject not in claimed:
            raise_doubt(scan, orphan(scan, hold, hold.outputs, hold.blocks))
            scan.holds.release(hold.owner, hold.subject)
    lost = [name for name, each in scan.io.overrides.items() if each.by == "recipe" and name not in claimed]
    scan.back_to_auto(lost, "its recipe is lost")
