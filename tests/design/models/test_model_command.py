import json

import pytest

from labctl.base.page import Heading, PageTable, Plot, page, plot_text
from labctl.design.models.grid import Point
from labctl.design.models.steady import steady_state
from support import labctl, program
from support.models import ALTERNATING, SUBMERGED, plant, rig_file


def test_the_submerged_example_matches_the_check_of_the_published_matrix():
    result = json.loads(labctl("model", "steady", "mbr-submerged", "--json").stdout)
    check = {"S_SMP": 15.45, "soluble_cod": 114.3, "S_NO": 23.39, "S_NH": 0.88, "particulate_cod": 9789}
    assert result["model"] == "asm3-smp"
    assert {key: result["tanks"]["aerobic"][key] for key in check} == pytest.approx(check, rel=0.005)


def test_the_side_stream_example_gives_a_cycle_mean():
    lines = labctl("model", "steady", "mbr-sidestream").stdout.splitlines()
    assert lines[0] == "Mean over the settled cycle by asm1 at 15 °C."
    solids = next(line for line in lines if line.startswith("tss")).split()
    assert float(solids[-3]) == pytest.approx(8000, rel=0.1)  # as measured in the alternating tank


def test_another_model_takes_measured_results_and_leaves_the_rigs_parameters(tmp_path):
    rig = rig_file(tmp_path, a=ALTERNATING, b=SUBMERGED + "parameters = { K_S = 30 }")
    result = tmp_path / "yield.json"
    result.write_text(json.dumps({"results": {"y_h_20": {"value": 0.6, "unit": ""}}}))
    done = labctl("model", "steady", rig, "--apparatus", "b", "--model", "asm1", "--measured", result)
    assert "Own parameters, at 15 °C: Y_H 0.6.\n" in done.stdout
    assert "runs without them" in done.stderr


@pytest.mark.parametrize(
    ("plants", "args", "message"),
    [
        ({"a": SUBMERGED, "b": SUBMERGED}, ["steady"], "--apparatus with one of: a, b"),
        ({"a": SUBMERGED}, ["steady", "--model", "asm3smp"], "Did you mean 'asm3-smp'"),
        ({"a": SUBMERGED}, ["sweep", "-o", "plant.toml"], "End the name in .html"),
    ],
)
def test_bad_input_exits_with_2(tmp_path, plants, args, message):
    assert message in labctl("model", *args, rig_file(tmp_path, **plants), expect=2, cwd=tmp_path).stderr


def test_a_rig_with_no_process_table_is_told_so():
    assert "has no [apparatus.NAME.process]" in labctl("model", "steady", "respirometer", expect=2).stderr


@pytest.fixture(scope="module")
def browser():
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program("chromium"))


def opened(browser, file):
    """The page, and the errors and requests that it caused."""
    tab, trouble = browser.new_page(offline=True), []
    tab.on("pageerror", lambda error: trouble.append(error))
    tab.on("request", lambda request: request.url.startswith("http") and trouble.append(request.url))
    tab.goto(file.as_uri())
    tab.wait_for_function("[...document.querySelectorAll('figure')].every(f => f.querySelector('.xtick'))")
    return tab, trouble


@pytest.mark.slow
def test_a_sweep_ranks_rates_and_plots(tmp_path, browser):
    axes = ["--srt", "3,20,50", "--do", "1 to 2 by 1", "--recycle", "200,400"]
    options = ["--limit", "ammonium=2", "--limit", "nitrate=24", "--best", "2", "-o", tmp_path / "study.html"]
    done = labctl("model", "sweep", rig_file(tmp_path, mbr=SUBMERGED), *axes, *options, "--json")
    assert "Steady states: 12 of 12" in done.stderr
    scenarios = json.loads(done.stdout)["scenarios"]
    assert [s["score"] for s in scenarios] == sorted(s["score"] for s in scenarios)
    assert [bool(s["robustness"]) for s in scenarios] == [True] * 2 + [False] * 10
    first, last = scenarios[0], scenarios[-1]
    assert (first["meets_limits"], last["sludge_age_d"], last["exceeded"]) == (True, 3, ["ammonium"])

    point = Point(first["sludge_age_d"], first["do_mg_l"], first["recycle_l_d"])
    usual, wet = (steady_state(point.applied_to(plant(influent={"flow": f"{q} L/d"}))) for q in (105, 115.5))
    assert first["quality"] == pytest.approx(usual.quality)
    expected = (wet.quality["nitrate"] / usual.quality["nitrate"] - 1) / 0.1
    assert first["robustness"]["sensitivities"]["nitrate"]["flow +10 %"] == pytest.approx(expected)

    tab, trouble = opened(browser, tmp_path / "study.html")
    assert tab.locator("figure").count() == 4
    assert tab.locator(".scatterlayer .point").count() == 12
    assert trouble == []


def test_text_stays_text_on_a_page(tmp_path, browser):
    text = '</script><b>R&D\'s "tank"</b> &lt; 5 µm'
    plot = Plot([{"y": [1, 2]}], {"title": {"text": plot_text(text)}})
    file = tmp_path / "page.html"
    file.write_text(page(text, [Heading(text), text, PageTable([text], [[text]]), plot]), encoding="utf-8")
    tab, trouble = opened(browser, file)
    assert tab.locator("h1, h2, p, th, td, .gtitle").all_text_contents() == [text] * 6
    assert trouble == []
