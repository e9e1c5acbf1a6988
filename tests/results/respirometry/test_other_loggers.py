"""Real logs by other people, each with no option but the choice between several probes."""

import csv
import statistics

import numpy as np
import pytest

from labctl.results.respirometry.respirogram import respirogram
from labctl.results.source import open_source
from labctl.tables.options import TableOptions
from support import reference


def analysed(name, **choices):
    with open_source(reference(f"recordings/{name}"), TableOptions()) as source:
        return respirogram(source, **choices)


def slopes(name):
    with reference(f"recordings/{name.rpartition('.')[0]}.slopes.csv").open() as file:
        return list(csv.DictReader(file))


def deviations(points, rows, first_row_s=0):
    """For each reference fall that a point overlaps, the relative difference."""
    return [
        abs(point.our / float(row["our_mg_l_h"]) - 1)
        for row in rows
        for point in points
        if float(row["fit_start_s"]) < point.end_s + first_row_s
        and point.start_s + first_row_s < float(row["fit_end_s"])
    ]


def test_the_urchin_gives_its_three_published_slopes():
    published = [-3600 * float(row["published_slope_mg_l_s"]) for row in slopes("urchin_intermittent.csv")]
    found = [point.our for point in analysed("urchin_intermittent.csv").points]
    assert found * 2 == pytest.approx(published, rel=0.1)


@pytest.mark.parametrize(
    ("name", "first_row_s", "falls"),
    [
        ("firesting_one_channel.txt", 561, 4),
        ("presens_oxy4.txt", 0, 3),
        ("witrox_intermittent.txt", 0, 4),
    ],
)
def test_every_real_fall_is_found_and_nothing_else(name, first_row_s, falls):
    points = analysed(name).points
    found = deviations(points, slopes(name), first_row_s)
    assert len(points) == len(found) == falls
    assert statistics.median(found) < 0.05
    assert max(found) < 0.15


def test_short_teeth_of_real_sludge_agree_with_the_long_falls_beside_them():
    points = analysed("sludge_onoff_labview_do1.lvm").points
    assert len(points) == 42
    # The reference slopes are those of the readings: 23 for the short teeth, 19 for the five low ones, and
    # 30 for the next four. The low ones lie at 0.8 mg/L and the others at 1, so oxygen limits them more.
    short, low, long = (
        statistics.median(point.our for point in points[rows]) for rows in np.s_[:32, 32:37, 37:41]
    )
    assert short == pytest.approx(long, rel=0.08)
    assert 0.8 * long < low < long
    assert 29.8 < long < 1.2 * 29.8  # their slopes are not corrected for the lag either


def test_two_excerpts_of_one_test_do_not_contradict_each_other_on_its_probe():
    low, high = (analysed(f"sludge_onoff_labview_{name}.lvm").measured_lag_s for name in ("do1", "do5"))
    assert low.low < high.value < low.high


def test_real_sludge_keeps_the_slopes_of_its_long_falls_and_exceeds_those_of_its_short_ones():
    name = "sludge_onoff_labview_do5.lvm"
    found, published = (
        [p.our for p in analysed(name).points],
        [float(r["our_mg_l_h"]) for r in slopes(name)[1:]],
    )
    assert found[-3:] == pytest.approx(published[-3:], rel=0.06)
    assert all(our > slope for our, slope in zip(found[:-3], published[:-3], strict=True))


@pytest.mark.parametrize("probe", ["Ox.1", "Ox.2", "Ox.3", "Ox.4"])
def test_closed_phases_with_the_flushes_cut_out(probe):
    name = "stickleback_four_chambers.csv"
    found = deviations(
        analysed(name, do=probe).points, [row for row in slopes(name) if row["channel"] == probe]
    )
    assert len(found) == 3
    assert (
        max(found) < 0.2
    )  # the published slopes cover only the first half of a phase, and fish are restless


@pytest.mark.parametrize("with_blower", [True, False])
def test_a_plant_logged_once_a_minute_in_tenths(with_blower):
    name, rows, found = "sbr_mbr_pilot_2010-04-14.csv", 0, []
    for tank in ("bio_1", "bio_2"):
        clean = [
            row
            for row in slopes(name)
            if row["channel"] == f"{tank}_do" and float(row["blow_flow_max"]) < 10
            if int(row["n"]) >= 5 and float(row["r2"]) >= 0.95
        ]
        result = analysed(name, do=f"{tank}_do", aeration=f"{tank}_blow_flow" if with_blower else None)
        rows, found = rows + len(clean), found + deviations(result.points, clean)
    assert len(found) > 0.9 * rows
    assert statistics.median(found) < 0.05


@pytest.mark.parametrize(
    ("name", "reason"),
    [
        ("procoda_reaeration.xls", "DO rises"),
        ("sludge_respirogram_single_pulse.txt", "air on"),
        ("minidot.txt", "levels off"),
    ],
)
def test_logs_that_hold_no_our_say_why(name, reason):
    result = analysed(name)
    assert result.points == []
    assert any(reason in rejection.reason for rejection in result.rejected)
