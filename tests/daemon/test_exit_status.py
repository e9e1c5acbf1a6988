"""systemd never starts again a daemon that exits with 2."""

import errno
import socket

import pytest

from labctl.base.errors import RefusedError
from labctl.base.listening import listen
from labctl.cli._retry import retry_if_unreachable
from support import labctl, reserved_port
from support.replays import SMALL, simulate

OFF = ("--broker", "off", "--web", "off")
TLS = f"mqtts://127.0.0.1:{reserved_port()}"


def run(folder, *options, top="", rig="rig.toml", expect):
    text = SMALL.read_text().replace('mqtt.broker = "off"', top)
    (folder / "rig.toml").write_text(text)
    return labctl("run", rig, "--sim", "--for", "1s", *OFF, *options, cwd=folder, expect=expect).stderr


@pytest.mark.parametrize("option", [("--web", "127.0.0.1:{}"), ("--broker", "embedded:{}")])
def test_a_port_that_is_taken_is_worth_a_retry(tmp_path, option):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        assert "in use" in run(tmp_path, option[0], option[1].format(taken.getsockname()[1]), expect=1)


@pytest.mark.slow
@pytest.mark.parametrize("command", ["view", "demo"])
def test_to_other_commands_it_is_bad_input_as_ever(tmp_path, command):
    words = [simulate(tmp_path / "a.db", 5)] if command == "view" else ["--broker", "off"]
    with socket.create_server(("127.0.0.1", 0)) as taken:
        web = f"127.0.0.1:{taken.getsockname()[1]}"
        assert "in use" in labctl(command, *words, "--web", web, expect=2).stderr


@pytest.mark.parametrize("failure", ["EADDRNOTAVAIL", "EMFILE"])
def test_an_address_that_is_not_there_yet_is_worth_a_retry(monkeypatch, failure):
    def fail(*_, **__):
        raise OSError(getattr(errno, failure), failure)

    monkeypatch.setattr(socket, "create_server", fail)
    with pytest.raises(RefusedError, match=failure), retry_if_unreachable():
        listen("127.0.0.1", 8080, "the dashboard", "--web")


@pytest.mark.parametrize(
    ("options", "top", "rig"),
    [
        (("--recording", "disk/lab/a.db"), "", "rig.toml"),
        ((), "", "disk/rig.toml"),
        ((), "", "disk/lab/rig.toml"),
        ((), "", "disk"),
        ((), 'include = ["disk/more.toml"]', "rig.toml"),
        ((), 'notify.webhook = "file:disk/hook"', "rig.toml"),
        (("--broker", TLS), 'mqtt.ca_file = "disk/ca.pem"', "rig.toml"),
    ],
    ids=["recording", "rig", "folder of the rig", "rig as a folder", "include", "secret", "certificate"],
)
def test_a_disk_that_is_not_mounted_yet_is_worth_a_retry(tmp_path, options, top, rig):
    (tmp_path / "disk").mkdir()
    assert "disk" in run(tmp_path, *options, top=top, rig=rig, expect=1)


def test_so_is_any_error_of_the_system(tmp_path):
    assert "too long" in run(tmp_path, "--recording", "a" * 300 + ".db", expect=1)


@pytest.mark.parametrize(
    ("options", "top", "rig"),
    [
        ((), "", "respirometr"),
        ((), "", "./rgi.toml"),
        ((), "scna = 1", "rig.toml"),
        ((), 'include = ["."]', "rig.toml"),
        ((), 'notify.webhook = "env:NOT_SET_ANYWHERE"', "rig.toml"),
        (("--broker", TLS), 'mqtt.ca_file = "rig.toml"', "rig.toml"),
        (("--broker", "embedded:99999"), "", "rig.toml"),
        (("--recording", "."), "", "rig.toml"),
        (("--recording", f"{SMALL}/a.db"), "", "rig.toml"),
    ],
)
def test_what_only_a_person_can_mend_is_not(tmp_path, options, top, rig):
    run(tmp_path, *options, top=top, rig=rig, expect=2)
