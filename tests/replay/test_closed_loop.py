import pytest

from labctl.engine import simulated_rig
from labctl.recording.reader import Recording
from labctl.rig.load import parse_rig
from support import labctl
from support.replays import SMALL, assert_identical, do, replay, row, set_, simulate


@pytest.fixture(scope="module")
def mbr(tmp_path_factory):
    return simulate(tmp_path_factory.mktemp("loop") / "mbr.db", 3000, (), "mbr-sidestream")


def test_commands_and_faults_are_given_again_and_the_result_agrees(tmp_path):
    commands = [(600, set_("line.do_high", 6)), (3600, do("line.fault", "aeration_failed"))]
    path = simulate(tmp_path / "run.db", 7200, [*commands, (6000, do("line.mend"))])
    simulate(path, 3600, at_s=7300)
    text = labctl("replay", path, "--sim", "-o", tmp_path / "again.db").stdout
    assert row(text, "alarm line.low_do raised") == ["1", "1"]
    assert row(text, "line.do_high [mg/L]")[-2:] == ["6", "6"]
    assert_identical(tmp_path / "again.db")
    # A fault that began earlier is still in force.
    assert row(replay(path, simulated=True, start="65min").text, "alarm line.low_do raised") == ["1", "1"]


def test_what_if_we_had_backwashed_more_often(mbr):
    summary = replay(mbr, simulated=True, settings=[set_("mbr.filter_time", 200)])
    recorded, simulated = map(int, row(summary.text, "mbr cycle"))
    assert not summary.agrees and simulated > 1.5 * recorded
    recorded, simulated = map(float, row(summary.text, "mbr.net_flux [LMH]")[:2])
    assert simulated < 0.9 * recorded
    assert "mbr.net_flux" in summary.text.splitlines()[-1]


def test_the_plant_starts_as_fouled_as_the_record_shows(tmp_path):
    def foul(engine):
        engine.hardware.plants["mbr"]._membrane.match(15, 30)

    path = simulate(tmp_path / "fouled.db", 1500, (), "mbr-sidestream", prepare=foul)
    recorded, simulated = map(float, row(replay(path, simulated=True).text, "mbr.tmp_start [kPa]")[:2])
    assert recorded > 12 and simulated == pytest.approx(recorded, rel=0.05)


RECIPE = """
description = "A dose once DO has fallen"
kinds = ["respirometer"]

[[steps]]
until = "do > do_high"
limit = "1 h"

[[steps]]
until = "do < do_low"
limit = "1 h"

[[steps]]
dose = { acetate = "20 mg/L" }
"""


def run_recipe(path, operator):
    text = SMALL.read_text() + '[apparatus.line.blocks.recipes]\ntype = "recipes"\nkind = "respirometer"\n'
    rig = parse_rig({"rig.toml": text, "recipes/late.toml": RECIPE})
    return simulate(path, 2400, [(4, do("line.recipe", "late"))], rig, prepare=operator)


def prompt_operator(engine):
    def answer(event):
        if event.kind == "prompt":
            engine.dispatcher.schedule(round(event.time_s * 1000) + 1000, do("line.confirm"), "web")

    engine.live.listeners.append(answer)


@pytest.mark.parametrize("operator", [prompt_operator, simulated_rig.add_operator])
def test_a_confirmation_waits_for_its_prompt(tmp_path, operator):
    path = run_recipe(tmp_path / "run.db", operator)
    replay(path, simulated=True, settings=[set_("line.do_low", 2)], output=tmp_path / "again.db")
    doses = []
    for each in (path, tmp_path / "again.db"):
        with Recording(each) as recording:
            doses += [event.time_s for event in recording.events(kinds=["dose"])]
    recorded_s, simulated_s = doses
    assert simulated_s > recorded_s + 60


def test_a_dose_that_was_confirmed_late_is_identical_at_either_edge_of_a_period(tmp_path):
    def late_operator(engine):
        def answer(event):
            if event.kind == "prompt":
                engine.dispatcher.schedule(
                    round(event.time_s * 1000) + 200_000, do("line.confirm", ago="2 min"), "web"
                )

        engine.live.listeners.append(answer)

    path = run_recipe(tmp_path / "run.db", late_operator)
    with Recording(path) as recording:
        (dose,) = recording.events(kinds=["dose"])
    assert_identical(path, end=f"{dose.time_s + 60}s")
    assert_identical(path, start=f"{dose.time_s + 60}s")
