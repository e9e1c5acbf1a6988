import pytest

from labctl.base.errors import InputError, RefusedError
from support.recipes import RecipeRig, rig_with


def cleaning(**rig):
    return RecipeRig(rig_with(example="mbr-submerged", scan_s=5, **rig), attended=True).start(
        "clean-in-place"
    )


def soaking(**rig):
    lab = cleaning(**rig)
    lab.until(lambda: lab.said("confirmed by an operator: Let the solution"))
    lab.attended = False
    lab.run(720)
    return lab


def test_a_wrong_chemical_is_refused():
    lab = cleaning()
    lab.until(lambda: lab.said("Read the label"))
    with pytest.raises(RefusedError, match="hcl is the wrong chemical"):
        lab.do("confirm", "HCl")
    with pytest.raises(InputError, match="confirm with one of"):
        lab.do("confirm")
    assert lab.status["prompt"]["choices"] == ["hypochlorite", "naoh", "hcl"]
    assert (lab["permeate_pump"], lab["aeration"]) == (0, False)


@pytest.mark.parametrize(
    ("example", "recipe", "chemicals", "ppm_h"),
    [
        ("mbr-submerged", "clean-in-place", ["hypochlorite"], 5000),
        ("mbr-sidestream", "clean-out-of-place", ["naoh", "hypochlorite", "hcl"], 500),
    ],
)
def test_a_clean_logs_its_gain_and_adds_its_chlorine(example, recipe, chemicals, ppm_h):
    lab = RecipeRig(rig_with(example=example, scan_s=5), attended=True)
    lab.set("chlorine_exposure", 1000)
    lab.do("stop", "wasting")
    assert lab.start(recipe).finish() == "finished"
    (cleaned,) = (event.data for event in lab.of("cleaned"))
    assert [event.data["chemical"] for event in lab.of("clean")] == chemicals
    assert cleaned["permeability_after"] > 1.05 * cleaned["permeability_before"]
    assert cleaned["chlorine_ppm_h"] == pytest.approx(ppm_h, rel=0.01)
    assert lab["chlorine_exposure"] == pytest.approx(1000 + cleaned["chlorine_ppm_h"], abs=0.1)
    assert lab.scan.holds.on_block.keys() == {"mbr.wasting"}


@pytest.mark.parametrize("actions", [["abort"], ["stop", "start"], ["estop", "reset", "start"]])
def test_nothing_filters_after_a_broken_off_clean_until_the_operator_confirms(actions):
    lab = soaking()
    for action in actions:
        lab.do(action)
        lab.run(10)
    lab.restart()
    lab.run(720)
    assert (lab["filtration_running"], lab["permeate_pump"], lab["recipe_state"]) == (False, 0, "waiting")
    assert not lab.scan.io.overrides
    with pytest.raises(RefusedError, match="confirm this first"):
        lab.do("recipe", "flux-step")
    lab.do("confirm")
    lab.run(10)
    assert (lab["filtration_running"], lab["recipe_state"]) == (True, "idle")
    assert lab["chlorine_exposure"] == pytest.approx(1000, rel=0.05)


def test_a_confirmation_after_a_stop_starts_nothing():
    lab = soaking()
    lab.do("stop")
    lab.step()
    lab.do("confirm")
    lab.run(20)
    assert not lab["filtration_running"] and lab.said("stopped until you start them")


def test_a_careless_start_in_a_soak_is_refused():
    lab = soaking()
    with pytest.raises(RefusedError, match="The sheets may hold chemical"):
        lab.do("start")
    lab.step()
    assert (lab["filtration_running"], lab["recipe_state"]) == (False, "running")


def test_skipping_a_soak_still_asks_for_the_chemical_to_come_out():
    lab = soaking()
    lab.do("skip")
    assert "Shut the chemical line" in lab.status["prompt"]["text"]
    with pytest.raises(RefusedError, match="may be on the membrane"):
        lab.do("skip")


def test_starting_afresh_keeps_the_chlorine_and_the_guard():
    lab = soaking(edits=[('name = "mbr-submerged"', 'name = "mbr-submerged"\nresume = "never"')])
    lab.restart()
    assert (lab["recipe_state"], lab["filtration_running"]) == ("waiting", False)
    assert lab["chlorine_exposure"] == pytest.approx(500, rel=0.1)
