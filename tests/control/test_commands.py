import pytest

from labctl.base.errors import InputError, RefusedError
from labctl.base.signals import Quality
from labctl.control import saved_state
from labctl.control.blocks.band import Band
from labctl.control.scan import Scan
from labctl.engine.requests import parse_request
from support.rigs import SteppedRig


def send(bench, verb, target, payload):
    request = parse_request(verb, target, payload if isinstance(payload, bytes) else payload.encode())
    if request.error:
        raise InputError(request.error)
    bench.scan.apply(request.command)


@pytest.mark.parametrize(
    "payload", ["2.5", "2,5", " 2.5 mg/L\r\n", "2500 µg/L", '{"value": 2.5, "id": 7}', '"2.5"', "\ufeff2.5"]
)
def test_a_number_as_people_send_it(payload):
    bench = SteppedRig("respirometer")
    send(bench, "set", "resp1.do_low", payload)
    assert bench["resp1.do_low"] == 2.5


@pytest.mark.parametrize(
    ("target", "payload", "reason"),
    [
        ("resp1.do_low", "NaN", "not a number"),
        ("resp1.do_low", '{"value": NaN}', "not a finite number"),
        ("resp1.do_low", "1e999", "not a finite number"),
        ("resp1.do_low", "1", "below the lower limit, 2 mg/L"),
        ("resp1.do_high", "99", "above the upper limit"),
        ("resp1.do_low", "3 kPa", "cannot be converted"),
        ("resp1.do_low", "3 9**9**9", "not a unit"),
        ("resp1.do_low", "2,500", "ambiguous"),
        ("resp1.do_low", "6", r"do_low \(6 mg/L\) must stay below resp1.do_high"),
        ("resp1.do_high", "2.9", "must stay below"),
        ("resp1.do_low", "", "needs a value"),
        ("resp1.do_low", "true", "not a number"),
        ("resp1.do_low", '{"value": true}', "expected a quantity"),
        ("resp1.do_low", '{"value": [1]}', "must be a number"),
        ("resp1.do_low", '{"value": 2.5', "not valid JSON"),
        ("resp1.do_low", '{"value": 2.5, "unit": "g/L"}', "no option 'unit'"),
        ("resp1.do_low", '{"value": "\\ud800"}', "not valid text"),
        ("resp1.do_low", b"\xff\xfe", "not UTF-8"),
        ("resp1.do_low", "2" * 5000, "larger than 4096"),
        ("resp1.do", "4", "read-only"),
        ("resp1.our", "4", "read-only"),
        ("resp1.do_lwo", "4", "Did you mean 'resp1.do_low'"),
        ("resp1.heater", "maybe", "neither on nor off"),
        ("resp1.heater", "on for=2d", "at most 1 d"),
        ("resp1.acid", "50", "above the upper limit"),
    ],
)
def test_a_refused_command_says_why_and_changes_nothing(target, payload, reason):
    bench = SteppedRig("respirometer")
    before = saved_state.save(bench.scan)
    with pytest.raises(InputError, match=reason):
        send(bench, "set", target, payload)
    assert saved_state.save(bench.scan) == before


def test_manual_holds_an_output_until_it_expires():
    bench = SteppedRig("respirometer")
    send(bench, "set", "resp1.heater", "ON for=1 min")
    bench.forced["resp1.temperature"] = 25.0
    bench.step()
    assert bench.until(lambda: not bench.written["resp1.heater"], 100) == 60


def test_auto_ends_manual():
    bench = SteppedRig("mbr-sidestream")
    bench.set("mbr.waste_valve", True)
    bench.step()
    assert bench.written["mbr.waste_valve"]
    bench.set("mbr.waste_valve", "auto")
    bench.step()
    assert not bench.written["mbr.waste_valve"]


def test_a_dose_by_hand_is_given_once_and_counted():
    bench = SteppedRig("respirometer")
    bench.set("resp1.acid", "0.5 mL")
    bench.run(5)
    assert [pulse[1:] for pulse in bench.pulses] == [("resp1.acid", 1.5)]
    assert (bench["resp1.acid_volume"], bench["resp1.acid_left"]) == (0.5, 999.5)
    bench.do("resp1.refill", "acid")
    bench.step()
    assert bench["resp1.acid_left"] == 1000


def test_a_dose_by_hand_that_an_interlock_would_forbid_is_refused():
    bench = SteppedRig("respirometer")
    bench.set("resp1.acid", 0.1)
    bench.step()
    with pytest.raises(RefusedError, match="only just been dosed"):
        bench.set("resp1.base", 0.1)


def test_a_block_stops_and_starts_alone():
    bench = SteppedRig("mbr-sidestream")
    bench.run(5)
    bench.do("mbr.stop", "filtration")
    bench.step()
    assert (bench["mbr.filtration_phase"], bench["mbr.flux"], bench["mbr.loop_pump"]) == (
        "stopped",
        31.8,
        True,
    )
    assert bench.written["mbr.permeate_pump"] == 0
    bench.do("mbr.start", "filtration")
    bench.run(3)
    assert bench.written["mbr.permeate_pump"] > 0


def test_an_emergency_stop_holds_one_apparatus_until_reset_and_start():
    bench = SteppedRig("pilot")
    bench.run(5)
    bench.set("mbr.feed_pump", 100)
    bench.do("mbr.estop")
    bench.step()
    safe = {name: value for name, value in bench.scan.outputs.safe.items() if name.startswith("mbr.")}
    assert safe.items() <= bench.written.items()
    assert bench["resp1.sawtooth_running"]
    with pytest.raises(RefusedError, match="emergency stop"):
        bench.set("mbr.feed_pump", 100)
    with pytest.raises(RefusedError, match="reset it first"):
        bench.do("mbr.start")
    bench.do("mbr.reset")
    bench.run(5)
    assert safe.items() <= bench.written.items()
    bench.do("mbr.start")
    bench.run(5)
    assert bench.written["mbr.permeate_pump"] > 0


def test_an_emergency_stop_cuts_a_running_pulse():
    bench = SteppedRig("respirometer")
    bench.set("resp2.base", 1)
    bench.step()
    bench.do("rig.estop")
    assert bench.step().pulses_s == {"resp2.base": 0}


def test_a_failing_block_leaves_its_outputs_safe_and_the_rest_running(monkeypatch):
    bench = SteppedRig("mbr-sidestream")
    with monkeypatch.context() as patch:
        patch.setattr(Band, "regulate", lambda *_: 1 / 0)
        bench.run(5)
    assert (bench.written["mbr.aeration"], bench.written["mbr.feed_pump"]) == (True, 0)
    assert bench.written["mbr.permeate_pump"] > 0
    assert bench.raised() == ["rig.block_failed"]
    bench.do("rig.start")
    bench.step()
    assert bench["mbr.do_control_running"] and not bench["rig.block_failed"]


def test_a_loaded_state_goes_on_exactly():
    bench = SteppedRig("pilot")
    bench.set("resp1.heater", "on")
    bench.forced["resp2.ph"] = Quality.BAD
    bench.run(700)
    twin = Scan(bench.rig.program)
    saved_state.load(twin, saved_state.save(bench.scan))
    inputs = {name for name, signal in bench.rig.signals.items() if signal.role == "input"}
    for _ in range(1500):
        frame = bench.step()
        assert twin.step(frame.time_ms, {k: v for k, v in frame.samples.items() if k in inputs}) == frame
