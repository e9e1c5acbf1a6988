"""The `our` block on the simulated respirometer: the probe's lag, the surface, and what it remembers."""

import json
import statistics

import pytest

from labctl.control import saved_state
from labctl.control.scan import Scan
from labctl.recording.reader import Recording
from labctl.rig.load import parse_rig
from support import labctl
from support.recipes import RecipeRig, rig_with
from support.replays import assert_identical, simulate

STATED = 'probe_lag = "15 s"'
PLANT = 'sludge = "naples"'
BUBBLES_S = 3  # they follow the air this late, which cannot be told from a lag of the probe
STEADY = 'b_h = "0.24 1/d"\nactive_fraction = 1\nsolids = "4 g/L"'
"""Endogenous at 40 mg/L/h, which falls by 1 % an hour."""


def line(block=STATED, plant=""):
    return RecipeRig(rig_with(edits=[(STATED, block), (PLANT, f"{STEADY}\n{plant}")]))


def ours(lab, after_s=0):
    return [event.data["our"] for event in lab.of("our") if event.time_s > after_s]


@pytest.mark.parametrize("lag_s", [8, 40])
def test_a_lag_that_is_not_stated_is_learnt_and_published(lag_s):
    lab = line("", f'probe_lag = "{lag_s} s"')
    assert lab["our_probe_lag"] is None
    lab.run(3600)
    assert lab["our_probe_lag"] == pytest.approx(lag_s + BUBBLES_S, abs=2)
    assert ours(lab, 1800) == pytest.approx([39.7] * len(ours(lab, 1800)), rel=0.02)
    assert len(ours(lab, 1800)) >= 3 and not lab.of("probe_lag")


def test_a_stated_lag_that_the_teeth_contradict_is_told_once():
    lab = line(plant='probe_lag = "45 s"')
    lab.run(3600)
    (event,) = lab.of("probe_lag")
    assert "not by the 15 s of the rig file" in event.message
    assert event.data == {"signal": "resp1.our_probe_lag", "lag_s": pytest.approx(45, rel=0.2)}
    assert statistics.fmean(ours(lab, event.time_s)) == pytest.approx(39.7, rel=0.015)


def test_a_stated_lag_that_is_right_is_not_questioned():
    lab = line()
    lab.run(3600)
    assert lab["our_probe_lag"] and not lab.of("probe_lag")


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ("", 39.7 - 5.1),
        ('surface_kla = "1/h"', 39.7),
        ('surface_kla = "1/h"\nsaturation = "8 mg/L"', 39.7 - 1.1),
    ],
)
def test_the_surface_is_added_to_the_uptake(keys, expected):
    lab = line(f"{STATED}\n{keys}", 'surface_kla = "1/h"')
    lab.run(3600)
    assert statistics.fmean(ours(lab, 900)) == pytest.approx(expected, abs=0.4)
    assert lab.of("our")[-1].data.get("surface_kla_per_h") == (1 if keys else None)


def test_a_restart_keeps_what_was_learnt():
    lab = line(plant='probe_lag = "45 s"')
    lab.run(3600)
    lab.until(lambda: not lab["aeration"])
    lab.run(30)
    learnt_s, restarted_s = lab["our_probe_lag"], lab.time_ms / 1000
    lab.restart(60)
    assert lab.scan.states["resp1.our"].recent.lag_s == pytest.approx(learnt_s, abs=0.05)
    lab.until(lambda: ours(lab, restarted_s), 900)
    assert ours(lab, restarted_s) == pytest.approx([39.5], rel=0.02)
    assert lab["our_probe_lag"] == pytest.approx(learnt_s, abs=1)
    assert len(lab.of("probe_lag")) == 1 and not lab.of("resume")


@pytest.mark.parametrize("aerating", [True, False])
def test_a_saved_state_goes_on_exactly(aerating):
    lab = line("", 'probe_lag = "30 s"')
    lab.run(1200)
    lab.until(lambda: lab["aeration"] is aerating)
    lab.run(20)
    twin, before = Scan(lab.rig.program), len(ours(lab))
    saved_state.load(twin, saved_state.save(lab.scan))
    for _ in range(1200):
        lab.step(twin)
    assert len(ours(lab)) >= before + 3


def test_a_recording_with_a_restart_replays_and_is_analysed_and_reported_as_it_ran(tmp_path):
    rig = line(f'{STATED}\nsurface_kla = "1/h"', 'probe_lag = "45 s"\nsurface_kla = "1/h"').rig
    path = simulate(tmp_path / "a.db", 1500, rig=rig)
    simulate(path, 1500, rig=rig, at_s=1600)
    assert_identical(path)
    assert_identical(path, start="35min")
    with Recording(path) as recording:
        live = [event.data["our"] for event in recording.events(kinds=["our"])]
    found = json.loads(labctl("analyze", "our", path, "--json").stdout)
    assert found["results"]["our_median"]["value"] == pytest.approx(statistics.median(live), rel=0.01)
    labctl("report", path, "-o", tmp_path / "a.html")
    assert (tmp_path / "a.html").read_text("utf-8").count("not by the 15 s of the rig file") == 1


def test_an_alarm_can_watch_the_lag():
    alarm = '[apparatus.resp1.alarms]\nslow_probe = { when = "our_probe_lag > 40 s" }'
    edits = [("[apparatus.resp1.alarms]", alarm), (PLANT, f'{STEADY}\nprobe_lag = "45 s"')]
    lab = RecipeRig(rig_with(edits=edits))
    lab.run(2400)
    assert [(e.data["name"], e.data["state"]) for e in lab.of("alarm")] == [("resp1.slow_probe", "raised")]


def test_the_lag_is_named_after_the_our():
    second = '[apparatus.resp1.blocks.again]\ntype = "our"\ndo = "do"\nfalling = "not aeration"\nour = "r"'
    names = 'stderr = "r_stderr"\nready = "r_ready"'
    assert "resp1.r_probe_lag" in line(f"{STATED}\n{second}\n{names}").rig.signals
    assert "resp1.tau" in line('lag = "tau"').rig.signals


def test_the_air_need_not_be_named_like_air():
    text = """name = "beaker"
    devices.meter = { driver = "atlas-do", port = "/dev/serial/by-id/meter" }
    devices.relays = { driver = "modbus", profile = "waveshare-relay", port = "/dev/serial/by-id/relays" }
    [apparatus.b]
    inputs.do = { device = "meter", channel = "oxygen", unit = "mg/L" }
    outputs.valve = { device = "relays", channel = "relay1", safe = "on" }
    blocks.our = { type = "our", do = "do", falling = "not valve and do > 1 mg/L" }
    blocks.saw = { type = "band", input = "do", output = "valve", low = "4 mg/L", high = "4.5 mg/L" }
    """
    scan, true, read = Scan(parse_rig({"beaker.toml": text}).program), 4.0, 4.0
    for second in range(1500):
        scan.step(
            1000 * second, {"b.do": round(read, 3), "rig.meter_online": True, "rig.relays_online": True}
        )
        true += (25 * scan.io.values["b.valve"] * (9 - true) - 40) / 3600
        read += (true - read) / 30
    assert scan.io.values["b.our_probe_lag"] == pytest.approx(30, abs=3)
    assert scan.io.values["b.our"] == pytest.approx(40, rel=0.03)
