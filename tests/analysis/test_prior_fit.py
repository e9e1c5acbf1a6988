import numpy as np
import pytest

from labctl.analysis.prior_fit import Doubt, descend, slopes


def test_the_doubt_is_that_of_many_fits_with_a_held_unknown_wrong():
    rng = np.random.default_rng(1)
    design, free = rng.normal(0, 3, (12, 3)) + rng.normal(0, 6, (12, 1)), np.array([True, True, False])
    errors = []
    for truth in rng.normal(size=(800, 3)):
        readings = design @ truth + rng.normal(size=12)
        at, _ = descend(lambda at, readings=readings: design @ at - readings, np.zeros(3), free, 20, 1e-4)
        errors.append(at - truth)
    doubt = Doubt(slopes(lambda at: design @ at, np.zeros(3)), free)
    assert np.std(errors, axis=0) == pytest.approx(np.sqrt(np.diag(doubt.covariance())), rel=0.1)


def test_what_the_data_do_not_touch_keeps_its_doubt():
    doubt = Doubt(np.array([[100.0, 0]] * 5), np.array([True, True]))
    assert np.diag(doubt.covariance()) == pytest.approx([2e-5, 1], rel=1e-3)
    assert doubt.freedom() == pytest.approx(4, abs=1e-3)
