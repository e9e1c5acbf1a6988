import json
from contextlib import closing

import pytest
from pytest import approx

from labctl.base.errors import InputError
from labctl.base.frames import Frame
from labctl.base.signals import Event, Quality, Role, Signal
from labctl.design.sizing.measured import Measurement
from labctl.recording.format import Session
from labctl.recording.writer import Writer
from labctl.results.pilot import read_pilot
from support import labctl
from support.sizing import sized, values

SIGNALS = (
    Signal("mbr.net_flux", Role.DERIVED, unit="LMH"),
    Signal("mbr.permeability", Role.DERIVED, unit="LMH/bar"),
    Signal("mbr.mlss", Role.SETPOINT, unit="g/L", held=True),
)


def record(path, samples=(), events=(), mode="live"):
    """The samples are a day apart."""
    frames = [Frame(day * 86_400_000, each) for day, each in enumerate(samples)]
    with closing(Writer(path)) as writer:
        writer.write([Session(0, None, mode, "1", "pilot", {}, SIGNALS), *frames, *events])
    return path


def result(analysis, key, value, unit, warnings=()):
    results = {key: {"value": value, "low": None, "high": None, "unit": unit}, "other": {"value": 1}}
    return Event(60, "resp1", "result", "", {"analysis": analysis, "results": results, "warnings": warnings})


@pytest.fixture
def membranes(tmp_path):
    fluxes = [24.0, 25.0, Quality.BAD, 0.0, 0.0, 0.0, 25.0, 26.0, 60.0]
    samples = [{"mbr.net_flux": flux, "mbr.permeability": 200.0} for flux in fluxes]
    samples[0]["mbr.mlss"] = 6.0
    return record(tmp_path / "mbr.db", samples)


@pytest.fixture
def kinetics(tmp_path):
    events = [
        result("yield", "y_h_20", 0.639, "g COD/g COD", ["The OUR did not return to its baseline."]),
        result("decay", "b_h_20", 0.2, "1/d"),
        result("growth", "mu_max_20", 0.125, "1/h"),
        result("growth", "k_s", None, "mg/L"),
    ]
    return record(tmp_path / "resp.db", events=events)


def test_measurements_replace_the_defaults(membranes, kinetics):
    by_hand = {
        "membrane.net_flux": "25 LMH",
        "membrane.permeability": "200 LMH/bar",
        "kinetics.y_h": 0.45,
        "kinetics.b_h": "0.2 1/d",
        "kinetics.mu_max": "3 1/d",
    }
    assert values("mbr", {}, read_pilot([membranes, kinetics])) == approx(values("mbr", by_hand))


def test_a_yield_that_growth_does_not_give_is_questioned(tmp_path):
    stored = record(tmp_path / "resp.db", events=[result("yield", "y_h_20", 0.85, "g COD/g COD")])
    assert "0.85 is more than growth gives" in labctl("size", "mbr", "example", "--from", stored).stderr


def test_the_command_says_what_it_took(membranes, kinetics):
    done = labctl("size", "mbr", "example", "--from", membranes, "--from", kinetics, "--beside", "cas")
    assert f"net_flux = 25 LMH: taken\n      mbr.net_flux in {membranes}, median of 5 samples" in done.stdout
    assert done.stdout.count("kinetics.y_h = 0.45 g VSS/g COD: taken") == 2
    assert "mbr.mlss = 6000 mg/L: not taken" in done.stdout
    assert "did not return to its baseline" in done.stderr
    assert "The pilot ran at 6000 mg/L" in done.stderr
    assert "under a week" not in done.stderr
    assert "simulated" not in done.stderr


def test_json_says_what_it_took(kinetics):
    pilot = json.loads(labctl("size", "mbr-carbon", "example", "--from", kinetics, "--json").stdout)["pilot"]
    assert {key for key in pilot if pilot[key]["taken"]} == {
        "kinetics.y_h",
        "kinetics.b_h",
        "kinetics.mu_max",
    }


def test_a_value_in_the_file_wins(membranes):
    design = sized("mbr", {"membrane.net_flux": "18 LMH"}, read_pilot([membranes]))
    assert design.steps["net_flux"].value == 18
    assert "the file gives 18 LMH" in design.pilot["membrane.net_flux"].reason
    assert design.pilot["membrane.permeability"].taken


def test_the_critical_flux_caps_the_net_flux(membranes, tmp_path):
    steps = record(tmp_path / "steps.db", events=[result("critical-flux", "critical_flux", 28, "LMH")])
    assert values("mbr", {}, read_pilot([membranes, steps]))["net_flux"] == approx(22.4)


@pytest.mark.parametrize(
    ("more", "flux", "why"),
    [({"fouling_onset": {"value": 26}}, 26, "the onset of fouling"), ({}, 25, "the lower end")],
)
def test_the_design_takes_a_flux_below_the_step_that_fouled(tmp_path, more, flux, why):
    results = {"critical_flux": {"value": 28, "low": 25, "high": 28, "unit": "LMH"}, **more}
    steps = record(tmp_path / "steps.db", events=[Event(60, "mbr", "result", "", {"results": results})])
    offer = sized("mbr", {}, read_pilot([steps])).pilot["membrane.critical_flux"]
    assert (offer.value, offer.taken) == (flux, True)
    assert why in offer.source
    assert "critical flux of 28 LMH" in offer.source


def test_repeated_tests_give_their_median_and_a_repeated_file_counts_once(tmp_path, kinetics):
    more = record(tmp_path / "more.db", events=[result("decay", "b_h_20", b, "1/d") for b in (0.1, 0.11)])
    design = sized("cas", {}, read_pilot([kinetics, more, kinetics]))
    assert design.pilot["kinetics.b_h"].value == 0.11
    assert "b_h_20 ranges from 0.1 to 0.2 1/d" in " ".join(design.warnings)


def test_a_short_simulated_run_is_doubted(tmp_path):
    run = record(tmp_path / "sim.db", [{"mbr.net_flux": 20.0}] * 3, mode="simulated")
    warnings = " ".join(sized("mbr", {}, read_pilot([run])).warnings)
    assert "holds a simulated run" in warnings
    assert "covers 2 d" in warnings


def test_an_impossible_measurement_is_left_out():
    design = sized("cas", {}, [Measurement("b_h_20", -0.1, "a test")])
    assert not design.pilot["kinetics.b_h"].taken
    assert design.steps == sized("cas").steps


def test_a_washout_names_the_measurement_behind_it():
    with pytest.raises(InputError, match=r"wash out.*From the pilot: kinetics.mu_max = 0.1 1/d"):
        sized("cas", {}, [Measurement("mu_max_20", 0.1, "a test")])


def test_membrane_figures_alone_do_nothing_for_a_conventional_plant(membranes):
    assert "nothing that this method takes" in " ".join(sized("cas", {}, read_pilot([membranes])).warnings)


def test_a_recording_without_measurements_is_refused(tmp_path):
    with pytest.raises(InputError, match="holds nothing that sizing can use"):
        read_pilot([record(tmp_path / "idle.db", [{"mbr.net_flux": Quality.STALE}])])
