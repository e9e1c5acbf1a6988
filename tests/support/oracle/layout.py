"""The rig under test, and the edits of its file. The oracle calls each thing by its first name for ever."""

import re
from dataclasses import dataclass, replace

BLOCKS = {"heating": "heater", "feeding": "feed", "airing": "aeration", "ph_stat": "acid", "mixing": "mixer"}
OUTPUTS = ("heater", "aeration", "mixer", "acid", "base", "spike", "feed")
PULSES = ("acid", "base", "spike")
PROBES = {"temperature": 20, "ph": 7, "level": 40, "do": 6}
SETPOINTS = {"temperature_setpoint": 25, "feed_rate": 30, "mix": 1}
EDITS = (
    *(f"rename {name}" for name in ("tank", "side", "heating", "feeding", "ph_stat", "too_hot")),
    *(f"rename {name}" for name in ("heater", "feed", "acid", "spike", "temperature", "ph")),
    *(f"remove {name}" for name in ("heating", "feeding", "too_hot", "mixer")),
    *(f"rewire {name}" for name in ("heater", "aeration", "feed", "acid", "temperature")),
    *("unit feed", "limit feed_rate", "value feed_rate"),
)
# Each signal has two channels, and a rewiring moves it to the other. Channel `cN` is at Modbus address N.
CHANNELS = {f"c{n}": name for n, name in enumerate(2 * (*OUTPUTS, *PROBES))}
TIMED_BY_DEVICE = ("acid", "base")
UNITS = {"feed": "mL/min", "temperature": "°C", "ph": "pH", "level": "L", "do": "mg/L"}
BROKEN = 999
"""What a broken probe reads."""
CLEANING_FLOW, LOWERED_LIMIT, EDITED_RATE, HAND_DOSE_ML = 77, 45, 36, 0.7
DRY_SCANS, STALE_SCANS, MIXING_SCANS, SPIKE_SCANS, LEAST_SCANS = 10, 4, 5, 5, 4

# A line that has a `$name` of something removed is left out. Every pulse output gives 1 mL a second.
_RIG = """
name = "oracle"
scan = "{scan} s"
resume = "{resume}"
low_disk = "1 MB"
{devices}
[apparatus.$tank.inputs]
$temperature = {{ {temperature}, unit = "°C", valid = [1, 60] }}
$ph = {{ {ph}, unit = "pH", valid = [2, 12] }}
level = {{ {level}, unit = "L", valid = [0, 100] }}
do = {{ {do}, unit = "mg/L", valid = [0, 20] }}
[apparatus.$tank.outputs]
$heater = {{ {heater}, safe = "off" }}
aeration = {{ {aeration}, safe = "on" }}
$feed = {{ {feed}, unit = "{feed_unit}", decimals = 2, max = 100, safe = 0 }}
$acid = {{ {acid}, safe = "off", pulse = "0.1 s", volume = "0.1 mL" }}
base = {{ {base}, safe = "off", pulse = "0.1 s", volume = "0.1 mL" }}
$spike = {{ {spike}, safe = "off", pulse = "0.1 s", volume = "0.1 mL", max = 10 }}
[apparatus.$tank.setpoints]
temperature_setpoint = {{ value = "25 °C", min = 5, max = 37 }}
feed_rate = {{ value = "{rate} mL/min", unit = "{feed_unit}", min = 0, max = "{rate_limit} mL/min" }}
do_high = {{ value = "5 mg/L", min = 1, max = 9 }}
[apparatus.$tank.blocks]
$heating = {{ type = "band", input = "$temperature", output = "$heater", setpoint = "temperature_setpoint", \
width = "1 K" }}
$feeding = {{ type = "band", input = "do", output = "$feed", low = "8 mg/L", high = "9 mg/L", \
full = "feed_rate" }}
airing = {{ type = "band", input = "do", output = "aeration", low = "2 mg/L", high = "do_high" }}
$ph_stat = {{ type = "titration", ph = "$ph", setpoint = "7 pH", acid = "$acid", base = "base", \
most_pulses = 3, mixing_delay = "{mixing} s" }}
recipes = {{ type = "recipes", kind = "other", volume = "1 L", \
pumps.acetate = {{ output = "$spike", stock = "1 g/L" }} }}
[apparatus.$tank.interlocks]
$too_hot = {{ when = "$temperature > 40 °C", holds = ["$heater"], latch = true }}
overflow = {{ when = "level > 80 L", holds = ["$feed", "$spike"] }}
dry = {{ when = "$heater and level < 10 L", delay = "{dry} s", holds = ["$heater"], latch = true }}
[apparatus.$side]
setpoints.mix = {{ value = "on" }}
outputs.$mixer = {{ {mixer}, safe = "off"{least} }}
blocks.mixing = {{ type = "rules", rules = [{{ when = "mix", set = {{ $mixer = "on" }} }}] }}
"""
_RECIPES = {
    "spike": """
description = "A pumped dose"
steps = [{{ dose = {{ acetate = "{spike_ml} mg/L" }} }}, {{ wait = "{mixing} s" }}]
""",
    "clean": """
description = "A guarded stop"
[[steps]]
stop = ["$feeding"]
guard = "The line is back."
[[steps]]
set = {{ $feed = "{cleaning} mL/min" }}
for = "{mixing} s"
[[steps]]
prompt = "Clean."
[[steps]]
restore = true
""",
}


def safe_level(output):
    return int(output == "aeration")


def apparatus_of(thing):
    return "side" if thing in ("side", "mix", "mixer", "mixing") else "tank"


@dataclass(frozen=True)
class Layout:
    scan_s: float
    resume: str = "always"
    edits: frozenset = frozenset()

    def edited(self, edit):
        """The same edit again undoes it."""
        return replace(self, edits=self.edits ^ {edit})

    def has(self, thing):
        return f"remove {'mixer' if thing == 'mixing' else thing}" not in self.edits

    def name(self, thing):
        return f"new_{thing}" if f"rename {thing}" in self.edits else thing

    def signal(self, thing):
        return f"{self.name(apparatus_of(thing))}.{self.name(thing)}"

    def channel(self, thing):
        return [each for each, name in CHANNELS.items() if name == thing][f"rewire {thing}" in self.edits]

    @property
    def feed_rate(self):
        return EDITED_RATE if "value feed_rate" in self.edits else SETPOINTS["feed_rate"]

    def write(self, folder, devices, least_times):
        """`devices` is the text that declares `board` and `probes`."""
        scan_s, edits = self.scan_s, self.edits
        least = f'"{LEAST_SCANS * scan_s:g} s"'
        fields = {
            name: f'device = "{"probes" if name in PROBES else "board"}", channel = "{self.channel(name)}"'
            for name in CHANNELS.values()
        } | {
            "scan": scan_s,
            "resume": self.resume,
            "devices": devices,
            "feed_unit": "L/h" if "unit feed" in edits else "mL/min",
            "rate": self.feed_rate,
            "rate_limit": LOWERED_LIMIT if "limit feed_rate" in edits else 100,
            "mixing": MIXING_SCANS * scan_s,
            "dry": DRY_SCANS * scan_s,
            "spike_ml": SPIKE_SCANS * scan_s,
            "cleaning": CLEANING_FLOW,
            "least": f", min_on = {least}, min_off = {least}" if least_times else "",
        }
        (folder / "recipes").mkdir(exist_ok=True)
        (folder / "rig.toml").write_text(self._named(_RIG.format(**fields)), "utf-8")
        for name, text in _RECIPES.items():
            file = folder / "recipes" / f"{name}.toml"
            if all(map(self.has, re.findall(r"\$(\w+)", text))):
                file.write_text(self._named(text.format(**fields)), "utf-8")
            else:
                file.unlink(missing_ok=True)

    def _named(self, text):
        lines = (line for line in text.splitlines() if all(map(self.has, re.findall(r"\$(\w+)", line))))
        return re.sub(r"\$(\w+)", lambda match: self.name(match[1]), "\n".join(lines))
