"""ASM1 against the IWA Benchmark Simulation Model No. 1, with the figures of bsm2-python (FAU-EVT)."""

from dataclasses import replace

import numpy as np
import pytest

from labctl.design.models.equilibrium import averaged_rest
from labctl.design.models.flowsheet import balances
from labctl.design.models.steady import steady_state
from support.models import plant

PLANT = 'temperature = "15 °C"\noxygen_saturation = "8 mg/L"'
# The influent, the underflow and tanks 1 to 5.
STATES = {
    "S_I": (30, 30, 30, 30, 30, 30, 30),
    "S_S": (69.5, 0.889493, 2.80821, 1.45879, 1.14954, 0.995324, 0.889493),
    "X_I": (51.2, 2247.05, 1149.13, 1149.13, 1149.13, 1149.13, 1149.13),
    "X_S": (202.32, 96.4143, 82.1349, 76.3862, 64.8549, 55.694, 49.3056),
    "X_BH": (28.17, 5004.65, 2551.77, 2553.39, 2557.13, 2559.18, 2559.34),
    "X_BA": (0, 292.92, 148.389, 148.309, 148.941, 149.527, 149.797),
    "X_P": (0, 884.274, 448.852, 449.523, 450.418, 451.315, 452.211),
    "S_O": (0, 0.490944, 0.00429844, 6.31319e-05, 1.71838, 2.42888, 0.490944),
    "S_NO": (0, 10.4152, 5.36994, 3.66197, 6.54088, 9.299, 10.4152),
    "S_NH": (31.56, 1.73333, 7.91788, 8.34441, 5.54795, 2.96739, 1.73333),
    "S_ND": (6.95, 0.68828, 1.21664, 0.882065, 0.828887, 0.766787, 0.68828),
    "X_ND": (10.59, 6.8972, 5.28489, 5.02909, 4.39243, 3.87901, 3.52718),
    "S_ALK": (7, 4.12558, 4.92771, 5.08017, 4.67479, 4.29346, 4.12558),
}


def test_one_aerated_tank():
    influent = {
        s: f"{STATES[s][0]} mg/L" for s in ("S_I", "S_S", "X_I", "X_S", "S_NO", "S_NH", "S_ND", "X_ND")
    }
    influent |= {"flow": "18446 m3/d", "X_H": "28.17 mg/L", "S_SMP": "0 mg/L", "S_ALK": "7 mol/m3"}
    tanks = {"one": {"volume": "1333 m3", "kla": "240 1/d"}}
    process = plant(PLANT, influent=influent, tanks=tanks, waste={"from": "one", "flow": "18446 m3/d"})
    published = {"S_S": 63.8577, "X_S": 195.543, "X_BH": 36.1897, "X_BA": 0, "X_P": 0.062766, "S_O": 7.32748}
    published |= {"S_NO": 0, "S_NH": 31.7048, "S_ND": 6.49409, "X_ND": 10.2557, "S_ALK": 7.01035}
    tank = steady_state(process).tanks["one"]
    assert {symbol: tank[symbol] for symbol in published} == pytest.approx(published, rel=1e-4)


def test_five_tanks_fed_the_published_underflow():
    sizes = [(1000, 0), (1000, 0), (1333, 240), (1333, 240), (1333, 84)]
    process = plant(
        PLANT,
        influent={"flow": "36892 m3/d"},
        waste={"from": "5", "flow": "36892 m3/d"},
        tanks={str(n): {"volume": f"{v} m3", "kla": f"{kla} 1/d"} for n, (v, kla) in enumerate(sizes, 1)},
        recycles={"internal": {"from": "5", "to": "1", "flow": "55338 m3/d"}},
    )
    (balance,) = balances(process)
    model = balance.model
    influent, underflow, *tanks = np.array([STATES[symbol] for symbol in model.components]).T
    supply = balance.supply.copy()
    supply[: len(influent)] = (influent + underflow) * 18446 / 1000
    state = averaged_rest(process, [replace(balance, supply=supply)])
    assert state.reshape(5, -1) == pytest.approx(np.array(tanks), rel=1e-4)
    our = -balance.reactions(state).reshape(5, -1)[:, model.oxygen] / 24
    assert our == pytest.approx([1.49, 0.02, 57.86, 53.66, 31.87], abs=0.006)
    assert model.tss(state.reshape(5, -1)[-1]) == pytest.approx(3269.84, rel=1e-4)
