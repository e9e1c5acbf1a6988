"""Runs first in each Python process that a test starts. `assert_clean` looks for what it prints."""

import asyncio
import sys

from leaked_tasks import reporting_close

asyncio.Runner.close = reporting_close(lambda fault: print(fault, file=sys.stderr))
