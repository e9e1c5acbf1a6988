"""Freezes the release in this checkout."""

import shutil
import sys
import tempfile
from pathlib import Path

import labctl
from support import ROOT
from support.surface import PROMISES, SECTIONS, served

release = PROMISES / labctl.__version__
config = ROOT / "config"
if (release / "surface").exists():
    sys.exit(f"{release} is frozen already. Raise the version first.")

found = {}
for section, collect in SECTIONS.items():
    with tempfile.TemporaryDirectory() as folder:
        found[section] = set(collect(config, Path(folder)))
for rig in config.glob("*.toml"):
    with tempfile.TemporaryDirectory() as folder, served.simulated(rig, Path(folder)) as api:
        found[f"signals-{rig.stem}"] = set(served.signals(api))

litter = shutil.ignore_patterns("__pycache__", ".*")
shutil.copytree(config, release / "config", ignore=litter)
shutil.copytree(ROOT / "docs" / "examples" / "labctl-balance", release / "labctl-balance", ignore=litter)
(release / "surface").mkdir()
for section, facts in found.items():
    lines = "".join(f"{fact}\n" for fact in sorted(facts))
    (release / "surface" / f"{section}.txt").write_text(lines, "utf-8", newline="\n")
    print(f"{len(facts):5} {section}")
