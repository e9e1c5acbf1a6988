"""Finds the tasks that still run when `asyncio.run` ends, which would cancel them without a word."""

import asyncio

_CANCEL_LIMIT_S = 5


def reporting_close(report):
    """A replacement for `asyncio.Runner.close` that first calls `report` for each such task."""
    close = asyncio.Runner.close

    def check_and_close(runner):
        if (loop := runner._loop) and not loop.is_closed():
            if ending := [task for task in asyncio.all_tasks(loop) if task.cancelling()]:
                loop.run_until_complete(asyncio.wait(ending, timeout=_CANCEL_LIMIT_S))
            for task in asyncio.all_tasks(loop):
                report(f"Task was left running: {task!r}")
        close(runner)

    return check_and_close
