"""Doses that were not given as asked, in analyses and in the report."""

import contextlib
import math
import shutil

import pytest

from labctl.base.signals import Event
from labctl.recording.writer import Writer
from labctl.results.registry import ANALYSES
from labctl.results.source import open_source
from labctl.tables.choose import Wanted
from labctl.tables.options import TableOptions
from support import labctl
from support.replays import simulate


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    return simulate(tmp_path_factory.mktemp("plain") / "run.db", 1200)


def with_events(plain, folder, *events):
    with contextlib.closing(Writer(path := shutil.copyfile(plain, folder / "run.db"))) as writer:
        writer.write(events)
    return path


def outcome(time_s, how, given_ml, apparatus="line"):
    data = {
        "signal": f"{apparatus}.acetate",
        "number": 1,
        "outcome": how,
        "asked_ml": 5.0,
        "given_ml": given_ml,
    }
    return Event(time_s, apparatus, "dose_outcome", f"a dose was {how}", data)


def dose(time_s, how):
    return Event(time_s, "line", "dose", "acetate", {"substance": "acetate", "amount": 20.0, "outcome": how})


def said(path, analysis="yield", start_s=-math.inf):
    with open_source(path, TableOptions()) as source:
        warnings = ANALYSES[analysis](source, None, start_s, math.inf).warnings
    return [warning for warning in warnings if "not given as asked" in warning]


@pytest.mark.parametrize("analysis", sorted(ANALYSES.keys() - {"flux-step", "fouling"}))
def test_every_analysis_of_doses_warns_once(plain, tmp_path, analysis):
    path = with_events(
        plain, tmp_path, outcome(300, "cut", 0.17), dose(300, "cut"), outcome(400, "not sent", 0)
    )
    (warning,) = said(path, analysis)
    assert "line: 2 doses" in warning and "cut (0.17 of 5 mL)" in warning and "not sent" in warning


def test_an_unknown_amount_is_said_to_be_a_guess(plain, tmp_path):
    assert "may be wrong" in said(with_events(plain, tmp_path, dose(300, "unknown")))[0]


def test_other_periods_and_other_vessels_are_not_warned_of(plain, tmp_path):
    path = with_events(plain, tmp_path, outcome(100, "cut", 1), outcome(900, "cut", 1, "other"))
    assert said(path) and not said(path, start_s=600)


def test_a_chattering_hold_pushes_no_dose_or_trouble_out_of_the_report(plain, tmp_path):
    holds = [Event(500 + n, "line", "hold", f"held {n}") for n in range(300)]
    troubles = [Event(9, "rig", kind, f"some {kind}") for kind in ("doubt", "stall", "wiring", "recording")]
    path = with_events(plain, tmp_path, outcome(300, "unknown", None), *troubles, *holds)
    labctl("report", path, "-o", tmp_path / "a.html")
    page = (tmp_path / "a.html").read_text("utf-8").rpartition("Doses not given as asked")[2]
    assert all(
        words in page for words in ("line.acetate", "not known", "held 299", *(e.message for e in troubles))
    )


def test_what_the_wire_tells_of_an_output_is_not_taken_for_it(plain):
    with open_source(plain, TableOptions()) as source:
        assert "rig.line_acid_open_time" in source.recording.signals
        assert source.candidates(Wanted("time", "--time", "s", "open")) == []


def test_a_dose_whose_outcome_came_after_the_period_is_named_beside_others(plain, tmp_path):
    (warning,) = said(with_events(plain, tmp_path, outcome(100, "not sent", 0), dose(300, "cut")))
    assert "2 doses" in warning and "acetate at 5 min, cut" in warning
