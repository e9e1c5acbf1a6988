"""A replay by a release whose methods have been corrected since."""

import pytest

from labctl.control.blocks import our
from labctl.control.blocks.titration import Titration
from labctl.rig.load import parse_rig
from support.replays import assert_identical, replay, set_, simulate, small_rig

EARLY = (
    ("early = false", "early = true"),
    ('high = "do_high" }', 'high = "do_high", on_when = "our_ready" }'),
)


@pytest.fixture
def day(tmp_path):
    """Its air follows the OUR block, so that a change there would show downstream."""
    files = dict(small_rig(*EARLY[0]).files)
    rig = parse_rig({name: text.replace(*EARLY[1]) for name, text in files.items()})
    return simulate(tmp_path / "a.db", 3 * 3600, [(600, set_("line.ph_setpoint", 7.8))], rig)


def test_a_corrected_method_is_named_and_the_rest_is_still_checked(day, monkeypatch):
    monkeypatch.setattr(our, "early_point", lambda *_: None)
    assert not replay(day).agrees
    monkeypatch.setattr(our.Our, "method_version", our.Our.method_version + 1)
    assert "The method of line.our has been corrected" in assert_identical(day).notes[0]
    assert_identical(day, start="100min")
    monkeypatch.setattr(Titration, "step", Titration.rest)
    assert "line.base" in replay(day).text


def test_also_that_of_a_block_that_doses(day, monkeypatch):
    monkeypatch.setattr(Titration, "step", Titration.rest)
    monkeypatch.setattr(Titration, "method_version", 99)
    assert "line.ph_stat" in assert_identical(day).notes[0]


def test_a_session_after_the_correction_goes_on_from_what_the_daemon_had(tmp_path, monkeypatch):
    with monkeypatch.context() as earlier:
        earlier.setattr(our.Our, "method_version", 1)
        earlier.setattr(our.Our, "_fit", lambda *_: None)
        path = simulate(tmp_path / "a.db", 3600)
    assert_identical(simulate(path, 3600, at_s=3610))
