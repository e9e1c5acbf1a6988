"""Holds: the one way in which an output is kept at its safe value. Only its owner releases a hold."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Literal, get_args

from labctl.base.units import show_duration

Owner = Literal[
    "emergency stop", "restart", "interlock", "failure", "calibration", "recipe", "operator", "rig file"
]
"""In the order in which the holds on one output are named."""
Driver = Literal["block", "recipe", "operator"]
"""Who asks for an output."""

_ORDER = {owner: index for index, owner in enumerate(get_args(Owner))}


@dataclass(frozen=True)
class Hold:
    owner: Owner
    subject: str
    """The apparatus, interlock, block or signal that it is about. An owner has one hold on each."""
    reason: str
    release: str
    """What would release it, for people."""
    outputs: tuple[str, ...] = ()
    blocks: tuple[str, ...] = ()
    """These rest meanwhile."""
    admits: tuple[Driver, ...] = ()
    """Who may still drive the outputs by hand."""
    actions: tuple[str, ...] = ()
    """The operator's actions that release it."""
    for_s: float | None = None
    until_s: float | None = None
    """Set by the first scan that sees a hold with `for_s`."""

    @property
    def apparatus(self) -> str:
        return self.subject.partition(".")[0]

    def left_s(self, now_s: float) -> float | None:
        return self.for_s if self.until_s is None else self.until_s - now_s

    def __str__(self) -> str:
        if self.owner == "emergency stop":
            return self.owner
        who = f"interlock {self.subject}" if self.owner == "interlock" else f"the {self.owner}"
        return f"{who}: {self.reason}"

    def explain(self) -> str:
        return f"{self} (released {self.release})"


class Holds:
    def __init__(self, drives: Mapping[str, tuple[str, ...]], changed: Callable[[], None]) -> None:
        """`drives` has the outputs of each block."""
        self.drives, self._changed = drives, changed
        self.on_output: dict[str, list[Hold]] = {}
        self.on_block: dict[str, list[Hold]] = {}
        self._all: dict[tuple[Owner, str], Hold] = {}
        self._timed: list[Hold] = []

    def all(self, owner: Owner | None = None) -> list[Hold]:
        return [hold for hold in self._all.values() if owner in (None, hold.owner)]

    def get(self, owner: Owner, subject: str) -> Hold | None:
        return self._all.get((owner, subject))

    def against(self, output: str, driver: Driver) -> Hold | None:
        """A hold that keeps `driver` from `output`."""
        return next((hold for hold in self.on_output.get(output, ()) if driver not in hold.admits), None)

    def place(self, hold: Hold) -> None:
        if self.get(hold.owner, hold.subject) != hold:
            self.load([*self._all.values(), hold])
            self._changed()

    def release(self, owner: Owner, subject: str) -> None:
        if self._all.pop((owner, subject), None):
            self.load(self._all.values())
            self._changed()

    def load(self, holds: Iterable[Hold]) -> None:
        latest = {(hold.owner, hold.subject): hold for hold in holds}.values()
        in_order = sorted(latest, key=lambda hold: (_ORDER[hold.owner], not hold.actions, hold.subject))
        self._all = {(hold.owner, hold.subject): hold for hold in in_order}
        self._timed = [hold for hold in self._all.values() if hold.for_s]
        # In place, since the scan and the blocks keep a reference.
        self.on_output.clear()
        self.on_block.clear()
        for hold in self._all.values():
            for output in hold.outputs:
                self.on_output.setdefault(output, []).append(hold)
            for block in hold.blocks:
                self.on_block.setdefault(block, []).append(hold)

    def expire(self, now_s: float) -> list[Hold]:
        """Release the holds whose time is up, and return them."""
        expired = []
        for hold in self._timed:
            if hold.until_s is None:
                self.place(dataclasses.replace(hold, until_s=round(now_s + (hold.for_s or 0), 3)))
            elif now_s >= hold.until_s:
                self.release(hold.owner, hold.subject)
                expired.append(hold)
        return expired

    def of_block(self, owner: Owner, block: str, reason: str, release: str, **more: Any) -> Hold:
        return Hold(owner, block, reason, release, self.drives.get(block, ()), (block,), **more)

    def operator_stop(self, block: str, for_s: float | None = None) -> Hold:
        release = f"by `start`, or after {show_duration(for_s)}" if for_s else "by `start`"
        return self.of_block(
            "operator",
            block,
            f"{block} is stopped",
            release,
            admits=("operator",),
            actions=("start",),
            for_s=for_s,
        )

    def not_started(self, block: str) -> Hold:
        """The hold on a block with `autostart = false`, which a recipe may lift while it runs."""
        return self.of_block(
            "rig file",
            block,
            f"{block} does not start by itself",
            f"by `start {block.partition('.')[2]}`",
            admits=("operator", "recipe"),
            actions=("start",),
        )

    def recipe_stop(self, block: str, recipe: str, guard: str | None) -> Hold:
        if guard is None:
            reason = f"{recipe} has stopped {block}"
            return self.of_block("recipe", block, reason, "when it ends", admits=("operator", "recipe"))
        release = "by its `restore` step, or by `confirm` once it has ended"
        return self.of_block("recipe", block, f"{recipe}: {guard.rstrip('.')}", release, admits=("recipe",))
