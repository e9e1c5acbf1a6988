import pytest

from labctl.base.errors import InputError
from labctl.base.units import parse_quantity
from labctl.rig.files import example_names
from labctl.rig.load import load_rig, parse_rig
from support import labctl
from support.rigs import edited, rig

SIDE, SUNK, RESP = "mbr-sidestream", "mbr-submerged", "respirometer"


@pytest.mark.parametrize("example", example_names())
def test_init_gives_a_rig_that_checks(tmp_path, example):
    labctl("init", tmp_path / "mine", "--example", example)
    assert f"{example} is sound" in labctl("check", tmp_path / "mine" / "rig.toml").stdout


def test_init_overwrites_nothing(tmp_path):
    (tmp_path / "respirometer.toml").write_text("mine")
    assert "overwrites nothing" in labctl("init", tmp_path, expect=2).stderr
    assert [file.read_text() for file in tmp_path.iterdir()] == ["mine"]


@pytest.mark.parametrize(
    ("example", "old", "new", "words"),
    [
        (
            RESP,
            'channel = "relay2", safe = "off"',
            'channel = "relay2"',
            ["resp1.outputs.heater", "no safe value", "Add safe"],
        ),
        (RESP, 'output = "heater"', 'output = "aeration"', ["blocks.heating", "'sawtooth' drives too"]),
        (
            SIDE,
            'membrane = "tubular"',
            'membrane = "flat-sheet"',
            ["blocks.filtration", "never be backwashed"],
        ),
        (SUNK, "min = 0, max = 150", "min = -50, max = 150", ["never be backwashed", "min = 0"]),
        (
            RESP,
            '"relay3", safe = "off"',
            '"relay3", safe = "on"',
            ["outputs.acid.safe", "only safe when it is off"],
        ),
        (SIDE, "max = 400, safe = 0", "max = 400, safe = 500", ["feed_pump.safe", "above the upper limit"]),
        (RESP, 'outputs.heater.channel = "relay6"\n', "", ["resp2.outputs.heater", "relay2"]),
        (RESP, 'inputs.ph.device = "ph2"\n', "", ["resp2.inputs.ph", "resp1.ph"]),
        (RESP, "mixing_delay =", "mixing_dealy =", ["ph_stat.mixing_dealy", "Did you mean 'mixing_delay'"]),
        (RESP, 'low = "do_low"', 'low = "do_lwo"', ["sawtooth.low", "Did you mean 'do_low'"]),
        (RESP, 'input = "do"', 'input = "dox"', ["sawtooth.input", "Did you mean 'do'"]),
        (RESP, 'type = "band"', 'type = "bnad"', ["sawtooth.type", "Did you mean 'band'"]),
        (RESP, 'method = "auto"', 'method = "martine"', ["our.method", "Did you mean 'martina'"]),
        (RESP, '{ on = "2 min"', '{ onn = "2 min"', ["fallback.onn", "Did you mean 'on'"]),
        (RESP, 'base = "base"', 'base = "acid"', ["blocks.ph_stat", "the same output"]),
        (SIDE, '"0.17 m2"', '"0 m2"', ["filtration.area", "above 0"]),
        (SIDE, 'full = "200 mL/min"', "full = 0", ["feeding.full", "needs a unit"]),
        (SIDE, "name = ", 'scan = "6 s"\nname = ', ["devices.daq.watchdog", 'Write "12 s"']),
        (RESP, 'like = "resp1"', 'like = "resp"', ["resp2.like", "Did you mean 'resp1'"]),
        (RESP, 'mixing_delay = "20 s"', "mixing_delay = 20", ["mixing_delay", 'write "20 s"']),
        (RESP, 'mixing_delay = "20 s"', 'mixing_delay = "20 mL"', ["mixing_delay", "cannot be converted"]),
        (RESP, 'mixing_delay = "20 s"', 'mixing_delay = "-2 s"', ["mixing_delay", "greater than 0"]),
        (RESP, 'mixing_delay = "20 s"', "mixing_delay = 20 s", ["line ", "straight quotes"]),
        (RESP, 'value = "3 mg/L"', 'value = "6 mg/L"', ["resp1.setpoints", "must stay below"]),
        (RESP, 'unit = "mg/L", min = 2, max = 8', 'unit = "mg/L"', ["do_low", "Add min and max"]),
        (RESP, '"temperature > 40 °C"', '"temperature > 40"', ["too_hot.when", 'write "40 °C"']),
        (RESP, '"temperature > 40 °C"', '"temperature >"', ["too_hot.when", "cannot read"]),
        (RESP, 'holds = ["heater"]', 'holds = ["ph"]', ["too_hot.holds[1]", "not an output"]),
        (
            SIDE,
            '"bio_phase is aerobic"',
            '"bio_phase is aerobik"',
            ["our_test.when", "Did you mean 'aerobic'"],
        ),
        (RESP, 'name = "respirometer"', 'name = "a/#"', ["name", "topic"]),
        (
            "pilot",
            '# password = "env:LABCTL_MQTT_PASSWORD"',
            'password = "hunter2"',
            ["mqtt.password", "env:VARIABLE"],
        ),
        (
            "pilot",
            'broker = "embedded"',
            'broker = "mqtt://me:hunter2@host"',
            ["mqtt.broker", "out of the address"],
        ),
    ],
)
def test_an_error_names_file_key_and_cure(example, old, new, words):
    with pytest.raises(InputError) as raised:
        parse_rig(edited(example, (old, new)))
    for word in [f"{example}.toml", *words]:
        assert word in str(raised.value)
    assert "hunter2" not in str(raised.value)


def test_a_setpoint_may_be_written_in_any_unit():
    program = rig(SIDE, ('value = "450 s"', 'value = "7.5 min"')).program
    assert (program.setpoints["mbr.filter_time"], program.signals["mbr.filter_time"].unit) == (450, "s")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "cp1252"])
def test_notepad_changes_nothing(tmp_path, encoding):
    text = edited(RESP)["respirometer.toml"]
    (tmp_path / "rig.toml").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert load_rig(tmp_path / "rig.toml").files["rig.toml"] == text


def test_another_code_page_is_named_as_the_cause(tmp_path):
    (tmp_path / "rig.toml").write_bytes(edited(RESP)["respirometer.toml"].encode("gb18030"))
    with pytest.raises(InputError, match="save the file as UTF-8"):
        load_rig(tmp_path / "rig.toml")


def test_the_second_line_is_like_the_first():
    signals = rig(RESP).signals.values()
    first, second = (
        {(s.short_name, s.unit, s.role) for s in signals if s.apparatus == a} for a in ("resp1", "resp2")
    )
    assert first == second


def test_a_missing_rig_is_no_traceback():
    assert "Did you mean 'pilot'" in labctl("check", "pilto", expect=2).stderr


@pytest.mark.parametrize(
    ("text", "unit", "number"),
    [
        ("17 min", "s", 1020),
        ("68 °F", "°C", 20),
        ("0,17 m²", "m2", 0.17),
        ("31.8 L/(m² h)", "LMH", 31.8),
        ("150 mbar", "kPa", 15),
    ],
)
def test_quantities(text, unit, number):
    assert parse_quantity(text, unit) == pytest.approx(number)


@pytest.mark.parametrize(("text", "unit"), [("1 dB/s", "L/h"), ("3 dB", "")])
def test_a_logarithmic_unit_is_refused(text, unit):
    with pytest.raises(InputError, match="cannot be converted"):
        parse_quantity(text, unit)
