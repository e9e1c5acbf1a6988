"""`labctl calibrate` against the real daemon, whose simulated probes read what each instruction asks for."""

import pytest

from support import labctl, reserved_port, wait_until
from support.daemons import Daemon, is_listening


@pytest.fixture(scope="module")
def calibrate(tmp_path_factory):
    port, recording = reserved_port(), tmp_path_factory.mktemp("daemon") / "run.db"
    options = (
        "--sim",
        "--speed",
        100,
        "--broker",
        "off",
        "--web",
        f"127.0.0.1:{port}",
        "--recording",
        recording,
    )
    with Daemon("respirometer", *options):
        wait_until(lambda: is_listening(port))

        def calibrate(*args, typed=(), expect=0):
            lines = "".join(f"{line}\n" for line in typed)
            return labctl(
                "calibrate", *args, "--url", f"127.0.0.1:{port}", input=lines, expect=expect, timeout=120
            )

        yield calibrate


def test_a_ph_probe_from_start_to_finish_with_a_slip(calibrate):
    first, slip, second, accept_and_back = ["", ""], ["", "10"], ["", "3,9"], ["what?", "", ""]
    done = calibrate("resp1.ph", typed=first + slip + second + accept_and_back)
    assert "refused: the slope is -100.0 %" in done.stderr
    assert done.stderr.endswith("resp1.ph is in service.\n")
    assert done.stdout.endswith("slope 96.8 %, offset +0.00 pH at pH 7.\n")
    assert "slope 96.8 %" in (kept := calibrate("resp1.ph", "--list").stdout)
    assert "in force" in kept


def test_one_that_was_left_is_shown_and_can_be_taken_up_again(calibrate):
    assert "stays out of control" in calibrate("resp2.acid", expect=1).stderr
    assert [line.split()[0] for line in calibrate().stdout.splitlines() if "OUT OF" in line] == ["resp2.acid"]
    done = calibrate("resp2.acid", typed=["", "5", "", "0.55", "1", "", ""])
    assert "0.1100 mL in each pulse" in done.stdout


def test_a_wrong_name(calibrate):
    assert "say which: resp1.ph, resp2.ph" in calibrate("ph", expect=2).stderr
    assert "Did you mean 'resp1.do'" in calibrate("resp1.d0", expect=2).stderr


def test_with_no_daemon_it_says_what_to_do():
    done = labctl("calibrate", "resp1.ph", "--url", f"127.0.0.1:{reserved_port()}", expect=1)
    assert "labctl run RIG" in done.stderr
