"""The HTTP routes and their handlers. docs/http.md is their reference."""

import importlib.util
from functools import partial
from pathlib import Path

from aiohttp import web

from labctl.base.errors import suggest
from labctl.engine.dispatcher import Dispatcher
from labctl.engine.requests import parse_request
from labctl.remote.web.access import Access
from labctl.remote.web.archive import Archive
from labctl.remote.web.guard import DeniedError, add_headers, guard, reply, right_of
from labctl.remote.web.health import Health
from labctl.remote.web.source import Json, RigView
from labctl.remote.web.stream import Stream

LARGEST_BODY_BYTES = 16384
# Stated here, since on Windows `mimetypes` believes the registry.
_TYPES = {".html": "text/html", ".js": "text/javascript", ".css": "text/css", ".svg": "image/svg+xml"}


class Routes:
    """The handlers of one server. For a finished recording, `dispatcher` and `health` are None."""

    def __init__(
        self,
        source: RigView,
        layout: Json,
        access: Access,
        dispatcher: Dispatcher | None,
        health: Health | None,
    ) -> None:
        self._source, self._layout, self._access = source, layout, access
        self._dispatcher, self._health = dispatcher, health
        self.stream, self.archive = Stream(source), Archive(source.path)

    def application(self) -> web.Application:
        app = web.Application(middlewares=[guard(self._access)], client_max_size=LARGEST_BODY_BYTES)
        app.on_response_prepare.append(add_headers)
        app.add_routes(
            [
                web.get("/api/meta", self._meta),
                web.get("/api/state", self._state),
                web.get("/api/get/{name}", self._get),
                web.post("/api/{verb:set|do}/{target}", self._command),
                web.get("/api/live", self.stream.serve, allow_head=False),
                web.get("/api/{what:history|events}", self.archive.query),
                web.get("/api/export", self.archive.export, allow_head=False),
                web.get("/api/dashboard", self._dashboard),
                *(web.get(f"/api/{name}", partial(self._view, name)) for name in self._source.views),
                web.get("/healthz", self._healthz),
                web.get("/metrics", self._metrics),
                *(web.get(address, partial(_file, path)) for address, path in _files().items()),
            ]
        )
        return app

    async def _meta(self, request: web.Request) -> web.Response:
        return reply(request, self._source.meta())

    async def _state(self, request: web.Request) -> web.Response:
        return reply(request, self._source.state())

    async def _view(self, name: str, request: web.Request) -> web.Response:
        return reply(request, self._source.views[name]())

    async def _get(self, request: web.Request) -> web.Response:
        name, names = request.match_info["name"], self._source.names
        if name not in names:
            raise DeniedError(404, f"there is no signal '{name[:100]}'. {suggest(name, names)}")
        return reply(request, self._source.state([name])["values"][name])

    async def _command(self, request: web.Request) -> web.Response:
        if not self._dispatcher:
            raise DeniedError(403, "this is a recording, which takes no commands")
        target, body = request.match_info["target"], await request.read()
        command = parse_request("set" if request.match_info["verb"] == "set" else "do", target, body)
        answer = await self._dispatcher.submit(command, "http")
        return reply(request, answer, 200 if answer["ok"] else 422)

    async def _dashboard(self, request: web.Request) -> web.Response:
        rights = {
            "may_operate": self._dispatcher is not None and right_of(request, self._access) == "operate",
            "is_finished": self._dispatcher is None,
        }
        return reply(request, self._source.meta() | rights | {"layout": self._layout})

    async def _healthz(self, request: web.Request) -> web.Response:
        verdict = self._health.verdict() if self._health else {"ok": True, "problems": []}
        return reply(request, verdict, 200 if verdict["ok"] else 503)

    async def _metrics(self, _: web.Request) -> web.Response:
        if not self._health:
            raise DeniedError(404, "this is a recording, which has no metrics")
        text = self._health.metrics(len(self.stream.clients))
        return web.Response(text=text, headers={"Content-Type": "text/plain; version=0.0.4; charset=utf-8"})


def _files() -> dict[str, Path]:
    static = Path(__file__).with_name("static")
    files = {f"/static/{path.name}": path for path in static.iterdir() if path.suffix in _TYPES}
    # Found without importing plotly, which would cost the daemon time and memory.
    plotly = importlib.util.find_spec("plotly")
    assert plotly and plotly.origin
    files["/static/plotly.min.js"] = Path(plotly.origin).parent / "package_data" / "plotly.min.js"
    return files | {"/": static / "index.html"}


async def _file(path: Path, _: web.Request) -> web.FileResponse:
    return web.FileResponse(path, headers={"Content-Type": f"{_TYPES[path.suffix]}; charset=utf-8"})
