"""Sequences of steps. Each is a few short stories, shuffled into each other and cut by restarts.

A step is a line of words, the first of which is the wait before it, in scans. Any step makes sense after any
other, if only to be refused, so a sequence can be shrunk by leaving steps out.
"""

import random

from support.oracle.layout import BLOCKS, BROKEN, EDITS, PROBES

ENDS = ("kill", "term")
_KNOWN_TO_0_1_0 = ("set", "override", "dose", "note", "stop", "estop", "reset", "start", "probe", "recipe")


def _story(chance):
    pick = chance.choice
    scope, block, probe = pick(("rig", "rig", "tank", "side")), pick(list(BLOCKS)), pick(list(PROBES))
    device, pumped, scans = pick(("board", "probes")), pick(("acid", "feed")), pick((1, 2, 6, 15, 60))
    override = pick(("heater 1", "aeration 0", "feed 55", "feed 65", "mixer 1", "heater 0"))
    dose, again = pick(("dose", "recipe spike", "probe ph 8")), pick(("again", "note"))
    calibration = [
        f"calibrate {pumped} {step}" for step in ("start", "run", "weigh", "accept", "cancel", "back")
    ]
    stories = (
        [f"set feed_rate {pick((20, 40, 50, 90))}", pick(("clash", "note"))],
        [f"set temperature_setpoint {pick((10, 30))}", "set temperature_setpoint 28"],
        ["set mix 0", "set mix 1", "set mix 0"],
        [f"override {override} {scans}", f"auto {override.split()[0]}"],
        [f"stop {block}", f"override {override} {scans}", f"start {pick((block, scope))}"],
        [f"stop {block}", f"start {block}"],
        [f"stop {block} {scans}"],
        [f"stop {scope}", dose, f"start {pick((block, scope))}"],
        [
            f"estop {scope}",
            pick((dose, f"override {override} 15", "start rig")),
            f"reset {scope}",
            "start rig",
        ],
        [
            "probe temperature 45",
            pick(("reset tank", "note")),
            "probe temperature 20",
            "start rig",
            "reset rig",
        ],
        ["probe temperature 45", "probe temperature 20"],
        ["probe level 90", pick(("override feed 55 15", "recipe spike")), "probe level 40"],
        ["probe level 5", "blink board", "blink probes", "blink board", "probe level 40", "reset tank"],
        [f"probe {probe} {BROKEN}", f"probe {probe} {PROBES[probe]}"],
        ["probe ph 8", "note", "probe ph 7"],
        ["dose", again, "dose"],
        ["recipe spike", pick(("note", "abort", "estop tank", "term", "stop tank")), "confirm"],
        [dose, "kill at dose", again, "pause"],
        ["recipe clean", pick(("start rig", "stop feeding", "override feed 55 15", "abort")), "confirm"],
        ["recipe clean", pick(("abort", "stop tank", "estop rig")), "reset rig", "start tank", "confirm"],
        [pick(("probe ph 8", "note")), calibration[0], "start rig", *calibration[1:]],
        [f"calibrate {pick(('ph', 'temperature'))} start", "probe ph 8", "start rig"],
        [f"link {device} {pick(('silent', 'mute'))}", dose, f"link {device} ok"],
        [f"disk {pick(('full', 'hung'))}", pick((dose, f"stop {block}", f"estop {scope}")), "disk ok"],
        [dose, f"disk {pick(('full', 'hung'))}", "kill", "pause"],
        [pick(("clock 5000", "clock -5000", "sleep 3600"))],
        ["new_recording"],
        ["recover"],
    )
    story = pick(stories)
    return story[: chance.randint(1, len(story))] if chance.random() < 0.3 else story


def _restart(chance):
    """The end of a life, and what happens before the next."""
    steps = [chance.choice(("kill", "kill", "kill in command", "kill at dose", "term"))]
    if chance.random() < 0.65:
        steps.append(f"edit {chance.choice(EDITS)}")
    if chance.random() < 0.3:
        steps.append(
            chance.choice(("down 3600", "down 20", "shift 5000", "shift -3000000", "damage", "stumble"))
        )
    return steps


def sequence(seed):
    chance = random.Random(seed)
    stories = [_story(chance) for _ in range(chance.randint(3, 7))]
    steps = []
    while stories := [story for story in stories if story]:
        steps.append([chance.choice(stories[:3]).pop(0)])
    for _ in range(chance.randint(1, 3)):
        steps.insert(chance.randint(1, len(steps)), _restart(chance))
    steps = [step for group in steps for step in group]
    if chance.random() < 0.2:
        old = [step for _ in range(4) for step in _story(chance)[:2] if step.split()[0] in _KNOWN_TO_0_1_0]
        # That release never ended a timed stop.
        old = [" ".join(step.split()[:2]) if step.startswith("stop") else step for step in old]
        steps = ["release 0.1.0", *old, *_restart(chance), *steps]
    if chance.random() < 0.25:
        steps.insert(0, "resume 10")
    return [f"{chance.choice((0, 0.3, 1, 1.4, 2.6, 5, 6.2, 8))} {step}" for step in steps]
