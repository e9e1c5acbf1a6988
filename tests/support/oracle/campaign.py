"""Runs sequences on a bench, `Virtual` or `Real`, and shrinks those that break a rule."""

import collections
import contextlib
import random
import shutil
import tempfile
from dataclasses import dataclass
from pathlib import Path

from labctl import InputError
from support.oracle import books
from support.oracle.judge import Broken, Judge
from support.oracle.layout import Layout
from support.oracle.releases import Releases
from support.oracle.steps import ENDS, sequence
from support.oracle.world import World

_WHILE_DOWN = ("edit", "down", "shift", "damage", "stumble", "release", "resume")
_EPILOGUE = ("0 recover", "0 term")
_MEMORY = "/dev/shm" if Path("/dev/shm").is_dir() else None


@dataclass
class Outcome:
    steps: list
    log: list
    errors: str
    tested: collections.Counter
    """How often each rule was put to the test, by rule and case."""
    broken: Broken | None

    def __str__(self):
        return f'{self.broken}\n  --steps "{"; ".join(self.steps)}"'


class Campaign:
    def __init__(self, bench_type, release="today"):
        self._folder = Path(tempfile.mkdtemp(prefix="labctl-oracle-", dir=_MEMORY))
        self._bench, self._release = bench_type(Releases(self._folder / "site")), release

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._bench.close()
        shutil.rmtree(self._folder)

    def run_seed(self, seed, without=()):
        left_out = (*without, *self._bench.cannot)
        return self.run([step for step in sequence(seed) if not step.partition(" ")[2].startswith(left_out)])

    def run(self, steps):
        shutil.rmtree(folder := self._folder / "run", ignore_errors=True)
        folder.mkdir()
        (folder / "stderr").touch()
        limited = any(step.split()[1] == "resume" for step in steps)
        layout = Layout(self._bench.scan_s, "10 min" if limited else "always")
        statuses = self._play(world := World(folder, layout, self._bench.clock), [*steps, *_EPILOGUE])
        log, errors = world.log(), (folder / "stderr").read_text()
        judge, broken = Judge(layout, self._bench.slack_s, log), None
        try:
            judge.run()
            if set(statuses) - {0, -9} or "Traceback" in errors:
                raise Broken("alive", "the daemon failed", f"Exit statuses {statuses}.\n{errors[-1500:]}")
            books.audit(folder / "oracle.db", log, judge, self._bench.dose_error_ml, _old_until_s(log))
        except Broken as error:
            broken = error
        except InputError as error:
            broken = Broken("kept", "the recording does not open", str(error))
        tested = collections.Counter(case[:2] for case in judge.tested)
        tested.update(("steps", entry.kind) for entry in log if entry.kind in ("start", "kill", "edit"))
        return Outcome(steps, log, errors, tested, broken)

    def _play(self, world, steps):
        """Gives the exit status of each life. A step that needs the daemon down comes before its life."""
        statuses, life, while_down = [], [], []
        kinds = [step.split()[1] for step in steps]
        is_upgraded = "release" in kinds and sum(kind in ENDS for kind in kinds) > 1
        release = "0.1.0" if is_upgraded else self._release
        for step in steps:
            _, *words = step.split()
            (while_down if words[0] in _WHILE_DOWN else life).append(step)
            if words[0] in ENDS:
                if statuses:
                    stumbles = self._while_down(world, while_down)
                    statuses += [self._live(world, ["0.5 kill"], release, each) for each in stumbles]
                statuses.append(self._live(world, life, release))
                life, while_down, release = [], [], self._release
        return statuses

    def _while_down(self, world, steps):
        stumbles = []
        self._bench.pass_time(world, 1)
        for step in steps:
            match step.split()[1:]:
                case "edit", *edit:
                    world.note("edit", " ".join(edit))
                case "down", for_s:
                    self._bench.pass_time(world, int(for_s))
                case "shift", by_s:
                    world.note("shift", int(by_s))
                case ["damage"] if (world.folder / "oracle.db").exists():
                    world.note("damage")
                    _spoil(world.folder / "oracle.db")
                case ["stumble"]:
                    stumbles.append(random.Random(f"{step}{len(world.commands)}").random())
        return stumbles

    def _live(self, world, steps, release, stumble=0.0):
        if world.disk != "ok":
            world.note("disk", "ok")
        has_least_times = release == "today"
        world.layout.write(world.folder, self._bench.devices(), has_least_times)
        world.on_dose = None
        world.note("start", release, has_least_times)
        status = self._bench.live(world, steps, release, stumble)
        return 0 if status == 1 and _may_complain(world) else status

    def shrink(self, outcome):
        """Leave out runs of steps, and then single ones, for as long as the same thing goes wrong."""
        for size in (8, 4, 2, 1, 1):
            at = 0
            while at < len(outcome.steps):
                trial = self.run(outcome.steps[:at] + outcome.steps[at + size :])
                if trial.broken and trial.broken.kind == outcome.broken.kind:
                    outcome = trial
                else:
                    at += size
        return outcome


def _may_complain(world):
    """A clean stop exits with 1 for lost data, or if a channel, past or present, may not be safe."""
    happened = [f"{entry.kind} {entry.args[0]}" for entry in world.log() if entry.kind in ("edit", "link")]
    has_old_wiring = any(each.startswith(("edit rewire", "edit remove mixer")) for each in happened)
    return {*world.links.values(), world.disk} != {"ok"} or (has_old_wiring and "link board" in happened)


def _spoil(path):
    for suffix in ("-wal", "-shm"):
        Path(f"{path}{suffix}").unlink(missing_ok=True)
    with contextlib.closing(path.open("r+b")) as file:
        file.write(b"spoilt" * 20)


def _old_until_s(log):
    """In elapsed time, which counts from the first scan."""
    starts = [entry for entry in log if entry.kind == "start"]
    upgraded_s = next((entry.time_s for entry in starts if entry.args[0] != "0.1.0"), starts[0].time_s)
    return upgraded_s - starts[0].time_s - 0.5
