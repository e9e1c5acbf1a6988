"""The public surface of labctl as lines of text, one fact a line, so that a release can be frozen.

A fact reads `OWNER: WHAT`. To freeze a release, run this in its checkout and commit the new folder:

    PYTHONPATH=tests python -m support.surface

It writes tests/promises/VERSION/, whose files never change afterwards. First add what the release newly
documents to the lists and scripts of this package. Never take anything out of those.
"""

from support import ROOT
from support.surface import commands, keys, python, served
from support.surface.shapes import OF_TYPE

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

    def typed(facts):
        return {fact.partition(OF_TYPE)[0] for fact in facts if OF_TYPE in fact}

    owners = set(map(owner, promised))
    # A value may be null in one run, or of another of its types. Only one with none of them has changed.
    retyped = typed(today) - typed(today & promised)
    gone = {fact for fact in promised - required(promised) - today if typed([fact]) <= retyped}
    demanded = {fact for fact in required(today) - promised if owner(fact) in owners}
    return sorted([*(f"gone: {fact}" for fact in gone), *(f"new: {fact}" for fact in demanded)])
