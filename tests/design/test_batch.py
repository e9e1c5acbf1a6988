import numpy as np
import pytest

from labctl.design.models.batch import Addition, Batch, organisms
from labctl.design.models.matrix import load_model

HOURS = np.arange(0, 13) * 3600.0


@pytest.mark.parametrize(
    ("name", "decay_per_d"), [("asm1", 0.3 * (1 - 0.67 * 0.92)), ("asm3", 0.2)], ids=["asm1", "asm3"]
)
def test_an_endogenous_sludge_starts_without_a_transient(name, decay_per_d):
    model = load_model(name)
    uptake, _ = Batch(model, 1000, {organisms(model)[0]: 1000}, ()).run(HOURS)
    assert -24 * np.diff(np.log(np.diff(uptake))) == pytest.approx(decay_per_d, rel=0.02)


@pytest.mark.parametrize(("addition", "oxygen"), [([], 10 * 4.33 / (1 + 0.24 * 0.08)), ([0], 0)])
def test_ammonium_takes_its_oxygen_unless_atu_went_in(addition, oxygen):
    model = load_model("asm1").with_parameters({"b_H": 0, "b_A": 0})
    additions = [*(Addition(each, stops_nitrifiers=True) for each in addition), Addition(600, {"S_NH": 10})]
    uptake, _ = Batch(model, 4, {"X_BH": 1000, "X_BA": 100}, additions).run(HOURS)
    assert uptake[-1] == pytest.approx(oxygen, abs=0.01)
