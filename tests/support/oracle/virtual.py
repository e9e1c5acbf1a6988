"""Lives in virtual time, each a fork that ends by a real signal."""

import subprocess
import sys
from multiprocessing.connection import Pipe

from support.oracle.layout import STALE_SCANS

_DEVICE = """
[devices.{0}]
driver = "oracle"
role = "{0}"
timeout = "0.4 s"
stale_after = "{1} s"
"""


class Virtual:
    scan_s = 1.0
    slack_s = 2.5
    """How long labctl may take to act: a poll, a scan and a write."""
    dose_error_ml = 0.02
    clock, cannot = None, ()

    def __init__(self, releases):
        self._releases, self._servers = releases, {}

    def close(self):
        for process, link in self._servers.values():
            link.close()
            process.wait()

    @staticmethod
    def devices():
        return "".join(_DEVICE.format(role, STALE_SCANS) for role in ("board", "probes"))

    def pass_time(self, world, for_s):
        world.now_s += for_s

    def live(self, world, steps, release, stumble):
        """Gives the exit status. A `stumble` from 0 to 1 kills it at one of its first SQL statements."""
        if release not in self._servers:
            link, far = Pipe()
            with far:
                command = [sys.executable, "-P", "-m", "support.oracle.virtual_life", str(far.fileno())]
                env = self._releases.environment(release)
                self._servers[release] = subprocess.Popen(command, pass_fds=[far.fileno()], env=env), link
        link, before = self._servers[release][1], len(world.log())
        link.send((world, steps, 1 + int(stumble * 60) if stumble else 0))
        status = link.recv()
        world.catch_up(world.log()[before:])
        return status
