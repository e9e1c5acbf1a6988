"""The daemon's logging: repeated messages are throttled, and writing never blocks."""

import atexit
import logging
import os
import queue
import threading
import time

_QUIET_S = 600.0
_MOST_LINES_WAITING = 1000
_MOST_MESSAGES_TRACKED = 500


class Throttle(logging.Filter):
    """Lets the same message through once in ten minutes, and then says how often it came."""

    def __init__(self) -> None:
        super().__init__()
        self._seen: dict[str, tuple[float, int]] = {}

    def filter(self, record: logging.LogRecord) -> bool:
        message, now_s = record.getMessage(), time.monotonic()
        shown_s, held_back = self._seen.pop(message, (-_QUIET_S, 0))
        is_due = now_s - shown_s >= _QUIET_S or record.levelno < logging.WARNING
        self._seen[message] = (now_s, 0) if is_due else (shown_s, held_back + 1)
        if len(self._seen) > _MOST_MESSAGES_TRACKED:
            del self._seen[next(iter(self._seen))]
        if is_due and held_back:
            record.msg, record.args = f"{message} (and {held_back} times before)", None
        return is_due


class Console(logging.Handler):
    """Writes from a thread, since a paused terminal or a full pipe would otherwise stop the scan."""

    def __init__(self, descriptor: int) -> None:
        super().__init__()
        self._lines: queue.Queue[str | None] = queue.Queue(_MOST_LINES_WAITING)
        self._dropped = 0
        self._thread = threading.Thread(target=self._write, args=[descriptor], name="console", daemon=True)
        self._thread.start()
        atexit.register(self._drain)

    def emit(self, record: logging.LogRecord) -> None:
        self.print(self.format(record))

    def print(self, line: str | None) -> None:
        try:
            if self._dropped:
                self._lines.put_nowait(f"{self._dropped} lines of the log were dropped: nothing read them")
                self._dropped = 0
            self._lines.put_nowait(line)
        except queue.Full:
            self._dropped += 1

    def _write(self, descriptor: int) -> None:
        while (line := self._lines.get()) is not None:
            try:
                os.write(descriptor, f"{line}\n".encode(errors="replace"))
            except OSError:
                continue

    def _drain(self) -> None:
        self.print(None)
        self._thread.join(1)


def start_logging() -> None:
    console = Console(2)
    console.addFilter(Throttle())
    console.setFormatter(logging.Formatter("%(asctime)s %(message)s", "%H:%M:%S"))
    logging.basicConfig(level=logging.WARNING, handlers=[console])
    logging.getLogger("labctl").setLevel(logging.INFO)
    # The libraries repeat, less clearly, what labctl says of a lost connection.
    for library in ("mqtt", "pymodbus", "apprise"):
        logging.getLogger(library).setLevel(logging.CRITICAL)
