"""The examples of each release, unchanged, against today's labctl."""

import os
import subprocess
import sys
import tomllib

import pytest

from support import labctl, wait_until
from support.surface import RELEASES, broken, frozen
from support.surface.commands import run
from support.surface.served import signals, simulated


def each(pattern):
    cases = [(release, path) for release in RELEASES for path in sorted(release.glob(pattern))]
    assert cases
    return [pytest.param(release, path, id=f"{release.name}-{path.stem}") for release, path in cases]


def read(path):
    return tomllib.loads(path.read_text("utf-8"))


@pytest.mark.slow
@pytest.mark.parametrize(("release", "rig"), each("config/*.toml"))
def test_a_rig_is_sound_gives_its_signals_and_starts_its_recipes(release, rig, tmp_path):
    assert run("check", rig)
    with simulated(rig, tmp_path) as api:
        today = set(signals(api))
        breaks = broken(frozen(release, f"signals-{rig.stem}"), today)
        assert not breaks, "\n".join(breaks)
        inputs = [fact.partition(":")[0] for fact in today if ": input " in fact]
        wait_until(lambda: all(api.ask(f"/api/get/{name}")["quality"] == "good" for name in inputs))
        for apparatus, recipe in recipes_of(rig):
            start_and_abort(api, apparatus, recipe)
        api.daemon.stop()


def recipes_of(rig):
    """Each recipe beside the rig, with each apparatus of the rig's own file that is of its kind."""
    for apparatus, table in read(rig).get("apparatus", {}).items():
        kind = table.get("blocks", {}).get("recipes", {}).get("kind")
        yield from (
            (apparatus, path.stem)
            for path in sorted(rig.parent.glob("recipes/*.toml"))
            if kind in read(path)["kinds"]
        )


def start_and_abort(api, apparatus, recipe):
    def state():
        return api.ask(f"/api/get/{apparatus}.recipe_state")["value"]

    assert api.do(f"{apparatus}.recipe {recipe}")["error"] is None
    wait_until(lambda: state() != "idle")
    assert state() in ("running", "waiting"), api.daemon.log
    assert api.do(f"{apparatus}.abort")["error"] is None
    wait_until(lambda: state() == "idle")


@pytest.mark.parametrize(("release", "config"), each("config"))
def test_no_recipe_is_left_out(release, config):
    started = {recipe for rig in config.glob("*.toml") for _, recipe in recipes_of(rig)}
    assert started == {path.stem for path in config.glob("recipes/*.toml")}


@pytest.mark.parametrize(("release", "file"), each("config/sizing/*.toml"))
def test_a_sizing_input_gives_a_design(release, file):
    assert "m³" in (run("size", file.stem, file) or "")


@pytest.mark.slow
@pytest.mark.parametrize(("release", "plugin"), each("labctl-balance"))
def test_the_plugin_passes_its_own_tests(release, plugin, tmp_path):
    # Entry points and the path are all that an installation gives, and pip would take seconds.
    project = read(plugin / "pyproject.toml")["project"]
    (installed := tmp_path / "labctl_balance-1.0.dist-info").mkdir()
    (installed / "METADATA").write_text(f"Name: {project['name']}\nVersion: {project['version']}\n")
    (installed / "entry_points.txt").write_text(
        "".join(
            f"[{group}]\n{name} = {target}\n"
            for group, points in project["entry-points"].items()
            for name, target in points.items()
        )
    )
    path = os.pathsep.join(filter(None, [str(tmp_path), str(plugin), os.environ.get("PYTHONPATH")]))
    alone = {"PYTHONPATH": path, "PYTHONDONTWRITEBYTECODE": "1", "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}
    own = ("-p", "no:cacheprovider", "-c", plugin / "pyproject.toml", plugin)
    done = subprocess.run(
        [sys.executable, "-m", "pytest", *own], capture_output=True, text=True, env=os.environ | alone
    )
    assert done.returncode == 0 and "2 passed" in done.stdout, done.stdout + done.stderr


def test_a_rig_that_omitted_every_recipe_of_its_release_is_still_sound(tmp_path):
    (path := tmp_path / "beaker.toml").write_text("""name = "beaker"
    devices.meter = { driver = "atlas-do", port = "/dev/serial/by-id/meter" }
    devices.relays = { driver = "modbus", profile = "waveshare-relay", port = "/dev/serial/by-id/relays" }
    [apparatus.b]
    inputs.do = { device = "meter", channel = "oxygen", unit = "mg/L" }
    outputs.valve = { device = "relays", channel = "relay1", safe = "on" }
    blocks.saw = { type = "band", input = "do", output = "valve", low = "4 mg/L", high = "6 mg/L" }
    [apparatus.b.blocks.recipes]
    type = "recipes"
    kind = "respirometer"
    volume = "1 L"
    omit = ["kla", "yield", "decay", "growth", "inhibition", "rbcod", "nitrification"]
    """)
    assert labctl("check", path).returncode == 0
