"""`protomask serve`."""

import ipaddress
import os
import signal
import socket

from jsonargparse.typing import NonNegativeInt, PositiveInt

from protomask.errors import InputError
from protomask.log import log
from protomask_cli.parsing.options import GuardOptions


def run(
    *,
    host: str = "127.0.0.1",
    port: NonNegativeInt = 8000,
    allow_unauthenticated: bool = False,
    max_bytes: PositiveInt = 2**25,
    max_queue: PositiveInt = 64,
    batch_size: PositiveInt = 32,
    device: str = "auto",
    tuned: bool = True,
    source: GuardOptions,
) -> None:
    """Give a guard's verdicts over HTTP: POST /predict, GET /health and GET /metrics.

    If PROTOMASK_TOKEN is set, clients must send `Authorization: Bearer TOKEN`.

    Args:
        host: the address to listen on; any but a loopback one needs a token
        port: 0 takes a free one
        allow_unauthenticated: listen on that host without a token
        max_bytes: a longer body gets 413
        max_queue: the requests that may be under way at once; a further one gets 503
        batch_size: the most images that share a pass
        device: cpu, cuda, cuda:1, ...; auto takes the GPU if there is one
        tuned: run a faster form of the model, once it has given the same answer
    """
    import uvicorn

    from protomask.engine.cache import cache_root
    from protomask.models import hardware

    if port > 65535:
        raise InputError("--port is at most 65535.")
    token = os.environ.get("PROTOMASK_TOKEN", "").strip()
    family, *_, address = socket.getaddrinfo(host or "0.0.0.0", port, type=socket.SOCK_STREAM)[0]
    if not (token or allow_unauthenticated or ipaddress.ip_address(address[0]).is_loopback):
        raise InputError(
            f"Other machines could reach {host}. Set a token in PROTOMASK_TOKEN, or pass "
            "--allow-unauthenticated."
        )
    chosen = hardware.pick_device(device)
    log(f"Device: {hardware.devices_text(chosen)}")
    app = (
        source.open()
        .to(chosen)
        .app(
            token=token,
            max_bytes=max_bytes,
            max_queue=max_queue,
            batch_size=batch_size,
            tuned=tuned,
            cache_dir=cache_root(),
        )
    )
    with socket.create_server(address, family=family, backlog=2048) as listener:
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)  # or each answer waits 40 ms
        server = uvicorn.Server(uvicorn.Config(app, log_level="warning"))
        signal.signal(signal.SIGTERM, server.handle_exit)  # which finishes what was accepted
        log(f"Serving on http://{f'[{host}]' if ':' in host else host}:{listener.getsockname()[1]}")
        server.run([listener])
