"""The manual's example plug-in, built and installed as its reader would."""

import os
import re
import subprocess
import sys

import pytest

from support import ROOT, labctl

EXAMPLE = ROOT / "docs" / "examples" / "labctl-balance"


def python(*arguments, **options):
    done = subprocess.run(
        [sys.executable, "-m", *map(str, arguments)], capture_output=True, text=True, **options
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.slow
def test_the_example_installs_is_listed_and_passes_its_own_tests(tmp_path):
    offline = ("--no-index", "--no-deps", "--no-build-isolation")
    lenient = {**os.environ, "PYTHONWARNINGS": ""}  # pip's own deprecations are not ours
    python("pip", "install", *offline, "--target", tmp_path, EXAMPLE, env=lenient)
    installed = {**os.environ, "PYTHONPATH": str(tmp_path), "PYTHONDONTWRITEBYTECODE": "1"}
    listing = labctl("drivers", env=installed).stdout
    assert "balance: A balance. Channels: mass (g), drain (switch).\n  port (required)" in listing
    assert re.search(r"watson-marlow: .*\n(  .*\n)*  model \(required\) +323Du, 505Du", listing)
    assert "2 passed" in python("pytest", "-p", "no:cacheprovider", EXAMPLE, env=installed)


def test_the_manual_shows_the_example_as_it_is():
    source = "".join(file.read_text() for file in EXAMPLE.iterdir() if file.is_file())
    listings = re.findall(r"(?s)```(?:python|toml)\n(.*?)```", (ROOT / "docs" / "plugins.md").read_text())
    assert listings
    assert [listing for listing in listings if listing not in source] == []
