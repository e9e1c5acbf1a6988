import pytest

from support import labctl
from support.recipes import RecipeRig, rig_with

QUICK = {"acclimatise": "2 h"}
FIRST = [("acetate", 40, "acclimatise"), ("nutrients", 0.75, "acclimatise"), ("atu", 15, "acclimatise")]
GROWTH = [("dilution", 1000, None), *FIRST, ("acetate", 5964, "test"), ("nutrients", 112, "test")]
CONTROL = [*FIRST, ("acetate", 40, "control")]


def rehearse(recipe, parameters, example="respirometer"):
    lab = RecipeRig(rig_with(example=example, scan_s=5), attended=True).start(recipe, **parameters)
    assert lab.finish() == "finished"
    assert not lab.of("warning") and lab.of("recipe")[-1].data["analysis"] == recipe
    return lab


@pytest.mark.slow
@pytest.mark.parametrize(
    ("recipe", "parameters", "doses"),
    [
        ("decay", {"duration": "1 d"}, FIRST),
        ("growth", {"duration": "4 h", **QUICK}, GROWTH),
        ("inhibition", QUICK, [*CONTROL, ("acetate", 40, "test"), ("inhibitor", 100, "test")]),
        ("inhibition", {"blank": "on", **QUICK}, [*CONTROL, ("inhibitor", 100, "blank")]),
        ("rbcod", {}, [("atu", 15, None), ("acetate", 40, "control"), ("wastewater", 100, "test")]),
        ("nitrification", {}, [("ammonium", 20, "test"), ("atu", 15, None)]),
        ("kla", {}, []),
        ("kla", {"method": "sulphite"}, [("sulphite", 70, None)]),
    ],
)
def test_a_respirometric_recipe_gives_its_doses(recipe, parameters, doses):
    assert rehearse(recipe, parameters).doses() == doses


@pytest.mark.slow
def test_yield_keeps_its_timetable_and_samples_each_peak():
    lab = rehearse("yield", QUICK)
    second, third = (event.time_s for event in lab.of("dose") if event.data["role"] == "test")
    end = lab.of("recipe")[-1]
    assert 3.5 <= (third - second) / 3600 <= 5
    assert end.time_s - second == pytest.approx(86400, abs=5)
    assert (end.data["parameters"]["dose"], end.data["units"]["dose"]) == (40, "mg/L")
    assert sum(not event.data["waits"] for event in lab.of("prompt")) == 5
    for dosed_s in (second, third):
        assert sum(dosed_s < event.time_s < dosed_s + 3600 for event in lab.of("our")) >= 7


@pytest.mark.parametrize("example", ["mbr-sidestream", "mbr-submerged"])
def test_flux_step_filters_without_a_break_and_puts_the_cycle_back(example):
    lab = rehearse("flux-step", {}, example)
    assert [e.data["phase"] for e in lab.of("phase") if "filtration" in e.message and e.time_s > 30] == []
    assert {name: lab.scan.io.values[name] for name in lab.rig.program.setpoints} == lab.rig.program.setpoints
    assert not lab.scan.holds.on_block


def test_a_rehearsal_from_the_command_line_ends_with_its_recipe(tmp_path):
    recording = tmp_path / "kla.db"
    quiet = ("--broker", "off", "--web", "off", "--recording", recording)
    labctl("run", "respirometer", "--sim", "--speed", "max", "--recipe", "resp1=kla method=sulphite", *quiet)
    assert "kla finished" in labctl("export", recording, "--events").stdout
