"""The public surface of labctl as lines of text, one fact a line, so that a release can be frozen.

A fact reads `OWNER: WHAT`. To freeze a release, run this in its checkout and commit the new folder:

    PYTHONPATH=tests python -m support.surface

It writes tests/promises/VERSION/, whose files never change afterwards. First add what the release newly
documents to the lists and scripts of this package. Never take anything out of those.
"""

from support import ROOT
from support.surface import commands, keys, python, served

PROMISES = ROOT / "tests" / "promises"
RELEASES = sorted(path.parent for path in PROMISES.glob("*/surface"))

# Each takes the config folder of a release and an empty folder, and yields the facts of today's labctl.
SECTIONS = {
    "commands": commands.arguments,
    "python": python.names,
    "entry-points": python.entry_points,
    "rig-keys": keys.rig,
    "recipe-keys": keys.recipe,
    "sizing-keys": keys.sizing,
    "examples": keys.examples,
    "mqtt": served.mqtt,
    "http": served.http,
    "json-analyze": commands.analyses,
    "json-design": commands.designs,
    "rehearsal": served.rehearsal,
}


def frozen(release, section):
    return set((release / "surface" / f"{section}.txt").read_text("utf-8").splitlines())


def broken(promised, today):
    """What has gone, and what is newly required of a program that knows only the promised."""

    def required(facts):
        return {fact for fact in facts if fact.endswith(" is required")}

    def owner(fact):
        return fact.partition(": ")[0]

    owners = set(map(owner, promised))
    gone = promised - required(promised) - today
    demanded = {fact for fact in required(today) - promised if owner(fact) in owners}
    return sorted([*(f"gone: {fact}" for fact in gone), *(f"new: {fact}" for fact in demanded)])
