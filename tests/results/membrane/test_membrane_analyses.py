import json

import numpy as np
import pytest

from labctl.base.errors import InputError
from labctl.results.membrane.flux_step import flux_step
from labctl.results.membrane.fouling import fouling
from labctl.results.membrane.log import MembraneColumns
from labctl.results.source import open_source
from labctl.tables.choose import FLUX, TMP
from labctl.tables.options import TableOptions
from support import labctl, reference
from support.membranes import made_up

OFFLINE = ("--sim", "--speed", "max", "--broker", "off", "--web", "off")


def table(path, header, rows):
    path.write_text("\n".join([header, *(",".join(map(str, row)) for row in rows)]), encoding="utf-8")
    return path


def analysed(analysis, path, units=None, **arguments):
    with open_source(path, TableOptions(units=units or {})) as source:
        return analysis(source, **arguments)


@pytest.fixture(scope="module")
def day():
    return list(made_up(0, 1, lambda d: 5 + 0.5 * d))


@pytest.fixture(scope="module")
def recording(tmp_path_factory):
    path = tmp_path_factory.mktemp("membranes") / "steps.db"
    labctl(
        "run",
        "mbr-sidestream",
        *OFFLINE,
        "--recording",
        path,
        "--recipe",
        "mbr=flux-step first=34LMH last=46LMH",
    )
    return path


def test_fouling_of_a_table(day, tmp_path):
    rows = [(t, tmp, flux, celsius) for t, _, tmp, flux, celsius in day]
    path = table(tmp_path / "log.csv", "Time (s),TMP (kPa),Flux (LMH),Temp (°C)", rows)
    done = labctl("analyze", "fouling", path, "--limit", "150mbar", "--json", "--plot", tmp_path / "p.html")
    result = json.loads(done.stdout)
    truth = {"reversible_rate": 0.05035, "irreversible_rate": 0.5, "recovery": 99, "days_to_clean": 18.15}
    for key, value in truth.items():
        assert result["results"][key]["low"] < value < result["results"][key]["high"]
        assert result["results"][key]["value"] == pytest.approx(value, rel=0.05)
    assert (len(result["cycles"]), result["warnings"]) == (144, [])
    assert (tmp_path / "p.html").read_text(encoding="utf-8").count("<figure") == 3


@pytest.mark.parametrize(
    ("header", "cells", "columns"),
    [
        (
            "TMP (mbar),Step",
            lambda on, tmp: (tmp * 10, "Filter" if on else "BW"),
            {"filtering": "Step=filter"},
        ),
        ("TMP (kPa),Step", lambda on, tmp: (tmp, 2 if on else 3), {"filtering": "Step = 2"}),
        ("TMP (kPa),Pump", lambda on, tmp: (-tmp, "on" if on else "off"), {"filtering": "Pump"}),
        ("TMP (kPa)", lambda on, tmp: (tmp,), {"filtering": "TMP>1"}),
        ("TMP (kPa),Flow (mL/min)", lambda on, tmp: (tmp, 100 * on), {"area_m2": 0.2}),
    ],
)
def test_the_ways_in_which_a_logger_tells_of_filtration(day, tmp_path, header, cells, columns):
    path = table(tmp_path / "log.csv", f"Time (s),{header}", [(t, *cells(on, tmp)) for t, on, tmp, *_ in day])
    result = analysed(fouling, path, columns=MembraneColumns(**columns), end_s=6000)
    assert len(result.tables["cycles"]) == 10
    assert result.estimates["reversible_rate"].value == pytest.approx(0.05, rel=0.05)
    assert "irreversible_rate" not in result.estimates
    assert any("about 8 h" in warning for warning in result.warnings)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "nothing tells when the membrane filters"),
        ({"columns": MembraneColumns(filtering="Step=filtre")}, "is never 'filtre'.*filter"),
        ({"columns": MembraneColumns(filtering="TMP>1 kPa")}, "write a bare number"),
        ({"columns": MembraneColumns(flow="TMP")}, "needs the membrane's area"),
        ({"apparatus": "mbr"}, "a table has no apparatus"),
        ({"start_s": 500}, "no reading in that period"),
    ],
)
def test_what_is_missing_is_named(tmp_path, arguments, message):
    path = table(
        tmp_path / "log.csv", "Time (s),TMP (kPa),Step", [(t, 5 + t / 99, "filter") for t in range(99)]
    )
    with pytest.raises(InputError, match=message):
        analysed(fouling, path, **arguments)


@pytest.mark.parametrize("tank", ["mbr_1", "mbr_2"])
def test_the_peak_flows_of_a_real_pilot_do_not_pass_for_fouling(tank):
    """Its TMP is no higher after ten days than at the start."""
    path = reference("recordings/sbr_mbr_pilot_2010-04-14.csv")
    columns = MembraneColumns(f"{tank}_tmp", f"{tank}_mode_1")
    result = analysed(fouling, path, {f"{tank}_tmp": "psi"}, columns=columns, limit_kpa=35)
    rate = result.estimates["irreversible_rate"]
    assert rate.low < 0 < rate.high
    assert abs(rate.value) < 0.5
    assert "days_to_clean" not in result.estimates


def test_cycles_worked_out_anew_are_those_that_were_recorded(recording):
    recorded = analysed(fouling, recording).tables["cycles"]
    anew = analysed(fouling, recording, columns=MembraneColumns(tmp="mbr.tmp")).tables["cycles"]
    assert len(recorded) >= 2
    for live, offline in zip(recorded, anew, strict=False):
        assert live == pytest.approx(offline, abs=1e-4)


def test_the_flux_step_recipe_finds_the_critical_flux_of_the_plant(recording):
    result = json.loads(labctl("analyze", "flux-step", recording, "--apparatus", "mbr", "--json").stdout)
    critical = result["results"]["critical_flux"]
    assert [critical[key] for key in ("low", "value", "high")] == pytest.approx([40, 43, 43], abs=0.05)
    onset = result["results"]["fouling_onset"]
    assert 41 < onset["low"] < 42 < onset["high"] < 43
    assert len(result["steps"]) == 5
    assert ["simulated" in warning for warning in result["warnings"]] == [True]


def deposit_from(onset):
    return lambda flux: 0.0007 * flux * max(flux - onset, 0)


def steps_table(
    path, fluxes, rise=lambda flux: 0.02 * max(flux - 27, 0), meter_noise=0.0, relax_s=0, swing_k=0.0
):
    rng, rows = np.random.default_rng(0), []
    for index, flux in enumerate(fluxes):
        for into_s in range(0, 900 + relax_s, 2):
            time_s, on = index * (900 + relax_s) + into_s, into_s < 900
            celsius = 20 + swing_k * np.sin(time_s / 290)
            tmp = flux / 5 + 0.5 * (1 - np.exp(-into_s / 80)) + rise(flux) * into_s / 60
            tmp = on * tmp * (1 - 0.024 * (celsius - 20)) + rng.normal(0, 0.02)
            rows.append(
                (time_s, f"{tmp:.3f}", f"{on * (flux + rng.normal(0, meter_noise)):.2f}", f"{celsius:.2f}")
            )
    return table(path, "Time (s),TMP (kPa),Flux (LMH),Temp (°C)", rows)


@pytest.mark.parametrize(
    ("fluxes", "keys"),
    [
        pytest.param([15, 20, 25, 30, 35], {"meter_noise": 0.8}, id="noisy flow meter"),
        pytest.param([15, 20, 25, 30, 35], {"relax_s": 60}, id="relaxation between steps"),
        pytest.param([15, 20, 25, 30, 35], {"swing_k": 0.6}, id="thermostat"),
        pytest.param([33, 15, 20, 25, 30, 35, 30, 25, 20], {}, id="up and down, after normal running"),
    ],
)
def test_flux_steps_of_another_logger(tmp_path, fluxes, keys):
    result = analysed(flux_step, steps_table(tmp_path / "steps.csv", fluxes, **keys))
    critical = result.estimates["critical_flux"]
    onset = result.estimates["fouling_onset"]
    assert (critical.value, critical.high) == pytest.approx((30, 30), abs=0.3)
    assert 23 < critical.low <= onset.low < 27 < onset.high < 30
    assert len(result.tables["steps"]) == 5
    assert len(result.plots()) == 2


@pytest.mark.parametrize(
    ("fluxes", "why"),
    [([10, 15, 20], "still steady at 20"), ([30, 35], "already at 30"), ([30], "no series")],
)
def test_steps_on_one_side_give_no_critical_flux(tmp_path, fluxes, why):
    result = analysed(flux_step, steps_table(tmp_path / "steps.csv", fluxes))
    assert not result.estimates
    assert why in result.warnings[0]


@pytest.mark.parametrize("truth", [23.9, 24.1, 25.5, 26.9])
def test_the_onset_is_found_wherever_it_lies_between_the_steps(tmp_path, truth):
    """At 23.9 and 26.9 the next step fouls too slowly to pass the threshold, or even to look unsteady."""
    path = steps_table(tmp_path / "steps.csv", range(15, 37, 3), deposit_from(truth))
    critical, onset = analysed(flux_step, path).estimates.values()
    assert critical.value == (30 if truth == 26.9 else 27)
    assert onset.value == pytest.approx(truth, abs=0.2)
    assert critical.low <= onset.low < truth < onset.high <= critical.high


@pytest.mark.parametrize(
    ("fluxes", "rises"),
    [
        pytest.param([15, 20, 25, 30], {30: 0.05}, id="one step over the threshold"),
        pytest.param([15, 20, 25, 30, 35], {30: 0.05, 35: 0.03}, id="a falling rise"),
        pytest.param([15, 20, 25, 30, 35], {30: 0.1, 35: 0.16}, id="a leap that the line does not explain"),
    ],
)
def test_without_an_onset_the_interval_reaches_a_step_lower(tmp_path, fluxes, rises):
    result = analysed(flux_step, steps_table(tmp_path / "steps.csv", fluxes, lambda flux: rises.get(flux, 0)))
    assert [(each.low, each.value) for each in result.estimates.values()] == [(20, 30)]
    assert "No onset" in result.warnings[0]


def test_a_source_reads_a_period_and_the_sample_before_it(recording):
    with open_source(recording, TableOptions()) as source:
        part = source.between(2000.5, 2100)
        whole, tmp = source.trace(TMP, "mbr.tmp"), part.trace(TMP, "mbr.tmp")
        assert tmp.time_s.tolist() == list(range(2000, 2101))
        assert tmp.values.tolist() == whole.at(tmp.time_s).tolist()
        assert set(part.trace(FLUX, "mbr.flux_setpoint").at(tmp.time_s)) == {40}
        assert source.events("recipe")
        assert not part.events("recipe")


def test_a_period_without_readings_is_told_where_they_lie(recording):
    with pytest.raises(InputError, match=r"Its rows run from \d s to 45\d\d s"):
        analysed(flux_step, recording, start_s=9000)
