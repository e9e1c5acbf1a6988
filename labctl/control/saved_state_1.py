"""Migrating a saved state of version 1, from release 0.1.0, in which stops had no owners."""

import dataclasses
from typing import Any

from labctl.control.holds import Hold
from labctl.control.interlocks import hold_of
from labctl.control.program import Program
from labctl.control.scan import Scan

Json = dict[str, Any]


def migrated(old: Json, program: Program) -> Json:
    """The record as version 2. It names no wiring, so that comes from the `program` that wrote it."""
    outputs, values, now_s = old["outputs"], old["values"], old["time_ms"] / 1000
    recipes = [state for kind, state in old["blocks"].values() if kind == "recipes"]
    by_recipe = {name for state in recipes for name in state["changes"]["overrides"]}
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
        "holds": [dataclasses.asdict(hold) for hold in _holds(old, recipes, Scan(program))],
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


def _holds(old: Json, recipes: list[Json], scan: Scan) -> list[Hold]:
    program, holds = scan.program, scan.holds
    by_recipe = {
        name: holds.recipe_stop(name, state["run"]["name"] if state["run"] else "a recipe", changes["guard"])
        for state in recipes
        for changes in [state["changes"]]
        for name, ran in changes["blocks"].items()
        if ran
    }
    running = {
        name.partition(".")[0]
        for name, (kind, state) in old["blocks"].items()
        if kind == "recipes" and state["run"]
    }
    found = [*map(scan.emergency_stop, old["emergency_stops"]), *by_recipe.values()]
    for name in set(old["stopped"]) - by_recipe.keys():
        if name in program.blocks and not program.blocks[name].autostart:
            found.append(holds.not_started(name))
        elif name.partition(".")[0] in running:  # whose overrides went through any stop
            found.append(dataclasses.replace(holds.operator_stop(name), admits=("operator", "recipe")))
        else:
            found.append(holds.operator_stop(name))
    for name, interlock in program.interlocks.items():
        if old["outputs"]["interlocks"].get(name, {}).get("tripped"):
            found.append(hold_of(name, interlock, interlock.message or "it has tripped", is_tripped=True))
    return found
