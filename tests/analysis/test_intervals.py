import numpy as np
import pytest
from scipy.signal import lfilter

from labctl.analysis.estimate import Estimate
from labctl.analysis.intervals import at_least, fit_curve, lack_of_fit, last_digit, stderr_of


@pytest.mark.parametrize(("count", "kept"), [(8, 0), (30, 0), (300, 0), (300, 0.8)])
def test_noise_is_seldom_taken_for_lack_of_fit(count, kept):
    noise = lfilter([1], [1, -kept], np.random.default_rng(1).normal(size=(300, count)))
    assert np.mean([lack_of_fit(row - row.mean()) > 0 for row in noise]) <= 0.03


@pytest.mark.parametrize("count", [24, 300])
def test_a_bend_is_found_with_its_size(count):
    bend = np.cos(np.linspace(0, 2 * np.pi, count))
    found = lack_of_fit(bend + np.random.default_rng(1).normal(0, 0.2, count))
    assert found == pytest.approx(bend.std(), rel=0.2)


def test_a_perfect_fit_keeps_the_error_of_the_resolution():
    fit = fit_curve(lambda p: p[0] - np.full(25, 3.0), [1], [0], [9], least_sd=0.1)
    assert stderr_of(fit.estimate(lambda p: p[0])) == pytest.approx(0.02, rel=0.1)
    assert at_least(Estimate(3, 3, 9), 1) == Estimate(3, 3 - 1.96, 9)
    assert at_least(Estimate(3, None, 3), 1).low is None
    assert [last_digit(values) for values in ([15.2, 16], [16, 16], [0.0093])] == [0.1, 1, 0.0001]
