import json
import math

import numpy as np
import pytest
from typer.testing import CliRunner

from labctl.base.errors import InputError
from labctl.base.examples import EXAMPLES
from labctl.base.page import page
from labctl.cli.analyze import app
from labctl.results.registry import ANALYSES
from labctl.results.source import open_source
from labctl.tables.options import TableOptions
from support import labctl
from support.respirograms import simulate


def analyze(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False).stdout


@pytest.fixture(scope="module")
def recording(tmp_path_factory):
    """Both lines run the yield test, cut short."""
    folder = tmp_path_factory.mktemp("chain")
    rig = folder / "rig.toml"
    rig.write_text('scan = "5 s"\n' + (EXAMPLES / "respirometer.toml").read_text("utf-8"), "utf-8")
    recipes = [f"--recipe={line}=yield acclimatise=5h" for line in ("resp1", "resp2")]
    alone = "--broker", "off", "--web", "off"
    labctl(
        "run",
        rig,
        "--sim",
        "--speed",
        "max",
        "--for",
        "16h",
        *recipes,
        *alone,
        "--recording",
        folder / "y.db",
    )
    return folder / "y.db"


@pytest.fixture(scope="module")
def log(tmp_path_factory):
    path = tmp_path_factory.mktemp("log") / "log.csv"
    (dose,) = simulate(path, 6, [(2, {"acetate": 40})])
    return path, dose.time_s


def test_a_recording_needs_no_options(recording, tmp_path):
    found = json.loads(analyze("yield", recording, "--json", "--plot", tmp_path / "y.html"))
    assert found["analysis"] == "yield"
    assert [row["run"] for row in found["replicates"]] == ["resp1", "resp1", "resp2", "resp2"]
    y_h = found["results"]["y_h_20"]
    assert y_h["low"] < y_h["value"] == pytest.approx(0.527, abs=0.02)
    assert [each for each in found["warnings"] if "--surface-kla" not in each] == [
        "This is a simulated run: its figures were not measured."
    ]
    assert (tmp_path / "y.html").read_text(encoding="utf-8").count("<figure") == 6


def test_one_line_and_one_period(recording):
    found = json.loads(
        analyze("yield", recording, "--apparatus", "resp2", "--from", "0s", "--to", "11.5h", "--json")
    )
    assert [row["run"] for row in found["replicates"]] == ["resp2"]
    with pytest.raises(InputError, match="Did you mean 'resp"):
        analyze("yield", recording, "--apparatus", "resp3")


@pytest.mark.parametrize("name", ["decay", "growth", "inhibition", "rbcod", "nitrification"])
def test_the_wrong_analysis_gives_no_figure_and_says_why(recording, name):
    with open_source(recording, TableOptions()) as source:
        result = ANALYSES[name](source, "resp1", -math.inf, math.inf)
    assert not result.estimates
    assert any("No " in warning or "no " in warning for warning in result.warnings)
    assert "<figure" in page(name, result.as_parts())


def test_a_table_with_the_dose_given(log):
    text = analyze("yield", log[0], "--dose", f"{log[1] / 60}min=0.04g/L", "--temperature", "68 °F")
    row = next(line for line in text.splitlines() if line.startswith("Y_H at 20 °C"))
    assert float(row.split()[4]) == pytest.approx(0.527, abs=0.015)
    assert "no dose to evaluate" in analyze("yield", log[0])


def test_the_plots_of_our(log, tmp_path):
    analyze("our", log[0], "--plot", tmp_path / "our.html")
    assert (tmp_path / "our.html").read_text(encoding="utf-8").count("<figure") == 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--dose", "9h=40"], "lies outside the readings"),
        (["--dose", "2h=40kPa"], "--dose: kPa cannot be converted"),
        (["--dose", "2h", "--dose", "120min"], "twice for one time"),
        (["--vss", "0"], "--vss must be from"),
        (["--temperature", "Bath"], "has no 'Bath'"),
        (["--apparatus", "resp1"], "is a table"),
    ],
)
def test_bad_options(log, options, message):
    with pytest.raises(InputError, match=message):
        analyze("yield", log[0], *options)


def test_the_data_is_neither_counted_twice_nor_overwritten(log):
    with pytest.raises(InputError, match="given twice"):
        analyze("kla", log[0], log[0])
    with pytest.raises(InputError, match=r"ends in \.html"):
        analyze("our", log[0], "--plot", log[0])
    assert log[0].read_text(encoding="utf-8").startswith("Time")


@pytest.mark.parametrize(
    ("analysis", "text", "message"),
    [
        ("yield", "test,delta_o2\n1,15\n2,16\n", "also needs a column 'cod'"),
        ("yield", "delta_o2,cod\n15,40\n,40\n16,40\n", "line 3: 'delta_o2' needs a number"),
        ("decay", "test,b_per_hour\n1,0.01\n2,-0.01\n", "line 3: 'b_per_hour' needs a number from 0"),
        ("inhibition", "measure,concentration,control,test\npeak,1,2,3\nour,2,2,3\n", "line 2: 'measure'"),
    ],
)
def test_bad_tables_of_results(tmp_path, analysis, text, message):
    (tmp_path / "t.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        analyze(analysis, tmp_path / "t.csv")


def test_a_table_of_results_as_people_head_it(tmp_path):
    (tmp_path / "t.csv").write_text("Test;ΔO₂ (mg/L);COD (g/L)\n<b>A;16,0;0,04\nB;18,0;0,04\n", "utf-8")
    found = json.loads(analyze("yield", tmp_path / "t.csv", "--json", "--plot", tmp_path / "t.html"))
    assert found["results"]["y_h"]["value"] == pytest.approx(0.575)
    assert "<b>A" not in (tmp_path / "t.html").read_text(encoding="utf-8")


def test_our_from_kla_needs_the_air_on(log, tmp_path):
    with pytest.raises(InputError, match="'Air' is off"):
        analyze("our", log[0], "--kla", "25/h")
    simulate(tmp_path / "on.csv", 2, air_on=True)
    found = json.loads(analyze("our", tmp_path / "on.csv", "--kla", "25/h", "--from", "20min", "--json"))
    our, stderr = np.array([(point["our"], point["stderr"]) for point in found["points"]]).T
    assert our.mean() == pytest.approx(2.75, rel=0.1)
    assert our.std() == pytest.approx(stderr.mean(), rel=0.25)
