import numpy as np
import pytest

from labctl.analysis.dewatering import Funnel
from labctl.results.bench.srf import analyze_filtration
from support import made_tests
from support.respirograms import holds, warns

VOLUME = np.arange(10, 81, 5.0)


def analysed(time_s):
    return analyze_filtration({"a": (time_s, VOLUME)}, 10, Funnel())


def test_readings_that_lie_exactly_on_the_line_still_have_intervals():
    result = analysed(0.04 * VOLUME**2)
    assert not result.warnings
    assert all(each.low < 0.995 * each.value for each in result.estimates.values())


@pytest.mark.parametrize("power", [1.5, 3, 4])
def test_a_cake_that_does_not_grow_with_the_filtrate_is_flagged(power):
    result = analysed(np.round(600 * (VOLUME / 80) ** power))
    assert warns(result, "bends") or warns(result, "no straight")
    if srf := result.estimates.get("srf"):
        assert srf.high > 1.1 * srf.value


@pytest.mark.parametrize("by_marks", [True, False])
def test_the_interval_holds_the_truth(by_marks):
    runs = [made_tests.funnel(np.random.default_rng(seed), by_marks)["slope"] for seed in range(60)]
    assert np.mean([holds(*run) for run in runs]) >= 0.9
