"""A pytest plug-in that fails a test for what it leaves behind: a running task, or an unseen exception."""

import asyncio
import gc
import os
import weakref
from pathlib import Path

import pytest

from support.site.leaked_tasks import reporting_close

_SITE = str(Path(__file__).with_name("site"))
_faults = []
_tasks = weakref.WeakSet()


def pytest_configure(config):
    """Watch every loop: that of an async test, and those of `asyncio.run` in a plain one."""
    loops = asyncio.BaseEventLoop
    create_task, handle = loops.create_task, loops.default_exception_handler

    def create_watched_task(loop, *args, **options):
        _tasks.add(task := create_task(loop, *args, **options))
        return task

    def note_and_handle(loop, context):
        _faults.append(f"{context['message']}: {context.get('exception') or context.get('task')!r}")
        handle(loop, context)

    patch = pytest.MonkeyPatch()
    config.add_cleanup(patch.undo)
    patch.setattr(loops, "create_task", create_watched_task)
    patch.setattr(loops, "default_exception_handler", note_and_handle)
    patch.setattr(asyncio.Runner, "close", reporting_close(_faults.append))
    # The same for the processes that tests start.
    patch.setenv("PYTHONPATH", _SITE, prepend=os.pathsep)
    patch.setenv("PYTHONWARNINGS", ",".join(config.getini("filterwarnings")))


@pytest.fixture(autouse=True)
def _free_garbage():
    """What was left open warns when it is freed, which must be now and not during some later test."""
    gc.freeze()  # so that only what this test makes is searched
    yield
    gc.collect()


@pytest.fixture(autouse=True, scope="session")
def _free_garbage_of_shared_fixtures():
    yield
    gc.unfreeze()
    gc.collect()


@pytest.hookimpl(wrapper=True)
def pytest_runtest_teardown():
    try:
        yield
        for task in list(_tasks):
            # asyncio itself tells only when the task is freed, which a reference can put off for ever.
            if task._log_traceback:
                _faults.append(f"Task exception was never retrieved: {task.exception()!r}")
        if _faults:
            pytest.fail("\n".join(_faults), pytrace=False)
    finally:
        _faults.clear()
