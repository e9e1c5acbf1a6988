"""Making a rig's outputs safe while no daemon runs it, whatever state its file is in."""

import asyncio
import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from labctl.base.errors import InputError, RefusedError
from labctl.devices.claims import IN_USE, Claims, claim_names
from labctl.devices.devices import Devices
from labctl.devices.safe_levels import SafeLevel, by_device, make_old_safe, plan_for
from labctl.rig.files import find_rig
from labctl.rig.last_wiring import LastWiring, Wiring
from labctl.rig.outputs_only import read_outputs


@dataclass(frozen=True)
class SafeReport:
    count: int
    """Of the outputs that were made safe."""
    old: list[SafeLevel]
    """Those of them that only an earlier run tells of."""
    problems: list[str]
    file_errors: list[str]
    """What may hide outputs in the rig file."""
    has_run: bool


def make_safe(name_or_path: str) -> SafeReport:
    """Write the safe values of the rig file, and those of earlier runs that it does not cover."""
    record = LastWiring(_rig_path(name_or_path))
    levels, errors = read_outputs(name_or_path, record.origin)
    last = record.read() or record.read_recordings()
    wiring = last or Wiring()
    earlier = dict.fromkeys([*(wiring.outputs if errors else ()), *wiring.unsafe])
    old = [level for level in earlier if level not in levels]
    safe, old_safe, problems = asyncio.run(_write(levels, old, record, wiring))
    return SafeReport(len(safe) + len(old_safe), old_safe, problems, errors, last is not None)


@contextlib.contextmanager
def safe_if_refused(name_or_path: str) -> Iterator[None]:
    """Around a start. Nobody retries after bad input, so what a killed run left on must not wait for that."""
    try:
        yield
    except InputError as error:
        record = LastWiring(_rig_path(name_or_path))
        if not (wiring := record.read()) or not wiring.unsafe:
            raise
        _, safe, problems = asyncio.run(_write([], wiring.unsafe, record, wiring))
        problems = [each for each in problems if IN_USE not in each]  # then that run has not ended
        done = [f"The last run did not stop cleanly, so its outputs were made safe ({len(safe)})."]
        raise InputError("\n".join([str(error), *(done if safe else ()), *problems])) from None


def _rig_path(name_or_path: str) -> Path:
    """Where the rig file is, or was."""
    with contextlib.suppress(InputError):
        return find_rig(name_or_path)
    path = Path(name_or_path)
    return path / "rig.toml" if path.is_dir() or not path.suffix else path


async def _write(
    levels: Sequence[SafeLevel], old: Sequence[SafeLevel], record: LastWiring, wiring: Wiring
) -> tuple[list[SafeLevel], list[SafeLevel], list[str]]:
    """Which of `levels` and of `old` were made safe, and a sentence for each that was not."""
    plans = [plan_for(group) for group in by_device(levels)]
    claims, free, problems = Claims("labctl safe"), [], []
    with contextlib.ExitStack() as held:
        for plan in plans:
            try:
                held.enter_context(claims.take(plan.name, claim_names(plan)))
                free.append(plan)
            except RefusedError as error:
                problems.append(f"{error} Nothing was written to it. Stop that one first.")
        devices = Devices(free)
        problems += await devices.stop()
        outcome = await make_old_safe(old, record.origin, plans, claims, held)
        done = {plan.name for plan in free} - devices.unsafe
        safe = [level for level in levels if level.device in done]
        old_safe = [each for each in old if each not in outcome.failed and each not in outcome.taken_over]
        covered = [level for level, device in outcome.taken_over.items() if device in done]
        # While the claims are held, or this might strike out what a daemon has just begun to drive.
        record.made_safe([*safe, *old_safe, *covered], wiring)
    problems += [f"{level} may not be safe: {reason}" for level, reason in outcome.failed.items()]
    return safe, old_safe, problems
