import asyncio
import re
import tomllib

import pytest

from labctl.devices.check import check_devices
from labctl.rig.load import load_rig
from support import ROOT, labctl, wait_until
from support.devices import EmulatorProcess, plan


def test_emulate_takes_faults_and_safe_reports_what_it_could_not_reach(tmp_path):
    file = tmp_path / "emulated.toml"
    with EmulatorProcess("respirometer", file) as emulator:
        assert "Every output is at its safe value" in labctl("safe", file).stdout
        wait_until(lambda: emulator.level("resp2.aeration") == "on")
        assert "resp1.aeration relays.relay1 on" in emulator.changes

        assert "Did you mean 'silent'" in emulator.type("relays silnt")
        assert emulator.type("relays unplugged") == "relays unplugged on"
        assert "relays may not be safe: 127.0.0.1" in labctl("safe", file, expect=1).stderr
        assert emulator.type("relays unplugged off") == "relays unplugged off"
        assert all(finding.ok for finding in asyncio.run(check_devices(load_rig(file).devices)))

        assert "another emulator" in labctl("emulate", "respirometer", "--write", file, expect=2).stderr
        emulator.process.stdin.close()
        emulator.process.terminate()
        assert emulator.process.wait(30) == 0
    assert not list(tmp_path.glob("*.ports/tty-*"))


def test_a_first_run_finds_ports_and_notes_them_for_the_next(tmp_path):
    with EmulatorProcess("respirometer", file := tmp_path / "emulated.toml", reserve_ports=False):
        port = tomllib.loads(text := file.read_text("utf-8"))["devices"]["relays"]["tcp_port"]
        assert f"\n# relays listens on port {port}\n" in text
        assert "Every output is at its safe value" in labctl("safe", file).stdout


def test_emulate_never_overwrites_a_file_of_the_users(tmp_path):
    own = tmp_path / "rig.toml"
    own.write_text(text := (ROOT / "config" / "respirometer.toml").read_text())
    assert "was not written by `labctl emulate`" in labctl("emulate", own, "--write", own, expect=2).stderr
    assert own.read_text() == text


@pytest.mark.parametrize(
    "listing",
    re.findall(r"(?s)```toml\n(\[devices.*?)```", (ROOT / "docs/devices.md").read_text()),
    ids=lambda text: text.split()[0],
)
def test_the_manuals_devices_are_valid(listing):
    assert plan(tomllib.loads(listing)["devices"])
