import shutil

import pytest

from labctl.base.errors import InputError
from labctl.base.examples import EXAMPLES
from labctl.rig.load import load_rig, parse_rig
from support import ROOT, labctl
from support.recipes import RecipeRig, rig_with

WAIT = 'description = "Mine"\n[[steps]]\nwait = "1 s"\n'


@pytest.fixture
def folder(tmp_path):
    shutil.copy(EXAMPLES / "respirometer.toml", tmp_path / "rig.toml")
    (tmp_path / "recipes").mkdir()
    return tmp_path


@pytest.mark.parametrize(
    ("step", "cure"),
    [
        ('{ wiat = "1 s" }', "Did you mean 'wait'"),
        ("{ wait = 5 }", "needs a unit"),
        ('{ wait = "{time}" }', "no parameter 'time'"),
        ('{ wait = "1 s", prompt = "Go" }', "a step of its own"),
        ('{ wait = "1 s", since = "dose" }', "no step above"),
        ('{ wait = "1 s", if = "kind is mbr" }', "kind is never 'mbr'"),
        ('{ set = { do_lo = "3 mg/L" } }', "Did you mean 'do_low'"),
        ('{ set = { do_low = "1 mg/L" } }', "below the lower limit"),
        ('{ set = { do_low = "3 kPa" } }', "cannot be converted"),
        ('{ set = { do = "3 mg/L" } }', "read-only"),
        ('{ set = { acid = "1 mL" } }', "use a dose step"),
        ('{ until = "do < 2 mg/L" }', "limit: this key is missing"),
        ('{ until = "do < 2 mg/L", for = "1 h", limit = "1 min" }', "longer limit"),
        ('{ stop = ["sawtoth"] }', "Did you mean 'sawtooth'"),
        ('{ stop = ["recipes"] }', "no block 'recipes'"),
        ('{ dose = { acetat = "4 mg/L" } }', "Did you mean 'acetate'"),
        ('{ dose = { wastewater = "4 mg/L" } }', "needs dilution"),
        ('{ repeat = 2.5, steps = [{ wait = "1 s" }] }', "multiple of 1"),
        ('{ repeat = 999, steps = [{ repeat = 999, steps = [{ wait = "1 s" }] }] }', "at most 1000 steps"),
        ('{ sweep = "x", from = "3 s", to = "1 s", by = "1 s", steps = [{ wait = "{x}" }] }', "do not lead"),
        (
            '{ chemical = "hypochlorite", concentration = "1 g/L", soak = "1 h", fill = "a", drain = "b" }',
            "Add to the lab_results",
        ),
    ],
)
def test_a_broken_step_is_named_with_its_file_and_cure(step, cure):
    with pytest.raises(InputError, match=r"recipes/own\.toml: steps\[2\]") as error:
        rig_with(f'{{ wait = "1 s" }}, {step}')
    assert cure in str(error.value)


def test_steps_that_the_defaults_leave_out_are_checked_too():
    with pytest.raises(InputError, match="no signal 'nothing'"):
        rig_with(
            '{ wait = "1 s" }, { if = "extra", set = { nothing = "on" } }',
            head='parameters.extra = { default = "off" }',
        )


@pytest.mark.parametrize(
    ("recipe", "parameters", "cure"),
    [
        ("yeild", {}, "Did you mean 'yield'"),
        ("flux-step", {}, "no recipe 'flux-step'"),
        ("yield", {"dos": "1 mg/L"}, "Did you mean 'dose'"),
        ("yield", {"dose": "1 g/L"}, "above the upper limit, 150 mg/L"),
        ("yield", {"dose": "40"}, "needs a unit"),
        ("yield", {"dose": ["40 mg/L"]}, "expected a quantity"),
        ("own", {"low": "9 mg/L"}, r"steps\[2\].set: 9 mg/L is above the upper limit"),
    ],
)
def test_bad_parameters_start_nothing(recipe, parameters, cure):
    steps = '{ wait = "1 s" }, { set = { do_low = "{low}" } }'
    lab = RecipeRig(rig_with(steps, head='parameters.low = { default = "3 mg/L" }'))
    with pytest.raises(InputError, match=cure):
        lab.do("recipe", recipe, **parameters)
    lab.step()
    assert lab["recipe_state"] == "idle"


def test_the_rig_file_omits_recipes_and_changes_their_defaults():
    more = 'type = "recipes"\nomit = ["kla"]\ndefaults.yield.dose = "0.03 g/L"'
    recipes = RecipeRig(rig_with(edits=[('type = "recipes"', more)])).status["recipes"]
    assert recipes.keys() == RecipeRig(rig_with()).status["recipes"].keys() - {"kla"} > {"yield", "decay"}
    assert recipes["yield"]["parameters"]["dose"] == "30 mg/L"


def test_own_recipes_win_and_travel_with_the_rigs_files(folder):
    (folder / "recipes" / "Yield.TOML").write_text(WAIT, encoding="utf-16")
    (folder / "recipes" / "._yield.toml").write_bytes(b"\0\5\26")
    files = load_rig(folder).files
    shutil.rmtree(folder / "recipes")
    recipes = RecipeRig(parse_rig(files)).status["recipes"]
    assert recipes["yield"] == {"description": "Mine", "parameters": {}}
    assert "decay" in recipes


def test_a_file_name_that_no_command_can_carry_is_refused(folder):
    (folder / "recipes" / "my test.toml").write_text(WAIT)
    with pytest.raises(InputError, match="Rename the file"):
        load_rig(folder)


def test_check_reports_a_broken_recipe(folder):
    (folder / "recipes" / "mine.toml").write_text(WAIT.replace("1 s", "1 kg"))
    assert "recipes/mine.toml: steps[1].wait" in labctl("check", folder, expect=2).stderr


def test_the_manuals_example_is_sound(folder):
    manual = (ROOT / "docs" / "recipes.md").read_text(encoding="utf-8")
    example = manual.partition("```toml\n")[2].partition("```")[0]
    (folder / "recipes" / "warm.toml").write_text(example, encoding="utf-8")
    assert RecipeRig(load_rig(folder)).start("warm", rounds=3).status["steps"] == 14
