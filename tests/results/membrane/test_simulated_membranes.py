from itertools import pairwise

import pytest

from support.membranes import Mbr

HOUR_S = 3600


@pytest.mark.slow
@pytest.mark.parametrize(("rig", "flux"), [("mbr-sidestream", 40), ("mbr-submerged", 15)])
def test_fast_fouling_raises_an_alarm_and_a_change_of_flux_does_not(rig, flux):
    mbr = Mbr(rig)
    mbr.run(2.5 * HOUR_S)
    mbr.set(flux_setpoint=flux)
    mbr.run(4 * HOUR_S)
    assert mbr["recent_fouling_rate"] is not None
    assert not mbr.raised_s("fast_fouling")
    mbr.plant.inject("fouling", True)
    mbr.run(4 * HOUR_S)
    assert len(mbr.raised_s("fast_fouling")) == 1


def filter_times_s(mbr):
    phases = [e for e in mbr.events if e.kind == "phase" and e.data["signal"] == "mbr.filtration_phase"]
    return [
        after.time_s - before.time_s for before, after in pairwise(phases) if before.data["phase"] == "filter"
    ]


@pytest.mark.parametrize(
    ("flux", "rise", "shortest_s", "longest_s"),
    [
        pytest.param(31.8, 2, 900, 900, id="the filter time is the longest"),
        pytest.param(55, 0.1, 120, 121, id="and two minutes the shortest"),
        pytest.param(55, 2, 130, 400, id="between them the rise decides"),
    ],
)
def test_backwash_on_tmp_rise(flux, rise, shortest_s, longest_s):
    mbr = Mbr("mbr-sidestream")
    mbr.set(flux_setpoint=flux, backwash_tmp_rise=rise, filter_time=900)
    mbr.run(2000)
    times_s = filter_times_s(mbr)
    assert len(times_s) >= 2
    assert shortest_s <= min(times_s) <= max(times_s) <= longest_s
    if longest_s == 400:
        assert [c["tmp_end"] - c["tmp_start"] for c in mbr.cycles()] == pytest.approx(
            [2] * len(times_s), abs=0.2
        )


def test_a_rise_is_not_measured_from_the_start_of_an_earlier_run():
    mbr = Mbr("mbr-sidestream")
    mbr.set(flux_setpoint=20, backwash_tmp_rise=1)
    mbr.run(100)
    mbr.set(flux_setpoint=35, backwash_tmp_rise=0)
    mbr.run(600)
    mbr.set(backwash_tmp_rise=1)
    mbr.run(300)
    assert filter_times_s(mbr) == [450, 450]
