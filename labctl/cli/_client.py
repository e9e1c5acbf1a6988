"""Talking to a running daemon over its HTTP API."""

import contextlib
import getpass
import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any
from urllib.parse import quote, urlsplit

import typer

from labctl.base.errors import InputError, RefusedError
from labctl.cli._options import option

DEFAULT_URL = "http://127.0.0.1:8080"
_TIME_LIMIT_S = 15.0

UrlOption = Annotated[
    str, typer.Option("--url", metavar="URL", envvar="LABCTL_URL", help="The daemon's dashboard.")
]
TokenFileOption = Annotated[
    Path | None,
    option("--token-file", "FILE", "Holds the token. Default: the variable LABCTL_TOKEN."),
]


class Client:
    """The daemon's HTTP client. A wrong address or name raises `InputError`, all else `RefusedError`."""

    def __init__(self, url: str = DEFAULT_URL, token_file: Path | None = None) -> None:
        self.url = (url if "://" in url else f"http://{url}").rstrip("/")
        try:
            self._parts = parts = urlsplit(self.url)
            is_sound = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
        except ValueError:
            is_sound = False
        if not is_sound or "@" in url or " " in url or not (url.isascii() and url.isprintable()):
            raise InputError(f"--url must be an address such as {DEFAULT_URL}")
        self._token = _read_token(token_file)

    def get(self, path: str) -> Any:
        """The answer of /api/PATH."""
        status, answer = self._request("GET", path, None)
        if status != 200:
            raise (InputError if status in (400, 404) else RefusedError)(answer["error"])
        return answer

    def command(
        self, verb: str, target: str, value: object = None, options: Mapping[str, object] | None = None
    ) -> dict[str, Any]:
        """Send a command, and return its acknowledgement if it is accepted."""
        fields = {"value": value, "by": _user(), **(options or {})}
        answer: dict[str, Any] = self._request("POST", f"{verb}/{target}", json.dumps(fields))[1]
        if not answer.get("ok"):
            raise RefusedError(f"refused: {answer.get('error')}")
        return answer

    def _request(self, method: str, path: str, body: str | None) -> tuple[int, dict[str, Any]]:
        # http.client knows no proxy and follows no redirect, so the token goes nowhere but to the daemon.
        import http.client

        parts = self._parts
        kind = http.client.HTTPSConnection if parts.scheme == "https" else http.client.HTTPConnection
        headers = {"Authorization": f"Bearer {self._token}"} if self._token else {}
        with contextlib.closing(kind(parts.netloc, timeout=_TIME_LIMIT_S)) as connection:
            try:
                connection.connect()
            except (OSError, UnicodeError) as error:
                raise RefusedError(
                    f"no labctl answers at {self.url} ({error}). Start it, or give its address with --url."
                ) from None
            try:
                connection.request(method, f"{parts.path}/api/{quote(path, errors='replace')}", body, headers)
                response = connection.getresponse()
                answer = json.loads(response.read())
            except (OSError, http.client.HTTPException) as error:
                doubt = " The command may or may not have been carried out." if body else ""
                raise RefusedError(f"{self.url} gave no answer ({error}).{doubt}") from None
            except ValueError:
                answer = None
        if not isinstance(answer, dict) or (response.status != 200 and "error" not in answer):
            raise RefusedError(f"what answers at {self.url} is not labctl. Check --url.")
        if response.status == 401:
            raise RefusedError(f"{answer['error']}. Put it in LABCTL_TOKEN, or give --token-file.")
        return response.status, answer


def _read_token(file: Path | None) -> str:
    token = os.environ.get("LABCTL_TOKEN", "").strip()
    if file:
        from labctl.base.settings import read_text

        token = read_text(file).strip()
    if not (token.isascii() and token.isprintable()):
        raise InputError(f"{file or 'LABCTL_TOKEN'}: a token is one line of ASCII characters")
    return token


def _user() -> str:
    try:
        return getpass.getuser()
    except (KeyError, OSError):  # an account with no name, as in some containers
        return ""
