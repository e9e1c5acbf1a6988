"""Assembling and running the daemon. Whatever can be refused is refused before anything is touched."""

import asyncio
import contextlib
import gc
import logging
import math
import os
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from labctl.base.errors import InputError, RefusedError
from labctl.base.frames import Command
from labctl.base.signals import Event
from labctl.control.program import RIG
from labctl.control.setting import attempt_in_any_order
from labctl.daemon.process import feed_watchdog, keep_running, on_stop_signal, tell_systemd
from labctl.daemon.real_devices import live_engine
from labctl.daemon.recipe_results import RecipeAnalyser
from labctl.engine import simulated_rig
from labctl.engine.calibration.calibrator import Calibrator
from labctl.engine.engine import Engine
from labctl.recording.files import claimed
from labctl.remote import notify
from labctl.rig.load import Rig
from labctl.rig.watch import MQTT_OK, OLD_WIRING_OK

if TYPE_CHECKING:
    from labctl.remote.mqtt.connection import BrokerAddress

log = logging.getLogger(__name__)

Services = dict[str, Callable[[], Awaitable[None]]]
_LOGGED_EVENTS = {
    "alarm",
    "error",
    "gap",
    "loss",
    "stall",
    "recording",
    "wiring",
    "mqtt",
    "doubt",
    "resume",
    "dose_outcome",
    "clock",
    "rig_changed",
    "prompt",
    "recipe",
    "result",
    "fault",
    "broken_recipe",
}
_SERVICE_STOP_LIMIT_S = 3.0


@dataclass(frozen=True)
class RunOptions:
    rig: Rig
    recording: Path
    simulated: bool = False
    speed: float = 1.0
    duration_s: float = math.inf
    seed: int = 0
    commands: Sequence[Command] = ()
    broker: str | None = None
    web: str | None = None
    name: str | None = None
    """The name on the broker, if not that of the rig."""
    broken_recipes: Sequence[str] = ()
    """A sentence for each recipe that is disabled."""


@dataclass
class Daemon:
    engine: Engine
    services: Services = field(default_factory=dict)
    broker_address: tuple[str, int] | None = None
    url: str | None = None


async def run_daemon(run: RunOptions, show: Callable[[Daemon], Awaitable[None]] | None = None) -> None:
    """Run to the end. Raises `RefusedError` if an output was not made safe, or data was not written."""
    with contextlib.ExitStack() as resources:
        resources.enter_context(claimed(run.recording))
        daemon = _assemble(run, await _find_broker(run), resources)
        engine, analyser = daemon.engine, RecipeAnalyser(daemon.engine)
        daemon.services["the analysis"] = analyser.run
        if show:
            daemon.services["the display"] = partial(show, daemon)
        stopping = asyncio.Event()
        on_stop_signal(partial(_stop, engine, stopping))
        log.info("%s runs %s, and records to %s", run.rig.name, engine.live.mode, run.recording)
        if daemon.url:
            log.info("dashboard: %s", daemon.url)
        # Exempt what was built so far from garbage collection: only short collections leave scans on time.
        gc.freeze()
        gc.set_threshold(1000)
        tasks: list[asyncio.Task[object]] = [
            asyncio.create_task(keep_running(name, service)) for name, service in daemon.services.items()
        ]
        await asyncio.sleep(0)  # so that each has its feed before the first scan
        problems: list[str] = []
        try:
            problems += await engine.run(run.duration_s)
            tasks += [
                ends := asyncio.create_task(analyser.done()),
                stop := asyncio.create_task(stopping.wait()),
            ]
            await asyncio.wait([ends, stop], return_when=asyncio.FIRST_COMPLETED)
        finally:
            # Last first, so that the MQTT client can say goodbye before the embedded broker goes.
            for task in reversed(tasks):
                task.cancel()
                await asyncio.wait([task], timeout=_SERVICE_STOP_LIMIT_S)
            problems += filter(None, [engine.recorder.close()])
    if problems:
        raise RefusedError("\n  ".join(["stopped, but:", *problems]))
    log.info("stopped, with every output at its safe value")


def _stop(engine: Engine, stopping: asyncio.Event) -> None:
    tell_systemd("STOPPING=1")
    stopping.set()
    engine.finish()


async def _find_broker(run: RunOptions) -> "BrokerAddress | None":
    if (run.broker or run.rig.settings.mqtt.broker) == "off":
        return None
    # MQTT and the dashboard are imported only when used, to spare other runs the time and the memory.
    from labctl.remote.mqtt.connection import find_broker
    from labctl.remote.mqtt.names import refuse_if_taken

    broker = find_broker(run.broker, run.rig.settings.mqtt, run.rig.folder)
    if run.simulated and not broker.embedded:
        await refuse_if_taken(broker, run.name or run.rig.name)
    return broker


def _assemble(run: RunOptions, broker: "BrokerAddress | None", resources: contextlib.ExitStack) -> Daemon:
    rig, settings = run.rig, run.rig.settings
    site = None
    if (address := run.web or settings.web.listen) != "off":
        from labctl.remote.web.server import open_site, serve_site

        site = open_site(address, rig)
        resources.enter_context(site.socket)
    daemon = Daemon(engine := _engine(run, resources))
    live, services = engine.live, daemon.services
    live.listeners.append(_log_event)
    for sentence in run.broken_recipes:
        engine.announce(RIG, "broken_recipe", sentence)
    services["calibration"] = Calibrator(engine, simulated_probes=run.simulated).run
    engine.supply(MQTT_OK, True)
    if broker:
        from labctl.remote.mqtt.connection import run_embedded
        from labctl.remote.mqtt.service import MqttService

        daemon.broker_address = broker.host, broker.port
        if broker.embedded:
            services["the embedded broker"] = partial(run_embedded, broker)
        services["MQTT"] = MqttService(broker, run.name or rig.name, live, engine).run
    if site:
        daemon.url = site.url
        services["the dashboard"] = partial(serve_site, site, engine)
    if "NOTIFY_SOCKET" in os.environ:
        services["the watchdog"] = partial(feed_watchdog, live)
    for name, send in notify.senders(settings.notify, rig.folder).items():
        services[name] = notify.Notifier(name, send, live, settings.notify).run
    # A rehearsal must not tell the monitor that the real rig is alive.
    if settings.notify.heartbeat and not run.simulated:
        url = notify.http_url(settings.notify.heartbeat, rig.folder)
        services["the heartbeat"] = partial(notify.heartbeat, url, settings.notify.heartbeat_every, live)
    _give_commands(engine, run.commands)
    return daemon


def _engine(run: RunOptions, resources: contextlib.ExitStack) -> Engine:
    if not run.simulated:
        return live_engine(run.rig, run.recording, resources)
    hardware = simulated_rig.simulated_hardware(run.rig, run.seed)
    engine = Engine(run.rig, hardware, run.recording, "simulated", run.speed)
    simulated_rig.connect_plants(engine, hardware)
    engine.supply(OLD_WIRING_OK, True)
    recipes = {command.target.partition(".")[0] for command in run.commands if command.verb == "do"}
    if recipes or run.speed == math.inf:
        simulated_rig.add_operator(engine)
    if recipes and run.duration_s == math.inf:
        engine.live.listeners.append(partial(_finish_with_recipes, engine, recipes))
    return engine


def _finish_with_recipes(engine: Engine, running: set[str], event: Event) -> None:
    if event.kind == "recipe" and event.data["state"] in ("finished", "aborted", "failed"):
        running.discard(event.apparatus)
        if not running:
            engine.finish()


def _give_commands(engine: Engine, commands: Sequence[Command]) -> None:
    carry_out = partial(engine.dispatcher.carry_out, source="start")
    for command, error in attempt_in_any_order(commands, carry_out):
        if isinstance(error, InputError):
            raise InputError(f"{command.target}={command.value}: {error}")
        # A restart with the same command line, in the midst of a recipe, must still bring the rig up.
        if not engine.resume_point:
            raise error
        log.warning("%s=%s was not carried out: %s", command.target, command.value, error)


def _log_event(event: Event) -> None:
    if event.kind in _LOGGED_EVENTS:
        log.log(logging.INFO if event.kind in ("prompt", "recipe") else logging.WARNING, "%s", event.message)
