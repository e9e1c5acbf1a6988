import contextlib
import os

import pytest
from hypothesis import settings

import support
from support.forks import ForkServer

# The workers already fill the cores, and idle BLAS threads spin.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=50, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session", autouse=True)
def _fork_commands():
    """Not in CI, since a fork's head start would hide an import that a command lacks."""
    if os.environ.get("CI"):
        yield
    else:
        with contextlib.closing(ForkServer()) as support.fork_server:
            yield
