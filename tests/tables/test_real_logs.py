"""Other people's logs, checked against what their publishers and the reference files say of them."""

import csv
import datetime as dt

import numpy as np
import pytest

from labctl.base.errors import InputError
from labctl.results.source import open_source
from labctl.tables.choose import DO, TEMPERATURE, TMP
from labctl.tables.options import TableOptions
from labctl.tables.timeline import read_log
from support import reference

PILOT = "sbr_mbr_pilot_2010-04-14.csv"

# File, rows, seconds from first to last, start in UTC, --do, first and last DO in mg/L.
LOGS = [
    ("sludge_onoff_labview_do5.lvm", 1842, 4497.65625, "2014-01-09T09:12:56", None, 8.709185, 3.99159),
    ("sludge_onoff_labview_do1.lvm", 1659, 4998.25, "2014-01-09T11:42:56", None, 1.405425, 0.670762),
    ("sludge_respirogram_single_pulse.txt", 2745, 46.296875 * 60, None, None, 8.48823381, 8.45773809),
    (PILOT, 14372, 10 * 86400 - 60, "2010-04-14T00:00:00", "bio_2_do", 0.2, 0.5),
    ("urchin_intermittent.csv", 4831, 4830, None, None, 7.17, 6.59),
    ("stickleback_four_chambers.csv", 1800, 2972, "2013-12-12T15:30:23", "ox.4", 8.43, 7.07),
    ("firesting_one_channel.txt", 3600, 3599, "2016-08-02T14:01:07", None, 7.3042, 6.5552),
    ("presens_oxy4.txt", 1464, 26.41 * 60, "2018-08-21T07:55:07", None, 0.9697 * 8.35, 0.7928 * 8.35),
    ("witrox_intermittent.txt", 12871, 12899, "2015-07-03T04:59:39", None, 8.156, 7.763),
    ("procoda_reaeration.xls", 76, 375.004, None, None, -0.305203557, 4.797647953),
    ("minidot.txt", 145, 86400, "2022-03-01T23:39:00", None, 10.468, 10.538),
]


def source(name, **options):
    return open_source(reference(f"recordings/{name}"), TableOptions(**options))


@pytest.mark.parametrize(("name", "rows", "span_s", "start", "column", "first", "last"), LOGS)
def test_times_and_values(name, rows, span_s, start, column, first, last):
    with source(name) as log:
        do = log.trace(DO, column)
    assert (len(do.values), do.time_s[0], do.time_s[-1]) == (rows, 0, pytest.approx(span_s, abs=1e-3))
    assert do.values[[0, -1]] == pytest.approx([first, last], rel=1e-3 if "presens" in name else 1e-12)
    assert not np.isnan(do.values).any()

    options = TableOptions(dates="month-first" if "firesting" in name else None)
    _, timeline = read_log(reference(f"recordings/{name}"), options)
    found = timeline.start_s and f"{dt.datetime.fromtimestamp(timeline.start_s, dt.UTC):%Y-%m-%dT%H:%M:%S}"
    assert (found, timeline.start_doubt) == (start, "")


@pytest.mark.parametrize(
    ("name", "first_row_s"),
    [
        ("sludge_onoff_labview_do5.lvm", 0),
        ("sludge_onoff_labview_do1.lvm", 9000.28125),
        ("urchin_intermittent.csv", 0),
        ("stickleback_four_chambers.csv", 0),
        ("firesting_one_channel.txt", 561),
        ("presens_oxy4.txt", 0),
        ("witrox_intermittent.txt", 0),
        (PILOT, 0),
    ],
)
def test_reference_windows_give_the_reference_slopes(name, first_row_s):
    slopes = reference(f"recordings/{name}").with_suffix(".slopes.csv")
    with source(name, saturation="8.36 mg/L") as log:  # as the PreSens reference assumes
        for window in csv.DictReader(slopes.read_text().splitlines()):
            do = log.trace(DO, window.get("channel"))
            time_s = do.time_s + first_row_s
            inside = (time_s > float(window["fit_start_s"]) - 0.01) & (
                time_s < float(window["fit_end_s"]) + 0.01
            )
            assert inside.sum() == int(window["n"])
            our = -3600 * np.polyfit(time_s[inside], do.values[inside], 1)[0]
            assert our == pytest.approx(float(window["our_mg_l_h"]), rel=1e-3)


def test_equally_good_columns_are_listed():
    with source(PILOT) as log, pytest.raises(InputError, match=r"'bio_1_do' \(2\), 'bio_2_do' \(3\).*--do"):
        log.trace(DO)


def test_units_that_the_file_does_not_give():
    with source(PILOT) as log, pytest.raises(InputError, match="--unit 'bio_1_temp=°F'"):
        log.trace(TEMPERATURE)
    with source(PILOT, units={"bio_1_temp": "degF", "MBR_1_TMP": "psi"}) as log:
        assert log.trace(TEMPERATURE).values[0] == pytest.approx(17.778, abs=1e-3)
        assert log.trace(TMP, "7").values[-1] == pytest.approx(1.2 * 6.894757)


def test_a_counter_that_disagrees_with_the_clock_is_named():
    with source("presens_oxy4.txt") as log:
        assert any("differs by up to 2" in note for note in log.notes)
    with source("presens_oxy4.txt", time="2") as log:
        assert log.trace(DO).time_s[-1] == 1463
