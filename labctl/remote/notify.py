"""Notifications: alarms by webhook, mail or chat, and a heartbeat for an outside monitor.

Nothing here needs the disk, since a full disk is one of the things to tell.
"""

import asyncio
import json
import logging
import time
import urllib.request
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, get_args

from labctl.base.errors import InputError
from labctl.base.settings import reveal
from labctl.base.signals import Event
from labctl.control.alarms import Priority
from labctl.engine.live import Live
from labctl.rig.schema import NotifySettings

log = logging.getLogger(__name__)

Send = Callable[[dict[str, Any]], None]
"""Blocks until the message is delivered, or raises."""

_TIME_LIMIT_S = 15.0
_LONGEST_RETRY_S = 300.0
_MOST_IN_A_MESSAGE = 50


def senders(settings: NotifySettings, folder: Path) -> dict[str, Send]:
    found: dict[str, Send] = {}
    if settings.webhook:
        found["webhook"] = partial(_http_request, http_url(settings.webhook, folder))
    if settings.apprise:
        # Each by itself, so that trying a broken one again does not repeat the message on the others.
        for number, url in enumerate(reveal(settings.apprise, folder).split(), 1):
            found[f"apprise URL {number}"] = _apprise(url, settings.apprise)
    return found


def http_url(secret: str, folder: Path) -> str:
    if not (url := reveal(secret, folder)).startswith(("http://", "https://")):
        raise InputError(f"notify: {secret} must hold a URL that starts with http:// or https://")
    return url


def _http_request(url: str, message: dict[str, Any] | None = None) -> None:
    body = None if message is None else json.dumps(message).encode()
    request = urllib.request.Request(url, body, {"Content-Type": "application/json"})
    urllib.request.urlopen(request, timeout=_TIME_LIMIT_S).close()


def _apprise(url: str, secret: str) -> Send:
    try:
        import apprise
    except ImportError:
        raise InputError(
            'notify.apprise needs the extra: pip install ".[notify]" in labctl\'s folder'
        ) from None
    services = apprise.Apprise()
    if not services.add(url):
        raise InputError(f"notify.apprise: {secret} holds a URL that apprise does not understand")

    def send(message: dict[str, Any]) -> None:
        if not services.notify(title=f"labctl {message['rig']}", body=message["text"]):
            raise ConnectionError("a service did not take the message")

    return send


class Notifier:
    """Sends alarms to one destination. Close ones share a message, and a failed message is sent again."""

    def __init__(self, name: str, send: Send, live: Live, settings: NotifySettings) -> None:
        self._name, self._send, self._live, self._settings = name, send, live, settings
        self._unsent: dict[str, dict[str, Any]] = {}
        self._sent_s: dict[str, float] = {}
        self._has_unsent = asyncio.Event()
        live.listeners.append(self._on_event)

    def _on_event(self, event: Event) -> None:
        order = get_args(Priority)
        if event.kind == "alarm" and event.data["state"] == "raised":
            if order.index(event.data["priority"]) < order.index(self._settings.priority):
                return
        elif event.kind not in ("gap", "loss", "prompt"):
            return
        # By subject, so that an alarm that chatters is one line, and the backlog has a bound.
        subject = event.data.get("name", f"{event.apparatus}.{event.kind}")
        self._unsent[subject] = self._live.describe_event(event)
        self._has_unsent.set()

    async def run(self) -> None:
        retry_s = 1.0
        while True:
            await self._has_unsent.wait()
            if not (due := self._due()):
                await asyncio.sleep(1)
                continue
            try:
                await asyncio.to_thread(self._send, self._message(list(due.values())))
            except Exception as error:
                # Only the kind of error, since its text may quote the secret URL.
                log.warning("cannot notify by %s (%s), and will try again", self._name, type(error).__name__)
                await asyncio.sleep(retry_s)
                retry_s = min(2 * retry_s, _LONGEST_RETRY_S)
                continue
            retry_s = 1.0
            self._sent_s |= dict.fromkeys(due, time.monotonic())
            self._unsent = {key: event for key, event in self._unsent.items() if due.get(key) is not event}
            if not self._unsent:
                self._has_unsent.clear()
            await asyncio.sleep(self._settings.pause)

    def _due(self) -> dict[str, dict[str, Any]]:
        quiet_since_s = time.monotonic() - self._settings.repeat_after
        return {
            key: event
            for key, event in self._unsent.items()
            if event["kind"] == "prompt" or self._sent_s.get(key, quiet_since_s) <= quiet_since_s
        }

    def _message(self, events: list[dict[str, Any]]) -> dict[str, Any]:
        live = self._live
        label = live.rig.name if live.mode == "live" else f"{live.rig.name} ({live.mode})"
        lines = [f"{label}: {event['message']}" for event in events[:_MOST_IN_A_MESSAGE]]
        return {"rig": live.rig.name, "mode": live.mode, "text": "\n".join(lines), "events": events}


async def heartbeat(url: str, every_s: float, live: Live) -> None:
    """Call the monitor's URL, but only while the scan runs, so that silence means trouble."""
    while True:
        await live.next_scan()
        try:
            await asyncio.to_thread(_http_request, url)
        except Exception as error:
            log.warning("the heartbeat call failed (%s)", type(error).__name__)
        await asyncio.sleep(every_s)
