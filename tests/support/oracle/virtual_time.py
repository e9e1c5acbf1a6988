"""Virtual time for a whole process: its clocks, its event loop and its threads.

One thread runs at a time. The others run only while the main one waits, and time moves on only when all of
them wait. So a life takes no real time but for its work, and goes the same way each time.
"""

import asyncio
import math
import queue
import selectors
import threading
import time

EPOCH_S = 1_780_000_000
world = None
"""The world of this life, whose `now_s` is the time. While there is none, the clocks are real."""
_parked = []
_baton = threading.Lock()


class _Waiter:
    def __init__(self, timeout_s):
        self.deadline_s = math.inf if timeout_s is None else _monotonic() + timeout_s
        self.woken = False

    def release(self):
        self.woken = True

    def is_due(self):
        return self.woken or self.deadline_s <= _monotonic()

    def wait(self):
        if threading.current_thread() is threading.main_thread():
            _pass_time(self.deadline_s, lambda: self.woken)
        else:
            self.park()
            _baton.release()
            self.turn.acquire()
        return self.woken

    def park(self):
        self.turn = threading.Lock()
        self.turn.acquire()
        _parked.append(self)


def _monotonic():
    return 1000 + world.now_s - world.slept_s


def _pass_time(deadline_s, is_done):
    while True:
        while waiter := next((each for each in _parked if each.is_due()), None):
            _parked.remove(waiter)
            waiter.turn.release()
            _baton.acquire()
        if is_done() or deadline_s <= _monotonic():
            return
        next_s = min([deadline_s, *(each.deadline_s for each in _parked)])
        assert next_s < math.inf, "every thread waits for ever"
        world.now_s += next_s - _monotonic() + 1e-7


def patch_clocks():
    """Before labctl is imported, since it may take the functions by name."""

    def patch(name, virtual):
        real = getattr(time, name)
        setattr(time, name, lambda *args: virtual(*args) if world else real(*args))

    def gettime(clock):
        return {time.CLOCK_BOOTTIME: 1000 + world.now_s, time.CLOCK_REALTIME: time.time()}.get(
            clock, _monotonic()
        )

    patch("monotonic", _monotonic)
    patch("perf_counter", _monotonic)
    patch("time", lambda: EPOCH_S + world.now_s + world.wall_shift_s)
    patch("time_ns", lambda: int(time.time() * 1e9))
    patch("clock_gettime", gettime)
    patch("sleep", lambda for_s: _Waiter(for_s).wait())
    threading._time = queue.time = time.monotonic
    queue.SimpleQueue = queue.Queue  # which waits on a condition, where it can be seen


def patch_threads():
    start, join = threading.Thread.start, threading.Thread.join

    def wait(condition, timeout=None):
        condition._waiters.append(waiter := _Waiter(timeout))
        state = condition._release_save()
        try:
            return waiter.wait()
        finally:
            condition._acquire_restore(state)
            if not waiter.woken:
                condition._waiters.remove(waiter)

    def start_in_turn(thread):
        run, thread.ended = thread.run, threading.Event()
        (first := _Waiter(0)).park()

        def run_and_hand_back():
            first.turn.acquire()
            try:
                run()
            finally:
                thread.ended.set()
                _baton.release()

        thread.run, thread._started.wait = run_and_hand_back, lambda: None
        start(thread)

    def join_in_turn(thread, timeout=None):
        if thread.ended.wait(timeout):
            join(thread)

    _baton.acquire()
    threading.Condition.wait = wait
    threading.Thread.start, threading.Thread.join = start_in_turn, join_in_turn


class _Selector(selectors.SelectSelector):
    woken = False

    def select(self, timeout=None):
        _pass_time(math.inf if timeout is None else _monotonic() + timeout, lambda: self.woken)
        woken, self.woken = self.woken, False
        return super().select(0) if woken else []


class _Loop(asyncio.SelectorEventLoop):
    def _write_to_self(self):
        self._selector.woken = True


def take_signals():
    """The loop looks at its sockets only when asked to, which saves a system call in each turn."""
    asyncio.get_running_loop()._write_to_self()


def run(main, in_world):
    global world
    world = in_world
    with asyncio.Runner(loop_factory=lambda: _Loop(_Selector())) as runner:
        runner.run(main)
    _pass_time(-math.inf, lambda: True)
    _parked.clear()
    world = None
