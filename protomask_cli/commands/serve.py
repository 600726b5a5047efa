"""The command `protomask serve`."""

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
    """Serve a guard's predictions over HTTP.

    A guard is a classifier with an out-of-distribution (OOD) detector and a
    threshold, stored in one file. The endpoints are POST /predict, GET /health and
    GET /metrics.

    If the environment variable PROTOMASK_TOKEN is set, clients must send the
    header `Authorization: Bearer TOKEN`. On SIGHUP, the server reloads the guard
    file without dropping any request.

    Args:
        host: The address to listen on. Any address other than loopback needs PROTOMASK_TOKEN or
            --allow-unauthenticated.
        port: The port to listen on. 0 picks a free port.
        allow_unauthenticated: Allow a --host other than loopback without PROTOMASK_TOKEN.
        max_bytes: The maximum size of a request's body. A larger request gets HTTP status 413.
        max_pixels: The maximum number of pixels per image. A larger image gets HTTP status 422. A
            multipart request with over four times this many pixels in total gets status 413.
        max_queue: The maximum number of requests in progress at once. Any further request gets HTTP
            status 503.
        batch_size: The maximum number of images per forward pass.
        device: The device to run on, such as cpu, cuda or cuda:1. auto uses a GPU if there is one.
        tuned: Use a copy of the model that is optimised for fast inference. The copy is first
            checked to give the same outputs as the original.
    """
    # Handle SIGHUP before the slow imports, or the signal could kill the process during them.
    reloader = Reloader()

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
