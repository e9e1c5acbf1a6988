import json
import os
import re

import pytest

from labctl.base.settings import parse_toml
from labctl.design.sizing.methods import METHODS, design
from labctl.design.sizing.text import as_text
from support import ROOT, labctl
from support.sizing import example, sized, values

MANUAL = (ROOT / "docs" / "sizing.md").read_text(encoding="utf-8")


def test_a_printed_example_sizes_both_plants(tmp_path):
    file = tmp_path / "plant.toml"
    file.write_text(labctl("size", "cas", "--example").stdout, encoding="utf-16")
    done = labctl("size", "cas", file, "--beside", "mbr")
    assert re.search(r"Aerobic volume +14972 +6550 m³", done.stdout)
    assert re.search(r"Membrane area +- +137363 m²", done.stdout)
    assert "warning (mbr): Readily biodegradable share is 8 %" in done.stderr


def test_json_of_two_files():
    done = labctl("size", "a131", "example", "--beside", f"load={example('load')}", "--json")
    printed = json.loads(done.stdout)
    assert {key: step["value"] for key, step in printed["steps"].items()} == values("a131")
    assert printed["beside"]["steps"]["volume"]["unit"] == "m³"
    assert "different flows" in done.stderr


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["mrb", "example"], "Did you mean 'mbr'?"),
        (["cas"], "--example"),
        (["cas", os.devnull], "influent: this key is missing"),
        (["cas", "example", "--beside", "a131"], "--beside a131=FILE"),
        (["a131", "example", "--from", "run.db"], "takes nothing from a pilot"),
        (["cas", "example", "--from", example("cas")], "not a labctl recording"),
    ],
)
def test_mistakes(arguments, words):
    done = labctl("size", *arguments, expect=2)
    assert words in done.stderr
    assert not done.stdout


def test_two_designs_by_one_method_are_told_apart():
    text = as_text([sized("mbr"), sized("mbr", {"mbr.mlss": "5 g/L"})])
    assert re.search(r"design 1 +design 2\n +MLSS +8000 +4000 mg/L", text)


def test_a_key_has_one_unit_in_every_method():
    steps = {(key, step.unit) for method in METHODS for key, step in sized(method).steps.items()}
    assert len(steps) == len(dict(steps))


@pytest.mark.parametrize("method", METHODS)
def test_the_table_can_be_redirected_on_windows(method):
    text = as_text([sized(method)])
    assert text.encode("cp1252", "replace").decode("cp1252") == text


@pytest.mark.parametrize("method", METHODS)
def test_the_defaults_that_an_example_shows_are_the_real_ones(method):
    text, count = re.subn(r"(?m)^# (\w+ = )", r"\1", example(method).read_text())
    shown = design(method, parse_toml(text, "plant.toml"))
    assert {key: step.value for key, step in shown.steps.items()} == values(method)
    assert count


@pytest.mark.parametrize("method", METHODS)
def test_the_manual_lists_every_key(method):
    tables = METHODS[method].input.model_fields.values()
    keys = {key for table in tables for key in table.annotation.model_fields}
    assert {key for key in keys if f"`{key}`" not in MANUAL} == set()


@pytest.mark.parametrize("key", ["aerobic_volume", "anoxic_volume"])
def test_the_manual_shows_todays_volumes(key):
    assert f"{values('cas')[key]:,.0f} and {values('mbr')[key]:,.0f} |" in MANUAL
