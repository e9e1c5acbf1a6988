"""Release 0.1.0 had one flag for a recipe's stop and an operator's. An upgrade must tell them apart."""

import json
import sys

import pytest

from labctl.recording.reader import Recording
from support.oracle import campaign
from support.oracle.releases import has_0_1_0
from support.oracle.virtual import Virtual


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux" or not has_0_1_0(), reason="it forks release 0.1.0")
def test_a_stop_under_a_guard_stands_until_a_start(monkeypatch):
    monkeypatch.setattr(campaign, "_EPILOGUE", ("0 term",))  # which would start everything
    expected = {
        "3 estop tank; 2 reset tank": {"recipe", "operator"},
        "3 estop rig; 2 reset rig; 2 start side": {"recipe", "operator"},
        "3 stop tank; 2 start heating": {"recipe", "operator"},
        "3 stop tank; 2 start tank; 2 stop feeding": {"recipe", "operator"},
        "3 estop tank; 2 reset tank; 2 start rig": {"recipe"},
        "3 stop tank; 2 start tank": {"recipe"},
    }
    owners = {}
    with campaign.Campaign(Virtual) as bench:
        for steps in expected:
            bench.run(f"5 release 0.1.0; 0 recipe clean; {steps}; 2 term; 3 note".split("; "))
            with Recording(bench._folder / "run" / "oracle.db") as recording:
                holds = json.loads(recording.checkpoint().text)["safeguards"]["holds"]
            owners[steps] = {hold["owner"] for hold in holds if hold["subject"] == "tank.feeding"}
    assert owners == expected
