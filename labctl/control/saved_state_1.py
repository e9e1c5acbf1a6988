"""Migrating a saved state of version 1, from release 0.1.0, in which stops had no owners."""

import dataclasses
import re
from typing import Any

from labctl.control.holds import Hold
from labctl.control.interlocks import hold_of
from labctl.control.program import Program
from labctl.control.recipes.runner import Recipes
from labctl.control.scan import Scan

Json = dict[str, Any]


def migrated(old: Json, program: Program) -> Json:
    """The record as version 2. It names no wiring, so that comes from the `program` that wrote it."""
    outputs, values, now_s = old["outputs"], old["values"], old["time_ms"] / 1000
    recipes = [state for kind, state in old["blocks"].values() if kind == "recipes"]
    by_recipe = {name for state in recipes for name in state["changes"]["overrides"]}
    holds = _holds(old, Scan(program))
    overrides = {
        name: {
            "value": value,
            "unit": program.signals[name].unit,
            "by": "recipe" if name in by_recipe else "operator",
            "for_s": until_s - now_s,
            "until_s": until_s,
        }
        for name, (value, until_s) in outputs["manual"].items()
        if name in program.signals
    }
    latest = {
        name: {"volume_ml": 0, "outcome": "given", "ends_s": end_s}
        for name, end_s in outputs["pulse_ends_s"].items()
    }
    safeguards = {
        "holds": [dataclasses.asdict(hold) for hold in holds],
        "interlocks": outputs["interlocks"],
        "doses": {"totals_ml": outputs["totals_ml"], "latest": latest},
        "overrides": overrides,
        "setpoints": {
            name: {"value": values[name], "unit": unit, "in_file": in_file}
            for name, (in_file, unit) in old["setpoints"].items()
        },
        "wiring": dict(program.wiring),
    }
    blocks = {
        name: {"type": kind, "state_version": 1, "method_version": 1, "signals": [], "state": state}
        for name, (kind, state) in old["blocks"].items()
    }
    return old | {
        "version": 2,
        "has_shut_down": False,
        "safeguards": safeguards,
        "blocks": blocks,
        "outputs": {"written": outputs["written"], "silent": outputs["offline"]},
    }


def _holds(old: Json, scan: Scan) -> list[Hold]:
    program, holds, stopped = scan.program, scan.holds, set(old["stopped"])
    found = list(map(scan.emergency_stop, old["emergency_stops"]))
    for owner, (kind, state) in old["blocks"].items():
        if kind != "recipes":
            continue
        apparatus, run, changes = owner.partition(".")[0], state["run"], state["changes"]
        stopped -= {name for name, ran in changes["blocks"].items() if ran}
        recipe = run["name"] if run else state["prompt"]["text"].split()[0] if state["prompt"] else "a recipe"
        block = program.blocks[owner].block if owner in program.blocks else None
        text = run["text"] if run else block.text_of(recipe) if isinstance(block, Recipes) else None
        # A recipe did not note the blocks that it found stopped, and its guard is about them too.
        for name in program.within(apparatus, stopped - {owner}) if changes["guard"] else ():
            if text is None or re.search(f"[\"']{name.partition('.')[2]}[\"']", text):
                changes["blocks"][name] = True
        found += [
            holds.recipe_stop(n, recipe, changes["guard"]) for n, ran in changes["blocks"].items() if ran
        ]
    for name in stopped:
        if name in program.blocks and not program.blocks[name].autostart:
            found.append(holds.not_started(name))
        else:
            found.append(holds.operator_stop(name))
    for name, interlock in program.interlocks.items():
        if old["outputs"]["interlocks"].get(name, {}).get("tripped"):
            found.append(hold_of(name, interlock, interlock.message or "it has tripped", is_tripped=True))
    return found
