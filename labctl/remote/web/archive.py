"""Serving history and downloads from child processes: a thread would fight the scan for the interpreter."""

import asyncio
import contextlib
import json
import subprocess
from collections.abc import AsyncIterator, Mapping
from pathlib import Path

from aiohttp import web

from labctl.base.child import child
from labctl.base.errors import InputError, RefusedError, suggest
from labctl.remote.web.guard import DeniedError

MOST_QUERIES_WAITING = 40
MOST_DOWNLOADS = 2
_QUERY_LIMIT_S = 60.0
_DOWNLOAD_LIMIT_S = 900.0
_IDLE_S = 30.0
_PIECE_BYTES = 65536
_OPTIONS = {
    "history": ("signals", "from", "to", "points"),
    "events": ("from", "to", "kinds", "apparatus", "limit"),
    "export": ("signals", "from", "to", "every", "events", "decimal-comma"),
}
_FLAGS = ("events", "decimal-comma")


@contextlib.asynccontextmanager
async def _child(module: str, *args: str) -> AsyncIterator["subprocess.Popen[bytes]"]:
    """Run a child process. A thread starts and ends it, since that can be slow at low priority."""
    stack = contextlib.ExitStack()
    try:
        yield await asyncio.to_thread(lambda: stack.enter_context(child(module, *args)))
    finally:
        await asyncio.to_thread(stack.close)


def _options(request: web.Request, what: str) -> dict[str, str]:
    for key, value in request.query.items():
        if key not in _OPTIONS[what]:
            raise InputError(f"{what} has no parameter '{key[:40]}'. {suggest(key, _OPTIONS[what])}")
        if not value.isprintable():
            raise InputError(f"the parameter {key} is not plain text")
    return dict(request.query)


class Archive:
    def __init__(self, path: Path) -> None:
        self._path = path.resolve()
        self._queries: asyncio.Queue[tuple[bytes, asyncio.Future[bytes]]] = asyncio.Queue()
        self._downloads = 0

    async def answer_queries(self) -> None:
        """Answer queries in turn from one child, which the first starts, and which ends when they stop."""
        while True:
            query, answer = await self._queries.get()
            with contextlib.suppress(TimeoutError, OSError):
                async with _child("labctl.remote.web.queries", str(self._path)) as process:
                    while True:
                        if not answer.done():
                            async with asyncio.timeout(_QUERY_LIMIT_S):
                                line = await asyncio.to_thread(_ask, process, query)
                            if not answer.done():
                                answer.set_result(line)
                        async with asyncio.timeout(_IDLE_S):
                            query, answer = await self._queries.get()
            if not answer.done():
                answer.set_exception(RefusedError("the recording could not be read, or not in time"))

    async def query(self, request: web.Request) -> web.Response:
        what = request.match_info["what"]
        line = await self._ask(what, _options(request, what))
        if line.startswith(b'"'):
            raise InputError(json.loads(line))
        return web.Response(body=line, content_type="application/json")

    async def _ask(self, what: str, options: Mapping[str, str]) -> bytes:
        query = json.dumps([what, options]).encode()
        if self._queries.qsize() >= MOST_QUERIES_WAITING:
            raise DeniedError(429, "too many queries are waiting. Try again in a moment.")
        answer: asyncio.Future[bytes] = asyncio.get_running_loop().create_future()
        self._queries.put_nowait((query, answer))
        return await answer

    async def _file_name(self, request: web.Request) -> str:
        """A download has no other place in which to say that a part of the series is missing."""
        period = {key: value for key, value in request.query.items() if key in ("from", "to")}
        is_lacking = json.loads(await self._ask("missing", period)) is True
        return "labctl-INCOMPLETE.csv" if is_lacking else "labctl.csv"

    async def export(self, request: web.Request) -> web.StreamResponse:
        options = _export_options(_options(request, "export"))
        if self._downloads >= MOST_DOWNLOADS:
            raise DeniedError(429, f"{MOST_DOWNLOADS} downloads are running. Try again when one has ended.")
        self._downloads += 1
        try:
            async with _child("labctl", "export", str(self._path), *options) as process:
                return await self._download(request, process)
        finally:
            self._downloads -= 1

    async def _download(self, request: web.Request, process: "subprocess.Popen[bytes]") -> web.StreamResponse:
        assert process.stdout and process.stderr
        if not (piece := await asyncio.to_thread(process.stdout.read, _PIECE_BYTES)):
            message = (await asyncio.to_thread(process.stderr.read)).decode(errors="replace").strip()
            raise InputError(message.removeprefix("labctl: ").replace(str(self._path), self._path.name))
        response = web.StreamResponse(headers={"Content-Type": "text/csv; charset=utf-8"})
        response.headers["Content-Disposition"] = f'attachment; filename="{await self._file_name(request)}"'
        await response.prepare(request)
        with contextlib.suppress(TimeoutError, ConnectionError):
            async with asyncio.timeout(_DOWNLOAD_LIMIT_S):
                while piece:
                    await response.write(piece)
                    piece = await asyncio.to_thread(process.stdout.read, _PIECE_BYTES)
                if await asyncio.to_thread(process.wait) == 0:
                    return response
        # Broken off, so that no client can take half a file for the whole.
        if request.transport:
            request.transport.abort()
        return response


def _export_options(options: Mapping[str, str]) -> list[str]:
    flags = [f"--{key}" for key in _FLAGS if options.get(key, "").lower() in ("1", "true", "yes", "on")]
    return flags + [f"--{key}={value}" for key, value in options.items() if key not in _FLAGS and value]


def _ask(process: "subprocess.Popen[bytes]", query: bytes) -> bytes:
    assert process.stdin and process.stdout
    process.stdin.write(query + b"\n")
    process.stdin.flush()
    if not (line := process.stdout.readline()).endswith(b"\n"):
        raise BrokenPipeError
    return line
