"""Other people's figures."""

import csv
import json

import numpy as np
import pytest

from support import labctl, reference


def analysed(analysis, name, *options):
    path = reference(f"tables/{name}.csv")
    with path.open() as file:
        published = list(csv.DictReader(file))
    return json.loads(labctl("analyze", analysis, path, "--json", *options).stdout), published


def test_every_yield():
    found, published = analysed("yield", "yield")
    for row, paper in zip(found["replicates"], published, strict=True):
        assert row["y_h"] == pytest.approx(float(paper["published_y"]), abs=0.001)
        assert row["y_h_20"] == pytest.approx(float(paper["published_y20"]), abs=0.001)
    assert found["results"]["y_h_20"]["value"] == pytest.approx(0.527, abs=0.001)
    assert found["results"]["y_h_20_sd"]["value"] == pytest.approx(0.063, abs=0.001)


def test_every_decay_rate():
    found, published = analysed("decay", "decay", "--yield", "0.527")
    for row, paper in zip(found["replicates"], published, strict=True):
        assert row["b_h_20"] == pytest.approx(float(paper["published_b20_per_day"]), abs=0.001)
    assert found["results"]["b_h_20"]["value"] == pytest.approx(0.222, abs=0.001)
    assert found["results"]["b_h_20_sd"]["value"] == pytest.approx(0.047, abs=0.001)
    assert found["results"]["b_h_asm1_20"]["value"] == pytest.approx(0.430, abs=0.001)


def test_every_inhibition_and_the_ec50_of_chromium():
    found, published = analysed("inhibition", "chromium", "--vss", "2000mg/L")
    ours = {(r["measure"], r["run"], r["concentration"]): r["inhibition"] for r in found["replicates"]}
    assert len(ours) == len(published)
    for paper in published:
        key = paper["measure"], f"line {paper['line']}", float(paper["concentration"])
        assert ours[key] == pytest.approx(float(paper["published_inhibition"]), abs=0.01)
    results = found["results"]
    assert results["ec50_delta_o2"]["value"] == pytest.approx(214, abs=1)
    assert results["specific_ec50_delta_o2"]["value"] == pytest.approx(107, abs=1)
    assert results["ec50_delta_o2_fit"]["low"] < 210 < results["ec50_delta_o2_fit"]["high"]


@pytest.fixture
def do_alone(tmp_path):
    lines = reference("recordings/sludge_respirogram_single_pulse.txt").read_text().splitlines()
    (tmp_path / "do.txt").write_text("\n".join(line.rpartition("\t")[0] for line in lines))
    return tmp_path / "do.txt"


def test_a_real_pulse_under_continuous_aeration(do_alone):
    found = json.loads(labctl("analyze", "yield", do_alone, "--json").stdout)
    assert found["results"]["delta_o2"]["value"] == pytest.approx(12.43, rel=0.05)
    assert found["results"]["kla"]["value"] == pytest.approx(0.257 * 60, rel=0.05)
    assert "y_h" not in found["results"]
    assert any("--cod" in warning for warning in found["warnings"])


def test_its_our_from_kla(do_alone):
    options = (
        "--kla",
        "0.257/min",
        "--saturation",
        "8.47 mg/L",
        "--from",
        "5min",
        "--to",
        "20min",
        "--vss",
        "2",
    )
    points = json.loads(labctl("analyze", "our", do_alone, *options, "--json").stdout)["points"]
    time_min, _, our = np.loadtxt(reference("recordings/sludge_respirogram_single_pulse.txt"), skiprows=2).T
    published = [60 * our[np.abs(60 * time_min - point["time_s"]) < 30].mean() for point in points]
    assert len(points) == 15
    assert [point["our"] for point in points] == pytest.approx(published, rel=0.05)
    assert np.mean([point["our"] for point in points]) == pytest.approx(30.7, rel=0.01)
    assert points[0]["specific_our"] == points[0]["our"] / 2
