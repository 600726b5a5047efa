"""`protomask serve`."""

import os
from functools import partial

from jsonargparse.typing import NonNegativeInt, PositiveInt

from protomask import limits
from protomask.guard.deploying.reloading import Reloader
from protomask.log import log
from protomask_cli.parsing.options import GuardOptions


def run(
    *,
    host: str = "127.0.0.1",
    port: NonNegativeInt = 8000,
    allow_unauthenticated: bool = False,
    max_bytes: PositiveInt = 2**25,
    max_pixels: PositiveInt = limits.SERVED_IMAGE_PIXELS,
    max_queue: PositiveInt = 64,
    batch_size: PositiveInt = 32,
    device: str = "auto",
    tuned: bool = True,
    source: GuardOptions,
) -> None:
    """Give a guard's verdicts over HTTP: POST /predict, GET /health and GET /metrics.

    If PROTOMASK_TOKEN is set, clients must send `Authorization: Bearer TOKEN`.
    SIGHUP loads the guard's file again, without dropping a request.

    Args:
        host: the address to listen on; any but a loopback one needs a token
        port: 0 takes a free one
        allow_unauthenticated: listen on that host without a token
        max_bytes: a longer body gets 413
        max_pixels: a larger image gets 422, and a form with over four times as many gets 413
        max_queue: the requests that may be under way at once; a further one gets 503
        batch_size: the most images that share a pass
        device: cpu, cuda, cuda:1, ...; auto takes the GPU if there is one
        tuned: run a faster form of the model, once it has given the same answer
    """
    reloader = Reloader()  # This comes before the slow imports, which a SIGHUP would otherwise end.

    from protomask.engine.cache import cache_root
    from protomask.engine.runtime import Runtime
    from protomask.guard.deploying.listening import checked_address, serve
    from protomask.guard.guard import Guard
    from protomask.jobs.load import open_guard
    from protomask.models import hardware

    token = os.environ.get("PROTOMASK_TOKEN", "").strip()
    address = checked_address(host, port, is_public_allowed=bool(token) or allow_unauthenticated)
    chosen = hardware.pick_device(device)
    runtime = Runtime(device=chosen, cache_dir=cache_root())
    read_guard = partial(open_guard, source.guard_source(), runtime)
    make_app = partial(
        Guard.app,
        token=token,
        max_bytes=max_bytes,
        max_pixels=max_pixels,
        max_queue=max_queue,
        batch_size=batch_size,
        tuned=tuned,
    )
    app = make_app(read_guard())
    server = app.state.server
    log(
        f"Device: {hardware.devices_text(chosen)}. Guard: {server.service.guard_id}. "
        f"An image may have {server.service.max_pixels:,} pixels."
    )
    with reloader.reloading(app, read_guard, make_app):
        serve(app, address)
