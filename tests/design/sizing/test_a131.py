import pytest
from pytest import approx

from support.sizing import values

AGES_D = (4, 8, 10, 15, 20, 25)
LARGE = {"influent.flow": "50000 m3/d", "influent.peak_flow": "4500 m3/h"}
SMALL = {"influent.flow": "1000 m3/d"}


def at_age(age, temperature, more=None):
    changes = {
        "biology.process": "carbon",
        "biology.minimum_sludge_age": f"{age} d",
        "influent.temperature": f"{temperature} °C",
    }
    v = values("a131", LARGE | changes | (more or {}))
    assert v["sludge_age"] == age
    return v


@pytest.mark.parametrize(("share", "age"), [(0, 10), (20, 12.5), (30, 14.3), (40, 16.7), (50, 20)])
def test_published_sludge_ages(share, age):
    process = {"biology.anoxic_share": f"{share} %"} if share else {"biology.process": "nitrification"}
    v = values("a131", SMALL | process | {"influent.temperature": "10 °C"})
    assert round(v["sludge_age"], 1) == age


@pytest.mark.parametrize(
    ("age", "published"), list(zip(AGES_D, (0.87, 1.02, 1.07, 1.15, 1.21, 1.24), strict=True))
)
def test_published_oxygen_for_carbon(age, published):
    v = at_age(age, 12)
    assert v["carbon_oxygen"] / v["bod_load"] == approx(published, abs=0.005)


@pytest.mark.parametrize(
    ("age", "published"), list(zip(AGES_D, (0.79, 0.69, 0.65, 0.59, 0.56, 0.53), strict=True))
)
def test_published_sludge_production(age, published):
    v = at_age(age, 11, {"influent.tss": "96 mg/L"})
    assert v["sludge"] / v["bod_load"] == approx(published, rel=0.01)


@pytest.mark.parametrize(
    ("changes", "age"),
    [
        (SMALL | {"biology.process": "carbon"}, 5),
        (LARGE | {"biology.process": "nitrification", "influent.temperature": "15 °C"}, 1.45 * 3.4),
        ({"biology.process": "nitrification", "influent.temperature": "15 °C"}, 1.7125 * 3.4),
        ({"biology.stabilisation": True, "influent.temperature": "10 °C"}, 25 * 1.072**2),
    ],
)
def test_sludge_age_by_size_and_aim(changes, age):
    assert values("a131", changes)["sludge_age"] == approx(age)


@pytest.mark.parametrize(
    ("process", "temperature", "ratio", "share"),
    [
        ("pre-anoxic", 12, 0.13, 30),
        ("pre-anoxic", 10, 0.05, 20),
        ("pre-anoxic", 22, 0.143, 30),
        ("intermittent", 12, 0.105, 35),
    ],
)
def test_anoxic_share(process, temperature, ratio, share):
    changes = {
        "biology.process": process,
        "influent.temperature": f"{temperature} °C",
        "influent.tkn": f"{2 + 10 + (0.045 + ratio) * 240} mg/L",
    }
    v = values("a131", changes)
    assert v["anoxic_share"] == approx(share)
    assert "dosed_cod" not in v


def test_carbon_is_dosed_beyond_the_tables_end():
    v = values("a131", {"influent.tkn": "68.8 mg/L", "biology.carbon_source": "ethanol"})
    assert v["anoxic_share"] == 50
    assert v["dosed_cod"] == approx(5 * 100)
    assert v["dosed_carbon"] == approx(500 / 2.09)


@pytest.mark.parametrize(("process", "aerated"), [("pre-anoxic", 1), ("intermittent", 0.5)])
def test_oxygen(process, aerated):
    changes = {"biology.process": process, "biology.anoxic_share": "50 %", "influent.nitrate": "2 mg/L"}
    v = values("a131", changes)
    assert v["nitrification_oxygen"] == approx(4.3 * 10 * (31.2 - 2 + 10))
    assert v["denitrification_oxygen"] == approx(2.9 * 10 * 31.2)
    peak = (v["carbon_oxygen"] - v["denitrification_oxygen"] + 2 * v["nitrification_oxygen"]) / 24
    assert v["peak_oxygen"] == approx(peak)
    assert v["oxygen_transfer"] == approx(peak * 10.78 / 8.78 / aerated, rel=1e-3)


def test_without_nitrification_the_carbon_peak_governs():
    v = at_age(8, 12)
    assert v["peak_oxygen"] == approx(1.25 * v["carbon_oxygen"] / 24)


def test_clarifier_and_volume():
    v = values("a131", {"clarifier.svi": "100 mL/g", "clarifier.thickening_time": "1 h"})
    assert (v["bottom_solids"], v["mlss"], v["sludge_volume"]) == approx((10_000, 3000, 300))
    assert (v["surface_loading"], v["clarifier_area"]) == approx((1.6, 562.5))
    assert v["clarifier_depth"] == approx(0.5 + 2 + 0.756 + 0.84)
    assert v["volume"] == approx(v["sludge_age"] * v["sludge"] / 3)
    assert v["total_recycle"] == approx(2.92)


@pytest.mark.parametrize(
    ("changes", "key", "expected"),
    [
        ({"clarifier.type": "vertical"}, "return_ratio", 1),
        ({"clarifier.type": "vertical"}, "sludge_volume_loading", 650),
        ({"clarifier.sludge_volume_loading": "200 L/(m2 h)"}, "clarifier_depth", 3),
        ({"clarifier.mlss": "2450 mg/L"}, "return_ratio", 0.5),
    ],
)
def test_clarifier_choices(changes, key, expected):
    assert values("a131", changes)[key] == approx(expected, rel=1e-3)
