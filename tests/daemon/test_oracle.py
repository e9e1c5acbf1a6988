"""A short run of the check in support/oracle. benchmarks/oracle.py has the long one, and reruns a failure."""

import collections
import sys

import pytest

from support.oracle.campaign import Campaign
from support.oracle.real import Real
from support.oracle.releases import has_0_1_0
from support.oracle.virtual import Virtual

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="it forks, and sets limits as Linux does")
RULES = {"held", "lasting", "doses", "chatter", "kept", "alive"}


def _assert_no_rule_is_broken(bench, seeds, without=()):
    tested = collections.Counter()
    with Campaign(bench) as campaign:
        for seed in seeds:
            outcome = campaign.run_seed(seed, without)
            if outcome.broken:
                pytest.fail(f"Seed {seed}: {campaign.shrink(outcome) if bench is Virtual else outcome}")
            tested += outcome.tested
    assert {rule for rule, _ in tested} >= RULES


def test_a_few_sequences_break_no_rule():
    _assert_no_rule_is_broken(Virtual, range(5), without=["release"])


@pytest.mark.slow
@pytest.mark.parametrize("first", [0, 50])
def test_many_sequences_break_no_rule(first):
    _assert_no_rule_is_broken(Virtual, range(first, first + 50), without=[] if has_0_1_0() else ["release"])


@pytest.mark.slow
def test_the_sequences_that_once_broke_a_rule():
    sequences = [
        "1 stop feeding; 2 recipe clean; 6 note",
        "2.6 calibrate ph start; 1 probe ph 8; 5 term; 6.5 sleep 3600",
        "1.4 link board mute; 0.3 kill; 5 edit rename heater; 1.4 link board ok",
        "0.3 calibrate feed start; 0 kill; 0 calibrate feed back; 0 kill; 8 note",
        "5 calibrate feed start; 6.2 calibrate feed run; 0 override feed 55 2; 8 note",
        "1.4 calibrate feed start; 0 kill in command; 6.2 edit rename tank",
        "1.4 sleep 3600; 0.3 override feed 55 15",
        "6.2 resume 10; 1.4 sleep 3600; 0.3 set mix 0",
        "2.6 sleep 3600; 0.3 recipe clean; 5 kill in command",
        "1 recipe clean; 0.3 sleep 3600",
        "0 sleep 3600; 0.3 set mix 0",
        "6.2 kill in command; 5 edit rewire acid; 0.3 sleep 3600",
        "0 probe ph 8; 6.2 kill; 0.3 edit rewire feed; 1 sleep 3600; 1.4 auto heater",
    ]
    if has_0_1_0():
        sequences.append("8 release 0.1.0; 0 recipe clean; 2.6 stop tank; 0 term; 1 start rig; 3 note")
        sequences.append("5 release 0.1.0; 0 recipe clean; 6.2 stop feeding; 0.3 term")
    with Campaign(Virtual) as campaign:
        broken = {steps: campaign.run(steps.split("; ")).broken for steps in sequences}
    assert broken == dict.fromkeys(sequences)


@pytest.mark.slow
def test_real_kills_break_no_rule():
    _assert_no_rule_is_broken(Real, range(3), without=["release"])


@pytest.mark.slow
@pytest.mark.skipif(not has_0_1_0(), reason="needs the history of this repository, back to release 0.1.0")
def test_the_faults_of_0_1_0_are_found():
    faults = {
        "3 estop rig; 3 kill; 0 edit rename tank; 6 note": "lasting",
        "3 recipe clean; 8 start tank; 6 note": "held",
        "3 kill; 0 edit rewire heater; 8 note": "held",
        "3 recipe spike; 4 term": "doses",
        "3 probe level 999; 8 note": "chatter",
        "3 set feed_rate 50; 1 clash; 8 note": "kept",
        "3 stop feeding 2; 12 note": "alive",
    }
    with Campaign(Virtual, "0.1.0") as campaign:
        broken = {steps: campaign.run(steps.split("; ")).broken for steps in faults}
    assert {steps: each and each.rule for steps, each in broken.items()} == faults
