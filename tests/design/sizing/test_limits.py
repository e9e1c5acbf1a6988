"""Outside a method's range there is a warning, and for the impossible an error."""

import math
import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from labctl.base.errors import InputError
from labctl.base.settings import read_toml
from labctl.base.units import split_quantity
from labctl.design.sizing.methods import METHODS
from support.sizing import example, sized


@pytest.mark.parametrize(
    ("method", "key", "value", "words"),
    [
        ("cas", "influent.readily_biodegradable", "60 %", "above the limit of 50 %"),
        ("cas", "influent.temperature", "35 °C", "above the limit of 30 °C"),
        ("cas", "influent.tkn", "5 mg/L", "nothing is left to nitrify"),
        ("cas", "influent.cod", "200 mg/L", "below the limit of 1.6"),
        ("cas", "effluent.ammonium", "0.14 mg/L", "above the limit of 50 d"),
        ("cas", "cas.mlss", "6 g/L", "Return ratio is 3 × Q, above the limit of 1.5"),
        ("mbr", "mbr.mlss", "25 g/L", "below the limit of 4 h"),
        ("mbr", "membrane.permeability", "50 LMH/bar", "above the limit of 35 kPa"),
        ("mbr", "membrane.type", "flat-sheet", "above the limit of 1.5 kWh/m³"),
        ("mbr", "membrane.sad_m", "1 Nm3/(m2 h)", "scouring air alone covers"),
        ("mbr-carbon", "biology.minimum_sludge_age", "1 d", "below the limit of 4 h"),
        ("a131", "influent.temperature", "6 °C", "below the limit of 8 °C"),
        ("a131", "influent.cod", "600 mg/L", "above the limit of 2.2"),
        ("a131", "influent.tkn", "80 mg/L", "above the limit of 0.15. Dose methanol"),
        ("a131", "biology.anoxic_share", "60 %", "above the limit of 50 %"),
        ("a131", "biology.process", "nitrification", "above the limit of 10 mg/L in effluent.nitrate"),
        ("a131", "clarifier.svi", "250 mL/g", "above the limit of 200 mL/g"),
        ("a131", "clarifier.mlss", "5.2 g/L", "above the limit of 600 L/m³"),
        ("a131", "clarifier.return_ratio", 1, "above the limit of 0.75"),
        ("a131", "clarifier.thickening_time", "3 h", "above the limit of 2 h"),
        ("a131", "clarifier.sludge_volume_loading", "600 L/m2/h", "above the limit of 500"),
        ("load", "biology.sludge_load", "0.4 1/d", "above the limit of 0.3"),
        ("load", "biology.do", "0.5 mg/L", "below the limit of 1 mg/L"),
        ("load", "biology.sludge_age", "3 d", "below the limit of 2"),
        ("load", "clarifier.area", "80 m2", "above the limit of 6 kg/(m² h)"),
        ("load", "clarifier.depth", "1.5 m", "below the limit of 3 h"),
        ("load", "clarifier.svi", "250 mL/g", "the sludge blanket rises"),
    ],
)
def test_a_warning_names_the_limit(method, key, value, words):
    assert words not in " ".join(sized(method).warnings)
    assert words in " ".join(sized(method, {key: value}).warnings)


@pytest.mark.parametrize(
    ("method", "key", "value", "words"),
    [
        ("cas", "biology.do", "0.1 mg/L", "the nitrifiers wash out"),
        ("mbr", "effluent.ammonium", "0.05 mg/L", "the nitrifiers wash out"),
        ("cas", "kinetics.mu_max", "0.2 1/d", "the heterotrophs wash out"),
        ("cas", "cas.return_solids", "3500 mg/L", "no thicker than the tank"),
        ("cas", "influent.tkn", "90 mg/L", "no anoxic tank can remove"),
        ("cas", "influent.flow", 45000, "needs a unit"),
        ("cas", "influent.flow", "-5 m3/d", "influent.flow: should be from"),
        ("cas", "influent.flow", "45,000 m3/d", "ambiguous"),
        ("cas", "influent.peak_flow", "1 m3/d", "peak_flow is below flow"),
        ("cas", "influent.readily_biodegradable", 0.2, "as a percentage"),
        ("cas", "influent.tss", "10 mg/L", "inert_solids is above tss"),
        ("cas", "cas.mlss", "3.5 mg/L", "Check the number and its unit"),
        ("cas", "cas.mlls", "3 g/L", "Did you mean 'mlss'?"),
        ("cas", "aeration.fine_depth", "8 m", "cannot blow air 8 m under water"),
        ("mbr", "influent.peak_flow", None, "influent.peak_flow: this key is missing"),
        ("mbr", "mbr.mlss", "2 kg", "cannot be converted"),
        ("mbr-carbon", "effluent.cod", "0.1 mg/L", "the biomass washes out"),
        ("mbr-carbon", "effluent.cod", "500 mg/L", "no less than the influent"),
        ("mbr-carbon", "biology.mlvss", "200 mg/L", "Give more than 337.6 mg/L"),
        ("a131", "clarifier.mlss", "8 g/L", "no thicker than the tank"),
        ("a131", "biology.nitrogen_peak_factor", None, "this key is missing"),
        ("a131", "effluent.nitrate", None, "this key is missing"),
        ("load", "clarifier.return_solids", "3 g/L", "no thicker than the tank"),
        ("load", "biology.do", "12 mg/L", "air saturates this water"),
        ("load", "biology.sludge_age", "200 d", "limit it to 150 d"),
        ("load", "effluent.bod", "400 mg/L", "must be below influent.bod"),
        ("load", "effluent.tkn", None, "give both"),
    ],
)
def test_the_impossible_is_refused(method, key, value, words):
    with pytest.raises(InputError, match=f"^plant.toml: .*{re.escape(words)}"):
        sized(method, {key: value})


def test_the_nitrate_limit_that_an_error_proposes_can_be_met():
    strong = {"influent.tkn": "90 mg/L"}
    with pytest.raises(InputError) as refusal:
        sized("cas", strong)
    proposed = float(re.search(r"to ([\d.]+) mg/L", str(refusal.value))[1])
    assert sized("cas", strong | {"effluent.nitrate": f"{proposed} mg/L"}).steps["anoxic_volume"].value > 0
    with pytest.raises(InputError):
        sized("cas", strong | {"effluent.nitrate": f"{proposed - 0.2} mg/L"})


@pytest.mark.parametrize("method", METHODS)
@settings(max_examples=150)
@given(data=st.data())
def test_no_input_gives_a_negative_or_endless_figure(method, data):
    numbers = {
        f"{table}.{key}": split_quantity(str(value))
        for table, keys in read_toml(example(method)).data.items()
        for key, value in keys.items()
        if str(value)[0].isdigit()
    }
    factors = st.sampled_from([0, 1e-3, 1e3]) | st.floats(0.1, 10)
    scaled = data.draw(st.dictionaries(st.sampled_from(sorted(numbers)), factors, max_size=4))
    try:
        design = sized(method, {k: f"{numbers[k][0] * by} {numbers[k][1]}" for k, by in scaled.items()})
    except InputError as error:
        assert str(error).startswith("plant.toml: ")
    else:
        assert all(0 <= step.value < math.inf for step in design.steps.values())
        assert design.steps["volume"].value > 0
