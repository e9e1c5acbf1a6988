"""The state at the end of a recording of format 1, which saved its state only every ten minutes.

The scans since are followed on the recorded measurements, and the outcome is then held against the record.
Where the two differ, the record is right.
"""

from typing import Any

from labctl.base.signals import Quality
from labctl.control import gaps
from labctl.control.interlocks import hold_of
from labctl.control.output import total_signal
from labctl.control.program import RIG, emergency_signal, running_signal
from labctl.control.recipes.state import RecipesState
from labctl.control.scan import Scan
from labctl.engine.rerun import scan_before
from labctl.recording.reader import Recording
from labctl.rig.load import Rig

_ACT_ONCE = ("recipes", "wasting")
_ROUNDING_ML = 0.001
_LONGEST_RECIPE_MS = 30 * 86_400_000


def last_scan(recording: Recording, end_ms: int, rig: Rig) -> Scan | None:
    """The scan just after `end_ms`, with the `rig` of that time. None if no state was saved."""
    scan = scan_before(recording, end_ms + 1, lambda _: rig.program, measure=False)
    if scan is None:
        return None
    recorded = {
        name: reading
        for name, signal in rig.signals.items()
        if name in recording.signals and (signal.held or name in rig.program.setpoints)
        for reading in recording.last_sample(name, end_ms).readings(recording.signal(name))
        if not isinstance(reading, Quality)
    }
    _end_what_went_otherwise(scan, recorded)
    _take_safeguards(scan, recorded)
    _take_stops_within_recipes(scan, recording, end_ms)
    for state in scan.states.values():
        progress = state.run.progress if isinstance(state, RecipesState) and state.run else None
        if progress and (progress.stage, progress.stage_began_s) == ("pumping", scan.io.now):
            progress.stage = "pumped"  # the event of its dose was still to come
    return scan


def _end_what_went_otherwise(scan: Scan, recorded: dict[str, Any]) -> None:
    """A recipe or a wasting that is not where the record has it might do again what it has done."""
    values = scan.io.values
    for name, wired in scan.program.blocks.items():
        shown = [*wired.gives, *map(total_signal, wired.outputs)] if wired.type in _ACT_ONCE else []
        if any(each in recorded and recorded[each] != values[each] for each in shown):
            scan.states[name] = wired.block.afresh(scan.states[name])
            reason = f"the upgrade could not tell how far {name} had come, so it has been broken off"
            outputs, blocks = scan.whole(name.partition(".")[0]).values()
            gaps.raise_doubt(scan, gaps.doubt(scan, name, reason, outputs, blocks, ("start",)))


def _take_stops_within_recipes(scan: Scan, recording: Recording, end_ms: int) -> None:
    """The state does not tell that an operator stopped a block which a recipe had stopped already."""
    for name in {hold.subject for hold in scan.holds.all("recipe")} & set(scan.controls(RIG)):
        apparatus, _, block = name.partition(".")
        running = recording.series(running_signal(name), end_ms - _LONGEST_RECIPE_MS, end_ms)
        # Each restart has recorded anew that it stands.
        standing_ms = running.time_ms[running.time_ms > running.time_ms[running.values == 1].max(initial=-1)]
        is_stopped = False
        for each in recording.applied_commands(int(standing_ms.min(initial=end_ms)), end_ms):
            where, _, action = each.command.target.partition(".")
            if where in (apparatus, RIG) and (action == "estop" or each.command.value in (None, block, name)):
                if action in ("stop", "estop"):
                    is_stopped = True
                elif action == "start" and (each.command.value or scan.program.blocks[name].autostart):
                    is_stopped = False
        if is_stopped:
            scan.holds.place(scan.holds.operator_stop(name))


def _take_safeguards(scan: Scan, recorded: dict[str, Any]) -> None:
    program, holds, totals_ml = scan.program, scan.holds, scan.doses.state.totals_ml
    scan.io.values.update({name: recorded[name] for name in program.setpoints if name in recorded})
    for apparatus in program.apparatus:
        if recorded.get(emergency_signal(apparatus)):
            holds.place(scan.emergency_stop(apparatus))
    for name in scan.controls(RIG):
        if recorded.get(running_signal(name)) is False and name not in holds.on_block:
            holds.place(holds.operator_stop(name))
    for name, interlock in program.interlocks.items():
        if recorded.get(name) and not scan.interlocks.states[name].tripped:
            scan.interlocks.states[name].tripped = True
            holds.place(hold_of(name, interlock, interlock.message or "it has tripped", is_tripped=True))
    for name in program.outputs.keys() - scan.outputs.safe.keys():
        if abs((total_ml := recorded.get(total_signal(name), 0.0)) - totals_ml.get(name, 0.0)) > _ROUNDING_ML:
            totals_ml[name] = total_ml
