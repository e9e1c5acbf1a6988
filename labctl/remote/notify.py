"""Notifications: alarms by webhook, mail or chat, and a heartbeat for an outside monitor.

Nothing here needs the disk, since a full disk is one of the things to tell.
"""

import asyncio
import json
import logging
import ssl
import time
import urllib.error
import urllib.request
from collections import Counter
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, get_args
from urllib.parse import urlsplit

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
_MOST_SUBJECTS = 1000
_TOLD_KINDS = ("gap", "loss", "prompt", "doubt", "dose_outcome", "wiring")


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


class _KeepTheBody(urllib.request.HTTPRedirectHandler):
    """urllib would follow a redirected POST with an empty GET, and take its answer for a delivery."""

    def redirect_request(
        self, req: urllib.request.Request, fp: Any, code: int, msg: str, headers: Any, newurl: str
    ) -> urllib.request.Request | None:
        if req.data is None:
            return super().redirect_request(req, fp, code, msg, headers, newurl)
        old, new = urlsplit(req.full_url), urlsplit(newurl)
        # Anything else is as likely a page to log in, which would answer 200 too.
        if code == 303 or new.hostname != old.hostname or new.scheme not in (old.scheme, "https"):
            return None
        return urllib.request.Request(newurl, req.data, req.headers)


def _http_request(url: str, message: dict[str, Any] | None = None) -> None:
    body = None if message is None else json.dumps(message).encode()
    request = urllib.request.Request(url, body, {"Content-Type": "application/json"})
    try:
        urllib.request.build_opener(_KeepTheBody).open(request, timeout=_TIME_LIMIT_S).close()
    except urllib.error.HTTPError as error:
        error.close()
        raise


def _why(error: Exception) -> str:
    """Never the error's own text, which may quote the secret URL."""
    if isinstance(error, urllib.error.HTTPError):
        cure = ", a redirect: give the URL that it leads to" if 300 <= error.code < 400 else ""
        return f"it answers {error.code}{cure}"
    cause = error.reason if isinstance(error, urllib.error.URLError) else error
    if isinstance(cause, ssl.SSLCertVerificationError):
        return "its certificate is refused: `openssl s_client -x509_strict` tells why"
    return type(cause).__name__


def _apprise(url: str, secret: str) -> Send:
    try:
        import apprise
    except ImportError:
        raise InputError(
            'notify.apprise needs the extra: pip install ".[notify]" in labctl\'s folder'
        ) from None
    asset = apprise.AppriseAsset()
    asset.http_redirects = False  # it too would follow one with an empty GET
    services = apprise.Apprise(asset=asset)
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
        self._counts: Counter[str] = Counter()
        """How many events each unsent one stands for."""
        self._sent_s: dict[str, float] = {}
        self._has_unsent = asyncio.Event()
        live.listeners.append(self._on_event)

    def _on_event(self, event: Event) -> None:
        order = get_args(Priority)
        if event.kind == "alarm" and event.data["state"] == "raised":
            if order.index(event.data["priority"]) < order.index(self._settings.priority):
                return
        elif event.kind not in _TOLD_KINDS:
            return
        # By subject, so that an alarm that chatters is one line, and the backlog has a bound.
        subject = _subject(event)
        if subject not in self._unsent and len(self._unsent) >= _MOST_SUBJECTS:
            subject = event.data["name"] if event.kind == "alarm" else event.kind
        self._unsent[subject] = self._live.describe_event(event)
        self._counts[subject] += 1
        self._has_unsent.set()

    async def run(self) -> None:
        try:
            await self._send_when_due()
        finally:
            if count := self._counts.total():
                log.warning("%d notifications were not sent by %s", count, self._name)

    async def _send_when_due(self) -> None:
        retry_s = 1.0
        while True:
            await self._has_unsent.wait()
            if not (due := self._due()):
                await asyncio.sleep(1)
                continue
            counts = Counter({subject: self._counts[subject] for subject in due})
            try:
                await asyncio.to_thread(self._send, self._message(due, counts))
            except Exception as error:
                log.warning("cannot notify by %s (%s), and will try again", self._name, _why(error))
                await asyncio.sleep(retry_s)
                retry_s = min(2 * retry_s, _LONGEST_RETRY_S)
                continue
            retry_s = 1.0
            self._counts -= counts
            self._sent_s = self._sent_lately() | dict.fromkeys(due, time.monotonic())
            self._unsent = {key: event for key, event in self._unsent.items() if due.get(key) is not event}
            if not self._unsent:
                self._has_unsent.clear()
            await asyncio.sleep(self._settings.pause)

    def _sent_lately(self) -> dict[str, float]:
        quiet_since_s = time.monotonic() - self._settings.repeat_after
        return {subject: sent_s for subject, sent_s in self._sent_s.items() if sent_s > quiet_since_s}

    def _due(self) -> dict[str, dict[str, Any]]:
        sent_lately = self._sent_lately()
        return {
            key: event
            for key, event in self._unsent.items()
            if event["kind"] == "prompt" or key not in sent_lately
        }

    def _message(self, due: dict[str, dict[str, Any]], counts: Counter[str]) -> dict[str, Any]:
        live, events = self._live, list(due.values())
        label = live.rig.name if live.mode == "live" else f"{live.rig.name} ({live.mode})"
        lines = []
        for subject in list(due)[:_MOST_IN_A_MESSAGE]:
            more = f" (and {counts[subject] - 1} more like it)" if counts[subject] > 1 else ""
            lines.append(f"{label}: {due[subject]['message']}{more}")
        if left_out := sum(counts[subject] for subject in list(due)[_MOST_IN_A_MESSAGE:]):
            lines.append(f"{label}: and {left_out} more: see the events")
        return {"rig": live.rig.name, "mode": live.mode, "text": "\n".join(lines), "events": events}


def _subject(event: Event) -> str:
    """Events of one subject share a line, and `repeat_after` holds for each subject."""
    if event.kind == "dose_outcome":
        return f"{event.data['signal']} {event.data['outcome']}"
    if event.kind in ("doubt", "wiring"):
        return event.message
    return str(event.data.get("name", f"{event.apparatus}.{event.kind}"))


async def heartbeat(url: str, every_s: float, live: Live) -> None:
    """Call the monitor's URL, but only while the scan runs, so that silence means trouble."""
    while True:
        await live.next_scan()
        try:
            await asyncio.to_thread(_http_request, url)
        except Exception as error:
            log.warning("the heartbeat call failed (%s)", _why(error))
        await asyncio.sleep(every_s)
