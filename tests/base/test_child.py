import asyncio

import pytest

from labctl import __version__
from labctl.base.child import child, run_labctl


def test_leaving_the_block_ends_the_child_and_closes_its_pipes():
    with child("json.tool") as process:
        process.stdin.write(b"never flushed")
    assert process.returncode < 0
    assert [pipe.closed for pipe in (process.stdin, process.stdout, process.stderr)] == [True] * 3


async def test_a_command_gives_its_status_and_output():
    assert await run_labctl("--version") == (0, f"labctl {__version__}\n", "")


async def test_a_command_that_would_never_end_is_ended_when_cancelled(tmp_path):
    endless = ("run", "respirometer", "--sim", "--broker", "off", "--web", "off")
    with pytest.raises(TimeoutError):
        await asyncio.wait_for(run_labctl(*endless, "--recording", str(tmp_path / "run.db")), 0.05)
