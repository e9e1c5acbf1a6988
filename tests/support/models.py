"""Plants for the tests of the process models."""

from labctl.base.settings import TomlTable, parse_toml
from labctl.design.models.process import Process

SUBMERGED = """
model = "asm3-smp"
temperature = "20.7 °C"
influent = { flow = "105 L/d" }
waste = { from = "aerobic", flow = "0.8 L/d" }
tanks.anoxic = { volume = "13.6 L", do = "0 mg/L" }
tanks.aerobic = { volume = "30.8 L", do = "1.77 mg/L" }
recycles.nitrate = { from = "aerobic", to = "anoxic", flow = "315 L/d" }
"""
ALTERNATING = """
temperature = "15 °C"
influent = { flow = "108 L/d" }
waste = { from = "alternating", flow = "1.6 L/d" }
phases = { aerobic = "17 min", mixing = "11 min", recycle = "12 min" }
tanks.anaerobic = { volume = "8 L" }
tanks.alternating = { volume = "17 L", do = "2 mg/L", during = ["aerobic"] }
tanks.membrane = { volume = "3 L", kla = "6 1/h" }
recycles.sludge = { from = "alternating", to = "anaerobic", flow = "0.6 L/min", during = ["recycle"] }
recycles.loop = { from = "membrane", to = "alternating", flow = "0.4 L/min" }
"""


def plant(text=SUBMERGED, **changed):
    table = parse_toml(text, "rig.toml")
    return TomlTable({**table.data, **changed}, table.place).parse(Process)


def rig_file(folder, **plants):
    """A rig with nothing but a process table for each apparatus."""
    file = folder / "plant.toml"
    tables = "".join(f"[apparatus.{name}.process]{text}" for name, text in plants.items())
    file.write_text(f'name = "plant"\n{tables}', encoding="utf-8")
    return file
