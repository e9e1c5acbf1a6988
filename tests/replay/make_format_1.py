"""How tests/data/format-1.db was made: `PYTHONPATH=tests python tests/replay/make_format_1.py FILE`.

That file stands for the recordings that users have, so it is never made again. A new format gets a new file.
"""

import contextlib
import sqlite3
import sys
from pathlib import Path
from unittest import mock

from labctl.recording.writer import Writer
from support.replays import do, set_, simulate

FIRST = [
    (120, set_("line.do_low", 4)),
    (130, set_("line.do_low", 99)),
    (900, do("line.fault", "do_bad")),
    (1000, do("line.mend")),
    (1010, do("line.acknowledge")),
    (1200, do("line.note", "=Schlamm, 20 °C")),
    (1500, set_("line.ph_setpoint", 7.8)),
]

if __name__ == "__main__":
    path = simulate(Path(sys.argv[1]), 1800, FIRST)
    # As after a power cut, the last scans stay in the journal.
    with mock.patch.object(Writer, "seal"):
        simulate(path, 1000, [(300, set_("line.do_high", 4.8))], at_s=2100)
    with contextlib.closing(sqlite3.connect(path)) as db:
        db.execute("VACUUM")
