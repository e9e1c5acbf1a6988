"""Lives in real time: `labctl run` with its Modbus TCP driver, on loopback servers, commanded over HTTP."""

import asyncio
import contextlib
import resource
import struct
import sys
import time

import aiohttp

from support import reserved_port
from support.oracle.layout import CHANNELS, PROBES, STALE_SCANS, TIMED_BY_DEVICE, UNITS
from support.oracle.play import Player

_FLASH = 0x200
"""Written to this plus a coil's address, a number of tenths of a second gives a pulse, as on a Waveshare."""
_FLOW_STEP = 0.1


def _channel(channel, name):
    address = int(channel[1:])
    if name in PROBES:
        keys = f'table = "input", unit = "{UNITS[name]}"'
    elif name in UNITS:
        keys = f'table = "holding", unit = "{UNITS[name]}", factor = {_FLOW_STEP}'
    else:
        keys = 'table = "coil"' + (f", flash_address = {_FLASH + address}" if name in TIMED_BY_DEVICE else "")
    return f"channels.{channel} = {{ address = {address}, {keys} }}\n"


class Real:
    scan_s = 0.1
    slack_s = 0.8
    dose_error_ml = 0.2
    clock = time.monotonic
    cannot = ("clock", "shift", "sleep", "down")

    def __init__(self, releases):
        self._releases = releases
        self._ports = {name: reserved_port() for name in ("board", "probes", "web")}

    def close(self):
        pass

    def devices(self):
        return "".join(
            f'[devices.{device}]\ndriver = "modbus"\nhost = "127.0.0.1"\ntcp_port = {self._ports[device]}\n'
            f'period = "{self.scan_s} s"\ntimeout = "0.3 s"\nstale_after = "{STALE_SCANS * self.scan_s} s"\n'
            + "".join(
                _channel(*each) for each in CHANNELS.items() if (each[1] in PROBES) == (device == "probes")
            )
            for device in ("board", "probes")
        )

    def pass_time(self, world, _for_s):
        """The daemon is down for as long as it takes to start."""

    def live(self, world, steps, release, stumble):
        life = _Life(world, self._ports)
        return asyncio.run(life.live(steps, self._releases.environment(release), stumble))


class _Life:
    instant_s, retry_s = 0.001, 6

    def __init__(self, world, ports):
        self._world, self._ports, self._is_killed = world, ports, False
        self._connections = set()

    async def live(self, steps, environment, stumble):
        folder, web = self._world.folder, f"127.0.0.1:{self._ports['web']}"
        options = ("--recording", folder / "oracle.db", "--broker", "off", "--web", web)
        async with contextlib.AsyncExitStack() as stack:
            for device in ("board", "probes"):
                server = await asyncio.start_server(
                    lambda *streams, device=device: self._serve(device, *streams),
                    "127.0.0.1",
                    self._ports[device],
                )
                stack.callback(server.close)
            self._http = await stack.enter_async_context(aiohttp.ClientSession(f"http://{web}"))
            self._process = await asyncio.create_subprocess_exec(
                *(sys.executable, "-P", "-m", "labctl", "run", folder / "rig.toml", *options),
                stdout=asyncio.subprocess.DEVNULL,
                stderr=asyncio.subprocess.PIPE,  # a file would fill up with the disk
                env=environment,
            )
            playing = asyncio.create_task(self._play(steps, stumble))
            playing.add_done_callback(lambda _: self.kill())
            _, errors = await self._process.communicate()
            playing.cancel()
            with contextlib.suppress(asyncio.CancelledError):
                await playing
            await asyncio.gather(*self._connections)  # what it had sent still arrives
        self._world.note("kill" if self._process.returncode < 0 else "exit")
        with (folder / "stderr").open("ab") as file:
            file.write(errors)
        return self._process.returncode

    async def _play(self, steps, stumble):
        if stumble:
            return await asyncio.sleep(2 * stumble)
        async with asyncio.timeout(120):
            while not await self._is_up():  # noqa: ASYNC110
                await asyncio.sleep(0.05)
        return await Player(self._world, self).play(steps)

    async def _is_up(self):
        with contextlib.suppress(aiohttp.ClientError):
            async with self._http.get("/api/state") as response:
                return response.ok
        return False

    async def submit(self, verb, target, payload):
        try:
            async with self._http.post(f"/api/{verb}/{target}", json=payload) as response:
                return {"value": None} | await response.json()
        except (aiohttp.ClientError, RuntimeError) as error:
            raise ConnectionError from error

    def set_disk(self, state):
        """Any fault is a full disk: the process may write no byte of any file."""
        limit = resource.RLIM_INFINITY if state == "ok" else 0
        with contextlib.suppress(ProcessLookupError):
            resource.prlimit(self._process.pid, resource.RLIMIT_FSIZE, (limit, resource.RLIM_INFINITY))

    def kill(self):
        if self._process.returncode is None and not self._is_killed:
            self._is_killed = True
            self._process.kill()

    async def term(self):
        self._process.terminate()
        await asyncio.sleep(90)

    async def _serve(self, device, reader, writer):
        self._connections.add(asyncio.current_task())
        with contextlib.closing(writer), contextlib.suppress(ConnectionError, asyncio.IncompleteReadError):
            while True:
                number, _, length, unit = struct.unpack(">HHHB", await reader.readexactly(7))
                request = await reader.readexactly(length - 1)
                link = self._world.links[device]
                if link == "ok" or (link == "mute" and request[0] > 4):
                    reply = self._answer(device, request)
                if link == "ok":
                    writer.write(struct.pack(">HHHB", number, 0, len(reply) + 1, unit) + reply)

    def _answer(self, device, request):
        world = self._world
        function, address, value = struct.unpack(">BHH", request[:5])
        if function > 4:
            if function == 5 and address >= _FLASH:
                world.write(f"c{address - _FLASH}", 1, value / 10)
            elif function == 5:
                world.write(f"c{address}", int(value > 0))
            else:
                world.write(f"c{address}", int.from_bytes(request[-2:]) * _FLOW_STEP)
            return request[:5]
        levels = [world.read(device)[f"c{address + n}"] for n in range(value)]
        # One reading of a device takes several requests. Of those, one is for the feed, or for the level.
        if {CHANNELS[f"c{address + n}"] for n in range(value)} & {"feed", "level"}:
            world.note("poll", device)
        if function == 1:
            data = sum(level << n for n, level in enumerate(levels)).to_bytes((value + 7) // 8, "little")
        else:
            step = _FLOW_STEP if function == 3 else 1
            data = struct.pack(f">{value}H", *(round(level / step) for level in levels))
        return bytes([function, len(data)]) + data
