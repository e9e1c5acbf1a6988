"""A server that forks a life of the real daemon, in virtual time, for each request. See `virtual`."""

import asyncio
import faulthandler
import functools
import gc
import importlib
import json
import logging
import os
import signal
import sqlite3
import sys
import tempfile
import threading
import traceback
from multiprocessing.connection import Connection
from pathlib import Path

from support.oracle import virtual_time
from support.oracle.layout import Layout
from support.oracle.play import Player
from support.oracle.virtual import Virtual
from support.oracle.world import World

virtual_time.patch_clocks()
virtual_time.patch_threads()
_connect = sqlite3.connect
daemon_run = importlib.import_module("labctl.daemon.run")
load_rig = importlib.import_module("labctl.rig.load").load_rig
IS_0_1_0 = hasattr(daemon_run, "Run")
requests = importlib.import_module(f"labctl.{'runtime' if IS_0_1_0 else 'engine'}.requests")


class Life:
    instant_s, retry_s = 0, 7

    def __init__(self, world, steps, statements_to_live):
        self._world, self._steps, self._statements_to_live = world, steps, statements_to_live
        self._disk_moves = threading.Event()
        self._disk_moves.set()

    def live(self, rig):
        life = self

        class Disk(sqlite3.Connection):
            def execute(self, sql, *args):
                life._before(sql)
                return super().execute(sql, *args)

            def executemany(self, sql, *args):
                life._before(sql)
                return super().executemany(sql, *args)

        sqlite3.connect = functools.partial(_connect, factory=Disk)
        options = (daemon_run.Run if IS_0_1_0 else daemon_run.RunOptions)(
            rig, self._world.folder / "oracle.db", broker="off", web="off"
        )
        try:
            virtual_time.run(daemon_run.run_daemon(options, self._show), self._world)
        finally:
            self._world.note("exit")

    def _before(self, sql):
        self._statements_to_live -= 1
        if self._statements_to_live == 0:
            self.kill()
        if sql.lstrip().upper().startswith(("INSERT", "UPDATE", "DELETE", "REPLACE", "CREATE")):
            self._disk_moves.wait()
            if self._world.disk == "full":
                error = sqlite3.OperationalError("database or disk is full")
                error.sqlite_errorcode, error.sqlite_errorname = sqlite3.SQLITE_FULL, "SQLITE_FULL"
                raise error

    async def _show(self, daemon):
        self._dispatcher = daemon.engine.desk if IS_0_1_0 else daemon.engine.dispatcher
        try:
            await Player(self._world, self).play(self._steps)
        except Exception:
            traceback.print_exc()
            os._exit(3)

    async def submit(self, verb, target, payload):
        request = requests.parse_request(verb, target, json.dumps(payload).encode())
        return await self._dispatcher.submit(request, "oracle")

    def set_disk(self, state):
        (self._disk_moves.clear if state == "hung" else self._disk_moves.set)()

    def sleep(self, for_s):
        self._world.now_s += for_s

    def kill(self):
        self._world.note("kill")
        os.kill(os.getpid(), signal.SIGKILL)

    async def term(self):
        os.kill(os.getpid(), signal.SIGTERM)
        virtual_time.take_signals()
        await asyncio.sleep(90)  # as long as systemd waits
        self.kill()


@functools.lru_cache(256)
def _rig(path, _text):
    return load_rig(str(path))


def _fork(world, steps, statements_to_live):
    path = world.folder / "rig.toml"
    rig = _rig(path, path.read_bytes())
    if pid := os.fork():
        return os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])
    try:
        os.dup2(os.open(world.folder / "stderr", os.O_WRONLY | os.O_APPEND | os.O_CREAT), 2)
        faulthandler.register(signal.SIGALRM, chain=True)  # a life that hangs says where
        signal.alarm(20)
        Life(world, steps, statements_to_live).live(rig)
    except BaseException as error:
        # What labctl raises on purpose, its command line prints as a message.
        print(
            error if type(error).__module__.startswith("labctl") else traceback.format_exc(), file=sys.stderr
        )
        os._exit(1)
    os._exit(0)


def _warm_up():
    """labctl imports and builds much on first use, which would be most of the time of each fork."""
    logging.disable()
    with tempfile.TemporaryDirectory() as folder:
        world = World(Path(folder), Layout(Virtual.scan_s))
        world.layout.write(world.folder, Virtual.devices(), least_times=False)
        for _ in range(2):
            steps = ["1 recipe spike", "1 calibrate feed start", "1 override heater 1 5", "1 dose", "2 term"]
            Life(world, steps, 0).live(load_rig(f"{folder}/rig.toml"))
    logging.disable(logging.NOTSET)


def serve(link):
    _warm_up()
    while True:
        gc.freeze()  # or each fork would copy the pages that its collector looks at
        try:
            request = link.recv()
        except EOFError:
            return
        link.send(_fork(*request))


if __name__ == "__main__":
    with Connection(int(sys.argv[1])) as link:
        serve(link)
