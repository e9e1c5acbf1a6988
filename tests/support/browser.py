"""A daemon's web server on loopback, and a real Chromium to look at it."""

import contextlib
import http.client
import json
import subprocess

from playwright.sync_api import expect, sync_playwright

from support import LABCTL, assert_clean, program, reserved_port, wait_until
from support.daemons import Daemon

_FLAGS = (
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-quic",
    "--no-first-run",
)
PHONE = {"viewport": {"width": 360, "height": 740}, "has_touch": True, "is_mobile": True}
_PATIENCE_MS = 60_000


class Web:
    def __init__(self):
        self.port = reserved_port()
        self.url = f"http://127.0.0.1:{self.port}/"

    def request(self, path, body=None, **headers):
        """The status and the answer. With a body it is a POST."""
        headers = {key.replace("_", "-"): value for key, value in headers.items()}
        with contextlib.closing(http.client.HTTPConnection("127.0.0.1", self.port, timeout=60)) as link:
            link.request("GET" if body is None else "POST", f"/{path}", body, headers)
            response = link.getresponse()
            text = response.read().decode()
        return response.status, json.loads(text) if "json" in response.headers["Content-Type"] else text

    def api(self, path, body=None):
        status, answer = self.request(f"api/{path}", body)
        assert status == 200, answer
        return answer

    def value(self, name):
        return self.api(f"get/{name}")["value"]

    def _is_healthy(self, process):
        assert process.poll() is None, "labctl has ended"
        with contextlib.suppress(ConnectionError):
            return self.request("healthz")[0] == 200

    @contextlib.contextmanager
    def running(self, rig, folder, speed=1, **options):
        address = f"127.0.0.1:{self.port}"
        where = ("--recording", folder / "rig.db", "--broker", "off", "--web", address)
        with Daemon(rig, "--sim", "--speed", speed, *where, **options) as daemon:
            wait_until(lambda: self._is_healthy(daemon.process), 60)
            yield self
            daemon.stop()

    @contextlib.contextmanager
    def viewing(self, recording):
        command = [*LABCTL, "view", recording, "--web", f"127.0.0.1:{self.port}"]
        with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
            try:
                wait_until(lambda: self._is_healthy(process), 60)
                yield self
            finally:
                process.terminate()
            output, errors = process.communicate()
        assert (process.returncode, output.strip()) == (0, self.url), errors
        assert_clean(errors)


@contextlib.contextmanager
def chromium():
    expect.set_options(timeout=_PATIENCE_MS)
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program("chromium"), args=_FLAGS)


@contextlib.contextmanager
def visit(browser, web, place="", *, outage=False, **options):
    """A page that must log no error, and ask nothing of any other server.

    In an `outage` Chromium itself logs each connection that fails, which no page can prevent.
    """
    errors = []

    def note(message):
        if message.type == "error" and not (outage and "net::ERR_" in message.text):
            errors.append(message.text)

    with browser.new_context(**{"viewport": {"width": 1400, "height": 900}} | options) as context:
        context.set_default_timeout(_PATIENCE_MS)
        page = context.new_page()
        page.on("console", note)
        page.on("pageerror", lambda error: errors.append(error.stack))
        page.on("request", lambda each: web.url in each.url or errors.append(each.url))
        page.goto(f"{web.url}#{place}")
        try:
            yield page
        finally:
            assert errors == []


def traces(page, signal):
    """What the trend of a signal shows at present, by the name of each trace."""
    script = "plots => (plots[0]?.data ?? []).map(({name, x, y, error_y}) => ({name, x, y, error_y}))"
    return {
        each["name"]: each
        for each in page.locator(f"[data-trend='{signal}'] .plot").evaluate_all(script)[::-1]
    }
