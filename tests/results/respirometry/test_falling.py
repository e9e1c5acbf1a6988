"""`recorded_falling` gives what the `our` block saw while the rig ran."""

import math
import shutil
from pathlib import Path

import numpy as np
import pytest

from labctl.control.blocks.our import Our
from labctl.results.respirometry.falling import recorded_falling
from labctl.results.source import Trace, open_source
from labctl.rig.load import parse_rig
from labctl.tables.choose import DO
from labctl.tables.options import TableOptions
from support import ROOT, labctl
from support.replays import do, set_, simulate

SBR = Path(__file__).with_name("sbr.toml").read_text("utf-8")
FALLING = "phase is aerobic and not aeration"
SHORT = [
    (1, set_(f"sbr.{phase}_time", seconds))
    for phase, seconds in {"fill": 60, "anaerobic": 60, "aerobic": 1200, "settle": 120, "decant": 60}.items()
]


def sbr(old=FALLING, new=FALLING):
    assert old in SBR
    return parse_rig({"sbr.toml": SBR.replace(old, new)})


@pytest.fixture
def live(monkeypatch):
    """The block's own answer in each scan, by its time."""
    answers, step = {}, Our.step

    def watched(self, state, io):
        answers[io.now] = bool(self.falling.holds(io.values))
        step(self, state, io)

    monkeypatch.setattr(Our, "step", watched)
    return answers


def falling_in(path, name="sbr.do", start_s=-math.inf, end_s=math.inf):
    with open_source(path, TableOptions()) as source:
        whole = source.trace(DO, name)
        within = (whole.time_s >= start_s) & (whole.time_s <= end_s)
        trace = Trace(whole.name, whole.unit, whole.time_s[within], whole.values[within])
        return trace.time_s, recorded_falling(source, trace), source.notes


def assert_as_live(path, live, **period):
    time_s, falling, _ = falling_in(path, **period)
    judged = np.isin(time_s, list(live))  # no block runs in the scan that shuts down
    assert judged.mean() > 0.99 and set(falling) == {0, 1}
    assert falling[judged].tolist() == [live[t] for t in time_s[judged]]


@pytest.mark.parametrize(
    "condition",
    [FALLING, "not aeration", "not aeration and do > 3 mg/L or phase is settle", "do < do_low or not mixer"],
)
def test_it_is_what_the_block_saw(tmp_path, live, condition):
    commands = [*SHORT, (700, set_("sbr.do_low", 3))]
    path = simulate(tmp_path / "run.db", 1800, commands, sbr(new=condition))
    assert_as_live(path, live)
    assert_as_live(path, live, start_s=130, end_s=1700)


def test_each_session_has_its_own_rig_and_a_series_is_one_run(tmp_path, live):
    path = simulate(tmp_path / "run.db", 1500, [*SHORT, (800, do("rig.new_recording"))], sbr())
    simulate(path, 600, SHORT, sbr(new="phase is not fill and aeration"), at_s=2000)
    simulate(path, 600, SHORT, sbr("{ fill = ", '{ idle = "fill_time", fill = '), at_s=90_000)
    assert len(list(tmp_path.glob("run.2*.db"))) == 1
    assert_as_live(path, live)


def test_a_session_without_the_block_is_left_out_with_a_note(tmp_path):
    without = sbr(f'[apparatus.sbr.blocks.our]\ntype = "our"\ndo = "do"\nfalling = "{FALLING}"', "")
    path = simulate(tmp_path / "run.db", 100, (), without)
    assert falling_in(path)[1] is None
    simulate(path, 100, (), sbr(new="not aeration"), at_s=200)
    time_s, falling, notes = falling_in(path)
    assert not falling[time_s < 150].any() and falling[time_s > 150].any()
    assert "no `our` block read sbr.do" in notes[-1]
    assert falling_in(path, end_s=150)[1] is None


def test_a_table_has_none_and_nor_has_its_import(tmp_path):
    (table := tmp_path / "log.csv").write_text("time (s),DO (mg/L)\n0,5\n10,4.9\n20,4.8\n")
    labctl("import", table, "-o", tmp_path / "log.db")
    assert falling_in(table, None)[1] is None
    assert falling_in(tmp_path / "log.db", None)[1] is None


def test_in_format_1_every_recorded_fit_lies_in_a_fall(tmp_path):
    shutil.copyfile(ROOT / "tests/promises/0.1.0/recordings/format-1.db", tmp_path / "run.db")
    with open_source(tmp_path / "run.db", TableOptions()) as source:
        fits = source.events("our")
        trace = source.trace(DO, f"{fits[0].apparatus}.do")
        falling = recorded_falling(source, trace)
    assert not falling.all()
    for fit in (fit.data for fit in fits if fit.apparatus == fits[0].apparatus):
        assert falling[(trace.time_s >= fit["start_s"]) & (trace.time_s <= fit["end_s"])].mean() == 1
