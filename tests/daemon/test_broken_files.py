"""A start after a kill, with a recipe or the rig file broken meanwhile."""

import pytest

from support import labctl, reserved_port, wait_until
from support.wired import WiredRig

PUMP = "relays.relay1"
pytestmark = pytest.mark.slow


def test_a_broken_recipe_disables_only_itself(tmp_path):
    with WiredRig(tmp_path) as lab:
        lab.kill_with_pump_on()
        (recipes := lab.file.with_name("recipes")).mkdir()
        (recipes / "mine.toml").write_text('description = "Mine"\nsteps = [{ wiat = "1 s" }]')
        assert "Did you mean 'wait'" in labctl("check", lab.file, expect=2).stderr
        web = f"127.0.0.1:{reserved_port()}"
        with lab.running(PUMP, "--web", web) as daemon:
            wait_until(lambda: "the recipe mine is disabled" in daemon.log)
            refusal = labctl("do", "tank.recipe", "mine", "--url", f"http://{web}", expect=1).stderr
            assert "Did you mean 'wait'" in refusal
            daemon.stop()
        assert len(lab.events("broken_recipe")) == 1


def test_a_start_that_is_refused_leaves_nothing_on(tmp_path):
    with WiredRig(tmp_path) as lab:
        lab.kill_with_pump_on()
        lab.file.write_text("[")
        assert "its outputs were made safe" in labctl("run", lab.file, expect=2).stderr
        lab.becomes(PUMP, "on", "off")
