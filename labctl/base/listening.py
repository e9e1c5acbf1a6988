"""Opening a listening TCP socket, with an error that a user can act on."""

import errno
import socket

from labctl.base.errors import InputError

_FIRST_UNPRIVILEGED_PORT, _LAST_PORT = 1024, 65535


def listen(host: str, port: int, what: str, option: str) -> socket.socket:
    """An `InputError` has the `OSError` as its context if a later try may succeed, as ports come free."""

    def message(why: object) -> str:
        return f"{what} cannot listen on {host}:{port}: {why}. Choose another with {option}."

    if port > _LAST_PORT:
        raise InputError(message(f"the last port is {_LAST_PORT}"))
    try:
        return socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
    except OSError as error:
        if error.errno == errno.EADDRINUSE:
            raise InputError(message("it is in use, perhaps by another labctl")) from None
        if error.errno != errno.EACCES or port >= _FIRST_UNPRIVILEGED_PORT:
            raise InputError(message(error)) from None
    raise InputError(message(f"you may not use a port under {_FIRST_UNPRIVILEGED_PORT}"))
