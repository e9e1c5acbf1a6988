"""The running daemon: the pilot rig on its real drivers against the emulator, with Mosquitto and the web."""

import asyncio
import contextlib
import itertools
import queue
import re
import statistics
import threading
import time
from types import SimpleNamespace

import aiohttp
import numpy as np

from speed.measure import cpu_s, median_of, resident_mib, seconds, written_bytes
from speed.peer import mqtt_io
from support import reserved_port, wait_until
from support.daemons import Daemon, Mosquitto, Operator
from support.devices import EmulatorProcess


@contextlib.contextmanager
def pilot(folder, *, emulated=True):
    with contextlib.ExitStack() as stack:
        broker, web = stack.enter_context(Mosquitto(folder)), f"127.0.0.1:{reserved_port()}"
        emulator = emulated and stack.enter_context(EmulatorProcess("pilot", folder / "rig.toml"))
        rig = [folder / "rig.toml"] if emulated else ["pilot", "--sim"]
        recording = folder / f"{broker.port}.db"
        with Operator(broker.port, "pilot", topics="status") as watcher:
            began = time.perf_counter()
            daemon = stack.enter_context(
                Daemon(*rig, "--broker", broker.url, "--web", web, "--recording", recording)
            )
            watcher.wait_online()
            start_s = time.perf_counter() - began
        yield SimpleNamespace(
            port=broker.port, url=f"http://{web}", pid=daemon.process.pid, emulator=emulator, start_s=start_s
        )


def start(folder):
    def to_online(_):
        with pilot(folder) as running:
            return running.start_s

    def embedded(run):
        port, began = reserved_port(), time.perf_counter()
        options = (
            "--broker",
            f"embedded:{port}",
            "--web",
            "127.0.0.1:0",
            "--recording",
            folder / f"e{run}.db",
        )
        with Daemon("pilot", "--sim", *options), Operator(port, "pilot", topics="status") as watcher:
            watcher.wait_online()
            return time.perf_counter() - began

    online_s, embedded_s = median_of(5, to_online), median_of(5, embedded)
    help_s = median_of(9, lambda _: seconds("--help"))
    yield "Start to `online`", f"{online_s:.2f} s", "under 2 s", online_s < 2
    yield "The same with `--sim` and the embedded broker", f"{embedded_s:.2f} s", "under 2 s", embedded_s < 2
    yield "`labctl --help`", f"{help_s:.2f} s", "under 0.3 s", help_s < 0.3


def _round_trips_ms(client, topic, payloads, count):
    answers, trips = queue.Queue(), []
    client.client.on_message = lambda *_: answers.put(time.perf_counter())
    for payload in itertools.islice(itertools.cycle(payloads), count):
        time.sleep(0.06)
        began = time.perf_counter()
        client.publish(topic, payload)
        trips.append((answers.get(timeout=10) - began) * 1000)
    return trips


def latency(folder):
    ours, theirs = [], []
    with pilot(folder) as running, mqtt_io(folder, running.port):
        with Operator(running.port, "peer", topics="status") as watcher:
            wait_until(lambda: watcher.latest.get("status") == b"running")
        time.sleep(3)
        with (
            Operator(running.port, "pilot", "ack") as us,
            Operator(running.port, "peer", "output/valve") as peer,
        ):
            for _ in range(5):  # in turns, so that both meet the same machine
                ours += _round_trips_ms(us, "mbr/flux_setpoint/set", ["25", "26"], 100)
                theirs += _round_trips_ms(peer, "output/valve/set", ["ON", "OFF"], 100)
    median, peer_median, p99 = statistics.median(ours), statistics.median(theirs), np.percentile(ours, 99)
    measured = f"{median:.2f} ms; mqtt-io's echo {peer_median:.2f} ms"
    yield (
        "MQTT command to durable acknowledgement, median",
        measured,
        "at most 2 times mqtt-io's",
        bool(median <= 2 * peer_median),
    )
    yield "The same, p99", f"{p99:.1f} ms", "under 20 ms", bool(p99 < 20)


def emergency_stop(folder):
    taken_ms = []
    with pilot(folder) as running, Operator(running.port, "pilot", "ack") as operator:

        def cross_flow():
            return running.emulator.level("mbr.loop_pump")

        for run in range(20):
            wait_until(lambda: cross_flow() == "on")
            time.sleep(run / 20)  # every moment of the scan period in turn
            began = time.perf_counter()
            operator.publish("rig/estop/do")
            while cross_flow() == "on":
                time.sleep(0.0005)
            taken_ms.append((time.perf_counter() - began) * 1000)
            operator.publish("rig/reset/do")
            operator.publish("rig/start/do")
    measured = f"{statistics.median(taken_ms):.1f} ms; worst of 20: {max(taken_ms):.1f} ms"
    yield (
        "Emergency stop by MQTT to the write on the wire, Modbus TCP",
        measured,
        "under 50 ms",
        max(taken_ms) < 50,
    )


async def _lateness_counts(http, url):
    text = await (await http.get(f"{url}/metrics")).text()
    buckets = re.findall(r'lateness_seconds_bucket\{le="([^"]+)"\} (\d+)', text)
    missed = re.search(r"^labctl_scans_missed_total\S* (\S+)", text, re.MULTILINE)[1]
    return (
        [float(limit) for limit, _ in buckets],
        np.array([int(count) for _, count in buckets]),
        float(missed),
    )


async def _under_load(url, duration_s):
    async def watch():
        async with http.ws_connect(f"{url}/api/live") as stream:
            async for _ in stream:
                pass
        raise ConnectionError("a dashboard client was dropped")

    async def export():
        while True:
            await (await http.get(f"{url}/api/export", raise_for_status=True)).read()

    async with aiohttp.ClientSession() as http, asyncio.TaskGroup() as group:
        load = [group.create_task(job) for job in (export(), *(watch() for _ in range(20)))]
        await asyncio.sleep(3)
        _, before, missed_before = await _lateness_counts(http, url)
        await asyncio.sleep(duration_s)
        limits, after, missed = await _lateness_counts(http, url)
        for task in load:
            task.cancel()
    counts = after - before
    return limits[np.searchsorted(counts, 0.99 * counts[-1])], missed - missed_before, counts[-1]


def lateness(folder):
    with pilot(folder) as running, Operator(running.port, "pilot", "ack") as operator:
        done, began = threading.Event(), time.perf_counter()

        def command():
            for count in itertools.count():
                if done.wait(began + count / 100 - time.perf_counter()):
                    return
                operator.publish("mbr/flux_setpoint/set", str(25 + count % 2))

        threading.Thread(target=command).start()
        try:
            p99_s, missed, scans = asyncio.run(_under_load(running.url, 200))
        finally:
            done.set()
        rate = sum(ack["ok"] for ack in operator.acks) / (time.perf_counter() - began)
    figure = f"Lateness of the scan with 20 dashboard clients, exports and {rate:.0f} commands a second"
    measured = f"p99 of {scans} scans at most {p99_s * 1000:g} ms; {missed:.0f} missed"
    yield figure, measured, "p99 under 10 ms; none missed", p99_s <= 0.01 and not missed and rate > 99


def _cpu_percent(pids):
    before, began = [cpu_s(pid) for pid in pids], time.perf_counter()
    time.sleep(20)
    return [
        100 * (cpu_s(pid) - was) / (time.perf_counter() - began)
        for pid, was in zip(pids, before, strict=True)
    ]


def footprint(folder):
    for emulated, label in ((False, "simulated plant"), (True, "its 10 devices on their real drivers")):
        with pilot(folder, emulated=emulated) as running, mqtt_io(folder, running.port) as peer:
            time.sleep(10)
            written, began = written_bytes(running.pid), time.perf_counter()
            cpu, peer_cpu = np.median([_cpu_percent([running.pid, peer.pid]) for _ in range(3)], axis=0)
            mb_a_day = (written_bytes(running.pid) - written) / (time.perf_counter() - began) * 86400 / 1e6
            memory, peer_memory = resident_mib(running.pid), resident_mib(peer.pid)
        figure = f"Daemon at a 1 s scan with MQTT and web, {label}"
        yield (
            f"{figure}: CPU",
            f"{cpu:.2f} % of a core; mqtt-io with one input {peer_cpu:.2f} %",
            "under 1 %",
            bool(cpu < 1),
        )
        yield (
            f"{figure}: memory",
            f"{memory:.0f} MiB; mqtt-io {peer_memory:.0f} MiB",
            "under 100 MiB",
            memory < 100,
        )
    yield "Bytes written to disk", f"{mb_a_day:.0f} MB a day", "", None
