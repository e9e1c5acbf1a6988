"""Opening a listening TCP socket, with an error that a user can act on."""

import errno
import socket

from labctl.base.errors import InputError


def listen(host: str, port: int, what: str, option: str) -> socket.socket:
    try:
        return socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
    except (OSError, OverflowError) as error:
        in_use = getattr(error, "errno", None) == errno.EADDRINUSE
        why = "it is in use, perhaps by another labctl" if in_use else str(error)
        raise InputError(
            f"{what} cannot listen on {host}:{port}: {why}. Choose another with {option}."
        ) from None
