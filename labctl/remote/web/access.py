"""Access control for the dashboard: its address, allowed host names, and tokens to view and to operate."""

import hmac
import ipaddress
import re
import socket
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from labctl.base.errors import InputError
from labctl.base.settings import reveal
from labctl.rig.schema import WebSettings

Right = Literal["view", "operate"]

_TOKEN = re.compile(r"[!-~]{16,200}")
_HOST_AND_PORT = re.compile(r"(?:\[([0-9a-fA-F:.]+)\]|([\w.-]+))(?::([0-9]{1,5}))?", re.ASCII)


def parse_address(address: str) -> tuple[str, int]:
    match = _HOST_AND_PORT.fullmatch(address)
    if not match or not match[3] or int(match[3]) > 65535:
        raise InputError(
            f"'{address[:60]}' is no address for the dashboard: write HOST:PORT, as in 127.0.0.1:8080"
        )
    return match[1] or match[2], int(match[3])


def _as_ip(host: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    try:
        return ipaddress.ip_address(host)
    except ValueError:
        return None


def is_loopback(host: str) -> bool:
    return ip.is_loopback if (ip := _as_ip(host)) else host.lower() == "localhost"


def check_settings(host: str, settings: WebSettings) -> None:
    """Check the `[web]` table, as far as that needs no secrets."""
    if not is_loopback(host) and not (settings.view_token and settings.operate_token):
        raise InputError(
            f"on {host} other computers could move the pumps. Give view_token and operate_token in the "
            '[web] table, as in operate_token = "env:LABCTL_OPERATE_TOKEN", or listen on 127.0.0.1.'
        )
    if settings.view_token and not settings.operate_token:
        raise InputError("[web] has a view_token but no operate_token. Add one.")


@dataclass(frozen=True)
class Access:
    names: frozenset[str] = frozenset({"localhost"})
    view_token: str | None = field(default=None, repr=False)
    operate_token: str | None = field(default=None, repr=False)

    def knows_host(self, header: str) -> bool:
        """Check the Host header against DNS rebinding. An IP address passes: no site can make it its name."""
        match = _HOST_AND_PORT.fullmatch(header)
        host = (match[1] or match[2]).lower() if match else ""
        return host in self.names or _as_ip(host) is not None

    def right(self, token: str) -> Right | None:
        if _matches(token, self.operate_token):
            return "operate"
        return "view" if _matches(token, self.view_token) else None


def _matches(given: str, token: str | None) -> bool:
    return token is None or (given.isascii() and hmac.compare_digest(given, token))


def grant_access(host: str, settings: WebSettings, folder: Path) -> Access:
    check_settings(host, settings)
    view, operate = (_token(secret, folder) for secret in (settings.view_token, settings.operate_token))
    if view and view == operate:
        raise InputError(
            "view_token and operate_token are the same, so every viewer could operate. Change one."
        )
    names = {"localhost", host, *settings.hosts}
    if not is_loopback(host):
        names |= {socket.gethostname(), f"{socket.gethostname()}.local"}
    return Access(frozenset(name.lower() for name in names), view, operate)


def _token(secret: str | None, folder: Path) -> str | None:
    if secret is None:
        return None
    if not _TOKEN.fullmatch(token := reveal(secret, folder).strip()):
        raise InputError(
            f"the token in {secret} must have 16 to 200 ASCII characters and no space. "
            'Make one with: python -c "import secrets; print(secrets.token_urlsafe())"'
        )
    return token
