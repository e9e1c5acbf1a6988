"""The environment in which today's labctl, or release 0.1.0, finds itself and the oracle's driver."""

import io
import os
import subprocess
import tarfile
import tomllib

from support import ROOT

_COMMIT_OF_0_1_0 = "296adfc"


def has_0_1_0():
    """A shallow clone, or a source archive, has not."""
    command = ["git", "-C", ROOT, "cat-file", "-e", _COMMIT_OF_0_1_0]
    return subprocess.run(command, capture_output=True).returncode == 0


def _declare(folder, name, version, entry_points):
    (info := folder / f"{name}-{version}.dist-info").mkdir(parents=True)
    (info / "METADATA").write_text(f"Name: {name}\nVersion: {version}\n")
    with (info / "entry_points.txt").open("w") as file:
        for group, points in entry_points.items():
            print(f"[{group}]", *(f"{key} = {target}" for key, target in points.items()), sep="\n", file=file)


class Releases:
    def __init__(self, folder):
        self._folder = folder
        _declare(folder, "oracle", "1", {"labctl.drivers": {"oracle": "support.oracle.driver:InMemory"}})

    def environment(self, release):
        """`release` is "today", "0.1.0", or a commit."""
        paths = [self._folder, ROOT / "tests", *os.environ.get("PYTHONPATH", "").split(os.pathsep)]
        if release != "today":
            old = self._folder / release
            if not old.exists():
                self._unpack(_COMMIT_OF_0_1_0 if release == "0.1.0" else release, old)
            paths = [old, old / "drivers", old / "simulators", *paths]
        path = os.pathsep.join(str(each) for each in paths if each)
        return os.environ | {"PYTHONPATH": path, "PYTHONHASHSEED": "1", "OPENBLAS_NUM_THREADS": "1"}

    def _unpack(self, commit, folder):
        parts = ("labctl", "drivers", "simulators", "config", "pyproject.toml")
        archive = subprocess.check_output(["git", "-C", ROOT, "archive", commit, *parts])
        with tarfile.open(fileobj=io.BytesIO(archive)) as tar:
            tar.extractall(folder, filter="data")
        project = tomllib.loads((folder / "pyproject.toml").read_text("utf-8"))["project"]
        _declare(folder, "labctl", "0.1.0", project["entry-points"])
