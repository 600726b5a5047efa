"""Running the server's application on a socket, as `protomask serve` does."""

import ipaddress
import signal
import socket
from typing import Any, NamedTuple

import uvicorn

from protomask.errors import InputError
from protomask.log import log


class Address(NamedTuple):
    #: The host as the user wrote it.
    host: str
    family: socket.AddressFamily
    #: The resolved address and the port.
    socket_address: Any


def checked_address(host: str, port: int, is_public_allowed: bool) -> Address:
    """Resolve the host and port that the server should listen on.

    A loopback address is always accepted. Any other address is accepted if `is_public_allowed` is
    true, and raises an error otherwise.
    """
    if port > 65535:
        raise InputError("--port must be at most 65535.")
    found = socket.getaddrinfo(host or "0.0.0.0", port, type=socket.SOCK_STREAM)
    family, *_, socket_address = found[0]
    if not (is_public_allowed or ipaddress.ip_address(socket_address[0]).is_loopback):
        raise InputError(
            f"Other machines could reach {host}. Set a token in PROTOMASK_TOKEN, or pass "
            "--allow-unauthenticated."
        )
    return Address(host, family, socket_address)


def serve(app: Any, address: Address) -> None:
    """Serve the ASGI app with uvicorn until the process is told to stop.

    Requests that are in progress are finished first.
    """
    listener = socket.create_server(address.socket_address, family=address.family, backlog=2048)
    with listener:
        # Without TCP_NODELAY, each response would wait 40 ms for an acknowledgement.
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        server = uvicorn.Server(uvicorn.Config(app, log_level="warning"))
        signal.signal(signal.SIGTERM, server.handle_exit)
        host = f"[{address.host}]" if ":" in address.host else address.host
        log(f"Serving on http://{host}:{listener.getsockname()[1]}")
        server.run([listener])
