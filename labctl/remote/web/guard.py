"""HTTP middleware: checks the host, origin, token and rate of each request, and sets headers and errors."""

import json
import time
from typing import Any

from aiohttp import web
from aiohttp.typedefs import Handler, Middleware

from labctl.base.errors import InputError, RefusedError
from labctl.remote.web.access import Access, Right

MOST_READS_PER_S = 300
_HEADERS = {
    # Inline styles are plotly's. No script runs but our own files, and no other site may frame the page.
    "Content-Security-Policy": "default-src 'self'; style-src 'self' 'unsafe-inline'; "
    "img-src 'self' data: blob:; frame-ancestors 'none'; base-uri 'none'; form-action 'none'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cache-Control": "no-cache",
}
_EXPLANATIONS = {
    404: "there is no such address in the API",
    405: "commands take POST, and everything else GET",
    413: "the body is too large",
}


class DeniedError(Exception):
    def __init__(self, status: int, message: str) -> None:
        super().__init__(message)
        self.status = status


def to_json(value: Any) -> str:
    return json.dumps(value, separators=(",", ":"))


def reply(request: web.BaseRequest, value: Any, status: int = 200) -> web.Response:
    # Browsers log any other status as a fault of the page, also a refusal that it expects and shows.
    if request.headers.get("Prefer") == "status=200":
        status = 200
    headers = {"WWW-Authenticate": "Bearer"} if status == 401 else None
    return web.Response(text=to_json(value), status=status, content_type="application/json", headers=headers)


async def add_headers(_: web.Request, response: web.StreamResponse) -> None:
    response.headers.update(_HEADERS)


def right_of(request: web.Request, access: Access) -> Right | None:
    scheme, _, token = request.headers.get("Authorization", "").partition(" ")
    if scheme.lower() == "bearer":
        return access.right(token.strip())
    # A browser can set no header on a WebSocket but this one: "labctl, " and the token in hex.
    digits = request.headers.get("Sec-WebSocket-Protocol", "").partition(",")[2]
    try:
        return access.right(bytes.fromhex(digits).decode())
    except ValueError:
        return access.right("")


def guard(access: Access) -> Middleware:
    second, reads = 0, 0

    def count_read() -> None:
        nonlocal second, reads
        now = int(time.monotonic())
        second, reads = now, reads + 1 if now == second else 1
        if reads > MOST_READS_PER_S:
            raise DeniedError(429, f"too many requests: at most {MOST_READS_PER_S} a second are served")

    @web.middleware
    async def middleware(request: web.Request, handler: Handler) -> web.StreamResponse:
        try:
            # Commands have the dispatcher's own limit, so that no number of readers can keep a stop out.
            if request.method != "POST":
                count_read()
            _admit(request, access)
            return await handler(request)
        except DeniedError as error:
            status, message = error.status, str(error)
        except (InputError, RefusedError) as error:
            status, message = 400 if isinstance(error, InputError) else 503, str(error)
        except web.HTTPClientError as error:
            status, message = error.status, _EXPLANATIONS.get(error.status, error.reason)
        return reply(request, {"ok": False, "error": message, "status": status}, status)

    return middleware


def _admit(request: web.Request, access: Access) -> None:
    host, origin = request.headers.get("Host", ""), request.headers.get("Origin")
    if not access.knows_host(host):
        raise DeniedError(403, "labctl is not known by this name. Add it to hosts in the [web] table.")
    if not request.path.startswith(("/api/", "/metrics")):
        return
    is_foreign = origin is not None and origin.partition("://")[2].lower() != host.lower()
    if is_foreign or request.headers.get("Sec-Fetch-Site", "none") not in ("none", "same-origin"):
        raise DeniedError(403, "requests from other sites are not served")
    right = right_of(request, access)
    if right is None:
        raise DeniedError(401, "the token is missing or wrong")
    if request.method == "POST" and right != "operate":
        raise DeniedError(403, "commands need the token for operating")
