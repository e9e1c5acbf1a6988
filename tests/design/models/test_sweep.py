import pytest

from labctl.base.errors import InputError
from labctl.design.models.grid import Point, grid, parse_limits
from labctl.design.models.robustness import robustness, robustness_index, upsets
from labctl.design.models.sweep import Outcome, Scenario, Study, rank
from support.models import ALTERNATING, plant


def test_the_robustness_index_of_the_thesis():
    assert robustness_index([0.64, 1.03, -0.85, 0.68, -0.35]) == pytest.approx(1.34, abs=0.005)
    assert robustness_index([0, 0]) is None


def test_the_five_upsets():
    flow, less, more, cold, warm = upsets(plant())
    assert flow.after.influent.flow == pytest.approx(115.5)
    assert [u.after.influent.X_S / u.before.influent.X_S for u in (less, more)] == pytest.approx([0.9, 1.1])
    assert more.after.influent.S_NH == more.before.influent.S_NH
    assert [(u.before.temperature, u.after.temperature) for u in (cold, warm)] == [(15, 10), (15, 25)]
    assert [u.sensitivity(2, 3) for u in (flow, less, cold, warm)] == pytest.approx([5, -5, -1.5, 0.75])
    assert flow.sensitivity(0, 0.02) == pytest.approx(20)


def test_a_point_sets_the_waste_the_aerated_tanks_and_the_first_recycle():
    process = Point(14, 1, 500).applied_to(plant(ALTERNATING))
    assert process.waste.flow == 2
    assert [tank.do for tank in process.tanks.values()] == [None, 1, None]
    assert [recycle.flow for recycle in process.recycles.values()] == [500, 576]
    assert Point(14, 1, 500).applied_to(plant()).tanks["anoxic"].do == 0


@pytest.mark.parametrize(
    ("text", "flows"),
    [
        ("300, 100,300", [100, 300]),
        ("0.1 to 0.3 by 0.1", [0.1, 0.2, 0.3]),
        ("100 to 350 by 100", [100, 200, 300]),
        ("0.5,1 L/min", [720, 1440]),
        ("0,5; 1,5 L/h", [12, 36]),
        ("1 L/h to 2 L/h by 0,5 L/h", [24, 36, 48]),
    ],
)
def test_an_axis_as_people_type_it(text, flows):
    assert grid(plant(), "20", "2", text) == [Point(20, 2, flow) for flow in flows]


@pytest.mark.parametrize(
    ("axes", "message"),
    [
        (("0.1", None, None), "--srt: 0.1 d is out of range"),
        (("", None, None), "--srt: '' is not a number"),
        (("10 to 60", None, None), "no step"),
        (("60 to 10 by 5", None, None), "must rise"),
        (("10 to 60 by 0", None, None), "must rise"),
        (("10 to 60 by 1e-9", None, None), "more than 10000"),
        (("1 to 900 by 1", None, None), "18000 points"),
        ((None, "0", None), "--do: 0 mg/L is out of range"),
        ((None, None, "3 kPa"), "--recycle: kPa cannot be converted"),
    ],
)
def test_a_bad_axis_is_refused(axes, message):
    with pytest.raises(InputError, match=message):
        grid(plant(), *axes)


def test_an_axis_that_the_plant_lacks_stays_out_of_the_grid():
    process = plant(tanks={"aerobic": {"volume": "30 L", "kla": "20 1/h"}}, recycles={})
    assert grid(process, "20", None, None) == [Point(20, None, None)]
    with pytest.raises(InputError, match="no tank has a DO setpoint"):
        grid(process, None, "2", None)
    with pytest.raises(InputError, match="no recycle"):
        grid(process, None, None, "100")


def test_limits():
    assert parse_limits(["Ammonium = 1,5", "tss=12 g/L"], plant()) == {"ammonium": 1.5, "tss": 12000}


@pytest.mark.parametrize(
    ("texts", "message"),
    [
        (["ammonia=1"], "Did you mean 'ammonium'"),
        (["cod"], "NAME=VALUE"),
        (["cod=0"], "above 0"),
        (["cod=1", "cod=2"], "once"),
        (["smp=10"], "asm1 has no SMP"),
    ],
)
def test_a_bad_limit_is_refused(texts, message):
    with pytest.raises(InputError, match=message):
        parse_limits(texts, plant(model="asm1"))


def test_the_widest_margin_to_the_tightest_limit_ranks_first():
    qualities = [{}, {"ammonium": 0.1, "nitrate": 22}, {"ammonium": 0.9, "nitrate": 5}]
    qualities.append({"ammonium": 0.6, "nitrate": 14})
    points = [Point(age, 2, 300) for age in range(4)]
    ranked = rank(points, [Outcome(quality, []) for quality in qualities], {"ammonium": 1, "nitrate": 20})
    found = [(s.point.sludge_age_d, s.score, s.exceeded) for s in ranked]
    assert found == [(3, 0.7, []), (2, 0.9, []), (1, 1.1, ["nitrate"]), (0, None, [])]


def test_a_point_over_a_limit_is_not_recommended_for_its_robustness():
    def scenario(exceeded, *sensitivities):
        rated = robustness({name: {"flow": s} for name, s in zip("ab", sensitivities, strict=True)})
        return Scenario(Point(20, 2, 300), Outcome({}, []), 1, exceeded, rated)

    ranked = [scenario([], 0.1, 4), scenario([], 2, 2), scenario(["cod"], 0.1, 0.1)]
    assert Study(plant(), {}, ranked, 3).most_robust() == 2
