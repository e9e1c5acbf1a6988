import json

import numpy as np
import pytest

from labctl.analysis.dewatering import Funnel, fit_filtration, specific_resistance, time_to_filter_s
from labctl.analysis.intervals import NoFigureError
from support import labctl

# 1 g of solids in 80 mL of filtrate is 12.5 kg/m³, and the filter has 63.6 cm².
SRF = 4.24e12
SLOPE_S_ML2 = SRF * 1.002e-3 * 12.5 / (2 * 6.362e-3**2 * 49e3) / 1e12
VOLUME = np.array([*range(10, 85, 5), 83, 85, 86], dtype=float)
TIME = SLOPE_S_ML2 * VOLUME**2 + 0.2 * VOLUME + 4 * np.maximum(VOLUME - 80, 0) ** 2


@pytest.mark.parametrize("start_s", [0, TIME[0]])
def test_the_bend_at_the_end_is_left_out_whenever_the_clock_starts(start_s):
    filtration = fit_filtration(TIME - start_s, VOLUME)
    assert filtration.volume_ml[filtration.straight][-1] == 80
    assert specific_resistance(filtration, 10, Funnel()).value == pytest.approx(SRF, rel=0.002)


def test_time_to_filter():
    assert time_to_filter_s(TIME, VOLUME, 104).value == pytest.approx(SLOPE_S_ML2 * 52**2 + 10.4, rel=0.002)
    with pytest.raises(NoFigureError, match="half of the sample"):
        time_to_filter_s(TIME[:5], VOLUME[:5], 100)


def test_water_has_no_cake():
    with pytest.raises(NoFigureError, match="no straight, rising part"):
        fit_filtration(VOLUME / 5, VOLUME)


def test_replicates_from_the_command(tmp_path):
    paths = [tmp_path / "a.csv", tmp_path / "b.csv"]
    for path, factor in zip(paths, (0.98, 1.02), strict=True):
        rows = "".join(f"{v:g};{factor * t / 60:.3f}\n" for t, v in zip(TIME, VOLUME, strict=True))
        path.write_text("Filtrate (mL);Time (min)\n" + rows.replace(".", ","))
    done = labctl("analyze", "srf", *paths, "--solids", "10g/L", "--json", "--plot", tmp_path / "plots.html")
    srf = json.loads(done.stdout)["results"]["srf"]
    assert (srf["value"], srf["unit"]) == (pytest.approx(SRF, rel=0.01), "m/kg")
    assert srf["low"] < 0.98 * SRF
    assert (tmp_path / "plots.html").read_text(encoding="utf-8").count("<figure") == 2
