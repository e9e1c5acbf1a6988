import pytest

from labctl.control import saved_state
from labctl.control.scan import Scan
from support.recipes import PUMP, RecipeRig, rig_with

EVERY_STEP = """
{ set = { do_low = "3.5 mg/L" } }, { stop = ["heating"] }, { remind = "Sample" }, { prompt = "Go" },
{ name = "first", dose = { acetate = "40 mg/L", atu = "10 mg/L" } }, { wait = "30 s", since = "first" },
{ dose = { acetate = "30 mg/L" } }, { until = "do < 9 mg/L", for = "20 s", limit = "1 h" },
{ steady = "ph", within = 1, over = "20 s", limit = "1 h" }, { start = ["heating"] },
{ endogenous = "our", over = "1 min", drift = "900 %/h", limit = "1 h" }, { restore = true }, { wait = "9 s" }
"""
DOSES = [("acetate", 40, None), ("atu", 10, None), ("acetate", 30, None)]
CASES = {
    "respirometer": (lambda: rig_with(EVERY_STEP, edits=PUMP), "own", {}),
    "clean": (lambda: rig_with(example="mbr-submerged", scan_s=5), "clean-in-place", {"soak": "6 min"}),
}


def place(lab):
    run = lab.scan.states[f"{lab.name}.recipes"].run
    return run and (run.index, run.progress.stage)


def begin(case):
    rig, recipe, parameters = CASES[case]
    return RecipeRig(rig(), attended=True).start(recipe, **parameters)


@pytest.mark.parametrize("case", CASES)
def test_a_restart_at_every_stage_of_every_step_repeats_and_loses_nothing(case):
    lab, seen = begin(case), set()
    while here := place(lab):
        if here in seen:
            lab.step()
        else:
            seen.add(here)
            lab.restart()
    assert lab.finish() == "finished"
    assert not lab.of("error") and not lab.scan.holds.on_block and not lab.scan.io.overrides
    if case == "clean":
        assert len(lab.of("clean")) == len(lab.of("cleaned")) == 1
        assert {stage for _, stage in seen} >= {"check", "fill", "soak", "drain"}
    else:
        assert (lab.doses(), lab.pulses, lab["do_low"]) == (DOSES, [7.5], 3)
        assert {stage for _, stage in seen} >= {"ready", "aerating", "add", "pumping"}
        assert lab.said("may have been cut short and is not repeated") and lab.said("do not add it again")


@pytest.mark.parametrize("case", CASES)
def test_a_saved_state_goes_on_exactly(case):
    lab, before, twin = begin(case), None, None
    while here := place(lab):
        if here != before or lab.time_ms % 25_000 == 0:
            before, twin = here, Scan(lab.rig.program)
            saved_state.load(twin, saved_state.save(lab.scan))
        lab.step(twin)
    assert lab.finish() == "finished"
    assert saved_state.save(twin) == saved_state.save(lab.scan)


def test_a_crash_just_after_a_confirmation_keeps_the_moment_of_the_dose():
    lab = RecipeRig(rig_with('{ dose = { sulphite = "5 mg/L" } }')).start()
    lab.run(20)
    lab.do("confirm")
    confirmed_s = lab.scan.io.now
    lab.restart(down_s=600)
    assert [event.time_s for event in lab.of("dose")] == [confirmed_s]


def test_a_wait_counts_the_time_that_labctl_was_down():
    lab = RecipeRig(rig_with('{ wait = "1 h" }')).start()
    lab.restart(down_s=599)
    assert lab.status["left_s"] == 3000


def test_a_recipe_goes_on_as_it_began_when_its_file_is_edited():
    lab = RecipeRig(rig_with('{ wait = "1 min" }, { remind = "Old" }')).start()
    lab.restart(rig=rig_with('{ remind = "New" }'))
    assert (lab.finish(), lab.status["prompt"]["text"]) == ("finished", "Old")


def test_a_recipe_fails_safely_when_the_rig_no_longer_fits_it():
    lab = RecipeRig(
        rig_with('{ set = { do_low = "4 mg/L" } }, { wait = "1 min" }, { stop = ["heating"] }')
    ).start()
    lab.restart(rig=rig_with(edits=[("blocks.heating", "blocks.bath")]))
    assert (lab.finish(), lab["do_low"]) == ("failed", 3)
    assert lab.said("no block 'heating'")


def test_devices_get_time_to_connect_before_a_step_is_judged():
    lab = RecipeRig(rig_with('{ until = "do > 1 mg/L", at_least = "1 min", limit = "2 min" }')).start()
    lab.plant.plants["resp1"].inject("do_silent", True)
    lab.restart(down_s=600)
    lab.run(10)
    lab.plant.plants["resp1"].inject("do_silent", False)
    assert lab.finish() == "finished"
