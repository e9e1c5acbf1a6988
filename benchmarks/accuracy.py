"""How true labctl's respirometry is, on logs whose physics is drawn at random by tests/support/truth.

Each log goes through the command line, and the probe's lag is never given. A condition fixes what it names
and draws the rest. Unless it says otherwise, the log has a column for the air and the surface is stated.

Given       the share of falls, or of logs, that gave the figure
Held        the share of 95 % intervals that hold the truth; at least 90 %
Half-width  the median over the intervals
Width       their width over that which would hold just 95 % of the errors; at most 2

A figure in bold misses its target, and the exit status is then 1. Withholding is no way to pass: a figure
with a target for its RMS error must be given for 80 %, and any other at least once. Of 20 sound intervals,
fewer than 18 hold the truth one time in 13, so try a narrow miss again with a higher --count.
"""

import argparse
import contextlib
import io
import math
import os
import sys
import tempfile
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field
from importlib.metadata import entry_points
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

from support.truth import acetate, decay, judge, sawtooth, score, wastewater
from support.truth.judging import CommandError

LEAST_HELD, MOST_WIDTH, LEAST_GIVEN, MOST_MISTAKEN = 0.9, 2, 0.8, 0.1
TESTS = {"our": sawtooth, "rbcod": wastewater, "yield": acetate, "decay": decay}
COUNTS = {"our": 20, "rbcod": 20, "yield": 20, "decay": 10}
TITLES = {
    "our": "OUR",
    "probe_lag": "The probe's lag",
    "rbcod": "Readily biodegradable COD",
    "x_s": "Slowly biodegradable COD",
    "y_h": "Y_H, without storage",
    "y_sto": "The storage yield",
    "y_net": "The net yield, with storage",
    "b_h": "b_H",
    "x_h": "Active heterotrophs",
}
FAULTS = {"our": "unlisted falls", "y_h": "false storage", "y_sto": "storage missed"}
"""The fault that has a column in a figure's table."""


@dataclass(frozen=True)
class Condition:
    part: str
    name: str
    fixed: dict = field(default_factory=dict)
    most_rms: dict = field(default_factory=dict)
    air: bool = True
    surface: bool = True

    @property
    def may_be_wide(self):
        """Intervals must allow for a surface that is not stated, though this vessel happens to have none."""
        return not self.surface and self.fixed.get("surface_kla_per_h") == 0


WIDE, NARROW, NARROWEST = ({"band_mg_l": band} for band in (2, 0.5, 0.3))
WHITE, WANDERING, SEALED = {"wander_mg_l": 0}, {"wander_mg_l": True}, {"surface_kla_per_h": 0}
AIR_ON, STORAGE = {"air_always_on": True}, {"storage": True}
CONDITIONS = [
    Condition("our", "Band of 2 mg/L", WIDE, {"our": 0.015}),
    Condition("our", "Band of 2 mg/L, no air column", WIDE, {"our": 0.015}, air=False),
    Condition("our", "Band of 2 mg/L, white noise", WIDE | WHITE, {"our": 0.015}),
    Condition("our", "Band of 0.5 mg/L", NARROW, {"our": 0.05}),
    Condition("our", "Band of 0.5 mg/L, no air column", NARROW, {"our": 0.05}, air=False),
    Condition("our", "Band of 0.5 mg/L, white noise", NARROW | WHITE, {"our": 0.05}),
    Condition("our", "Band of 0.3 mg/L", NARROWEST),
    Condition("our", "Band of 0.3 mg/L, no air column", NARROWEST, air=False),
    Condition("our", "Lag of 5 s", {"lag_s": 5}),
    Condition("our", "Lag of 60 s in one stage", {"lag_s": 60, "stages": 1}),
    Condition("our", "Lag of 60 s in two stages", {"lag_s": 60, "stages": 2}),
    Condition("our", "Read each second", {"interval_s": 1}),
    Condition("our", "Read every 30 s", {"interval_s": 30}),
    Condition("our", "Wandering noise", WANDERING),
    Condition("our", "Steady OUR", {"course": "steady"}),
    Condition("our", "OUR in steps", {"course": "steps"}),
    Condition("our", "OUR in pulses", {"course": "pulses"}),
    Condition("our", "Surface not stated", surface=False),
    Condition("our", "Air on, steady OUR", AIR_ON | {"course": "steady"}, air=False, surface=False),
    Condition("our", "Air on, OUR in pulses", AIR_ON | {"course": "pulses"}, air=False, surface=False),
    Condition("rbcod", "First-order hydrolysis", {"hydrolysis": "first-order"}, {"rbcod": 0.1}),
    Condition("rbcod", "Surface-limited hydrolysis", {"hydrolysis": "surface"}, {"rbcod": 0.1}),
    Condition("rbcod", "No air column", {}, {"rbcod": 0.1}, air=False),
    Condition("rbcod", "The sample dilutes the sludge", {"dilutes_sludge": True}, {"rbcod": 0.1}),
    Condition("rbcod", "Surface not stated", {}, {"rbcod": 0.1}, surface=False),
    Condition("yield", "Air on and off"),
    Condition("yield", "No air column", air=False),
    Condition("yield", "Air on, kLa stated", AIR_ON, air=False),
    Condition("yield", "Air on and off", STORAGE, {"y_sto": 0.03}),
    Condition("yield", "No air column", STORAGE, {"y_sto": 0.03}, air=False),
    Condition("yield", "Air on, kLa stated", STORAGE | AIR_ON, {"y_sto": 0.03}, air=False),
    Condition("decay", "Surface stated"),
    Condition("decay", "No air column", air=False),
    Condition("decay", "Surface not stated", surface=False),
    Condition("decay", "Sealed, but not stated", SEALED, surface=False),
]


def labctl(*args):
    """The console script, in this process, since starting Python takes longer than most analyses."""
    (script,) = entry_points(group="console_scripts", name="labctl")
    output, errors, argv = io.StringIO(), io.StringIO(), sys.argv
    sys.argv = ["labctl", *args]
    try:
        with contextlib.redirect_stdout(output), contextlib.redirect_stderr(errors):
            status = script.load()()
    except SystemExit as stop:
        status = stop.code
    except Exception as error:
        raise CommandError(repr(error)) from error
    finally:
        sys.argv = argv
    if status:
        raise CommandError(errors.getvalue().strip())
    return output.getvalue()


def try_out(condition, seed):
    """The verdict on one log, and its physics."""
    log = TESTS[condition.part](seed, **condition.fixed)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "log.csv")
        return judge(condition.part, log, labctl, path, condition.air, condition.surface), log.drawn


def percent(share, form=".0f"):
    return f"{100 * share:{form}} %"


def cells(condition, name, verdicts):
    """The columns of a figure's row: heading, text, and whether the target is met."""
    result, most_rms = score(verdicts, name), condition.most_rms.get(name)

    def amount(value, sign=""):
        if not math.isfinite(value):
            return "none" if math.isnan(value) else "open"
        return f"{value:{sign}.3f}" if condition.part == "yield" else percent(value, sign + ".1f")

    absent, given = math.isnan(result.rms), result.given / result.due
    yield "Given", f"{percent(given)} of {result.due}", given >= LEAST_GIVEN if most_rms else given > 0
    if fault := FAULTS.get(name):
        count = sum(verdict.faults[fault] for verdict in verdicts)
        yield fault.capitalize(), str(count), count <= (0 if name == "our" else MOST_MISTAKEN * len(verdicts))
    yield "RMS error", amount(result.rms), absent or result.rms <= (most_rms or math.inf)
    yield "Mean error", amount(result.mean, "+"), True
    yield "Worst error", amount(result.worst), True
    yield "Held", "none" if absent else percent(result.held), absent or result.held >= LEAST_HELD
    yield "Half-width", amount(result.half_width), True
    narrow_enough = absent or condition.may_be_wide or result.width <= MOST_WIDTH
    yield "Width", "none" if absent else f"{result.width:.1f}", narrow_enough


def print_table(name, trials):
    """Gives the targets that were missed."""
    rows = [
        (condition, list(cells(condition, name, verdicts)))
        for condition, verdicts in trials
        if any(verdict.due[name] for verdict in verdicts)
    ]
    if rows:
        headings = [heading for heading, _, _ in rows[0][1]]
        print(f"### {TITLES[name]}\n")
        print(f"| Condition | {' | '.join(headings)} |\n| --- |{' ---: |' * len(headings)}")
        for condition, row in rows:
            texts = [text if met else f"**{text}**" for _, text, met in row]
            print(f"| {condition.name} | {' | '.join(texts)} |")
        print(flush=True)
    return [
        f"{name}, {condition.name}: "
        + ", ".join(f"{heading} {text}" for heading, text, met in row if not met)
        for condition, row in rows
        if not all(met for _, _, met in row)
    ]


def print_other_faults(trials):
    """Of the faults that have no column, none is allowed. Gives those that happened."""
    misses = []
    for condition, verdicts in trials:
        faults = sum((verdict.faults for verdict in verdicts), Counter())
        if condition.part == "our" and condition.fixed.get("air_always_on"):
            print(f"{condition.name}: {faults['points with the air on']} points in {len(verdicts)} logs.\n")
        if failed := [verdict for verdict in verdicts if verdict.faults["failed commands"]]:
            print(f"{condition.name}: the first failure says {failed[0].warnings[0][-200:]!r}\n")
        others = {fault: count for fault, count in faults.items() if fault not in FAULTS.values()}
        misses += [f"{condition.part}, {condition.name}: {count} {fault}" for fault, count in others.items()]
    return misses


def print_worst(condition, runs, count):
    """Worst is a fault, then figures that are absent or outside their intervals, then a large error."""

    def badness(seed):
        verdict = runs[seed][0]
        scores = [score([verdict], name) for name in verdict.due if verdict.due[name]]
        wrong = sum(1 - s.held * s.given / s.due if s.given else 1 for s in scores)
        return bool(+verdict.faults), round(wrong, 1), scores[0].rms if scores and scores[0].given else 0

    for seed in sorted(runs, key=badness, reverse=True)[:count]:
        verdict, drawn = runs[seed]
        print(f"- {condition.name}: `{TESTS[condition.part].__name__}({seed}, **{condition.fixed})`")
        for name in verdict.due:
            s = score([verdict], name)
            print(
                f"  - {name}: {s.given} of {s.due}, RMS {s.rms:.3f}, mean {s.mean:+.3f},"
                f" half-width {s.half_width:.3f}, held {s.held:.2f}"
            )
        for line in [*(f"{n} {fault}" for fault, n in (+verdict.faults).items()), *verdict.warnings]:
            print(f"  - {line}")
        physics = (f"{k}={v:.3g}" if isinstance(v, float) else f"{k}={v}" for k, v in vars(drawn).items())
        print("  - " + " ".join(physics))
    print()


def arguments():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("--part", action="append", choices=list(TESTS), help="only this analysis; may be repeated")
    add("--condition", action="append", metavar="TEXT", help="only those with this in their name; likewise")
    add("--seed", type=int, default=0, help="the first seed")
    add("--count", type=int, help="logs for each condition: 20, or 10 for decay")
    add("--workers", type=int, default=1, help="processes")
    add(
        "--worst",
        type=int,
        default=0,
        metavar="N",
        help="list each condition's N worst logs, with their physics",
    )
    args = parser.parse_args()
    args.conditions = [
        condition
        for condition in CONDITIONS
        if condition.part in (args.part or TESTS)
        and any(text.lower() in condition.name.lower() for text in args.condition or [""])
    ]
    if not args.conditions:
        parser.error("no such condition; there are: " + "; ".join(dict.fromkeys(c.name for c in CONDITIONS)))
    if args.workers < 1 or (args.count is not None and args.count < 1):
        parser.error("--count and --workers must be at least 1")
    return args


def main():
    args, misses, started = arguments(), [], time.monotonic()
    with ProcessPoolExecutor(args.workers) as pool:
        spread = pool.map if args.workers > 1 else map
        for part in TESTS:
            seeds = range(args.seed, args.seed + (args.count or COUNTS[part]))
            runs = [
                (condition, dict(zip(seeds, spread(try_out, [condition] * len(seeds), seeds), strict=True)))
                for condition in args.conditions
                if condition.part == part
            ]
            trials = [(condition, [verdict for verdict, _ in logs.values()]) for condition, logs in runs]
            for name in TITLES:
                misses += print_table(name, trials)
            misses += print_other_faults(trials)
            for condition, logs in runs if args.worst else []:
                print_worst(condition, logs, args.worst)
    print(f"Seeds from {args.seed}, in {time.monotonic() - started:.0f} s.", end=" ")
    print("\n- ".join(["Targets missed:\n", *misses]) if misses else "Every target is met.")
    return 1 if misses else 0


if __name__ == "__main__":
    sys.exit(main())
