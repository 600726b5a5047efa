"""The ASGI app: POST /predict, GET /health and GET /metrics."""

import asyncio
import hmac
import json
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from prometheus_client import CONTENT_TYPE_LATEST, generate_latest
from starlette.applications import Starlette
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect, Request
from starlette.responses import Response
from starlette.routing import Route

from protomask import limits
from protomask.errors import InputError, some
from protomask.guard.deploying.forms import form_files
from protomask.guard.deploying.metrics import Metrics
from protomask.guard.deploying.service import Service

_SWITCH = {"true": True, "1": True, "false": False, "0": False}


class Server:
    """The HTTP endpoints that serve a guard's predictions: /predict, /health and /metrics.

    The attribute `app` is the Starlette application that holds these endpoints. The constructor's
    token and request limits are documented in the public method `Guard.app`.

    Users may mount `app` inside their own application, where it gets no ASGI lifespan (start-up and
    shutdown) events. It is therefore written to work without those events.
    """

    def __init__(self, service: Service, token: str | None, max_bytes: int, max_queue: int) -> None:
        self.service, self._metrics, self._token = service, Metrics(), token
        self._max_bytes, self._free = max_bytes, max_queue
        #: The service that each running request uses. The lock `_turn` protects this and `service`.
        self._in_use: list[Service] = []
        self._turn = threading.Condition()
        routes = [
            Route("/predict", self.predict, methods=["POST"]),
            Route("/health", self.health),
            Route("/metrics", self.metrics),
        ]
        self.app = Starlette(routes=routes, exception_handlers={HTTPException: _refusal})
        self.app.state.server = self

    def switch_to(self, service: Service) -> None:
        """Route new requests to `service`, and close the old service when its requests finish.

        This method blocks, so it must not be called in the event loop.
        """
        with self._turn:
            old, self.service = self.service, service
            self._turn.wait_for(lambda: old not in self._in_use)
        old.close()

    async def health(self, request: Request) -> Response:
        return _json({"status": "ok", "guard": self.service.guard_id})

    async def metrics(self, request: Request) -> Response:
        self._check_token(request)
        self._metrics.describe(self.service)
        return Response(generate_latest(self._metrics.registry), media_type=CONTENT_TYPE_LATEST)

    async def predict(self, request: Request) -> Response:
        status, self._free = 500, self._free - 1
        try:
            with self._metrics.latency.time():
                self._check_token(request)
                if self._free < 0:
                    raise HTTPException(503, "The queue is full.", {"Retry-After": "1"})
                response = await self._verdicts(request)
            status = response.status_code
            return response
        except HTTPException as refusal:
            status = refusal.status_code
            raise
        finally:
            self._free += 1
            self._metrics.requests.labels(status).inc()

    async def _verdicts(self, request: Request) -> Response:
        """Read the uploaded images, and return a JSON response with each image's prediction.

        If an image is unreadable, its entry holds an error message, and the response has HTTP
        status 422. The readable images still get their predictions.
        """
        try:
            async with asyncio.timeout(limits.UPLOAD_SECONDS):
                body = await self._limited(request).body()
        except (TimeoutError, ClientDisconnect):
            raise HTTPException(
                408, f"The request body did not arrive in full within {limits.UPLOAD_SECONDS} s."
            ) from None

        content_type = request.headers.get("content-type", "")
        is_form = content_type.lower().startswith("multipart/")
        try:
            files = form_files(body, content_type) if is_form else [("#0", body)]
        except InputError as error:
            raise HTTPException(400, str(error)) from None
        with_heatmaps = _asks_for_heatmaps(request)

        with self._current_service() as service:
            if with_heatmaps and not service.has_maps:
                problem = "This guard judges whole images, so it has no heatmaps."
                raise HTTPException(400, f"{problem} Leave out heatmap=true.")
            # Fewer files cannot exceed the limit on the total number of pixels.
            if len(files) > limits.FORM_PIXELS_FACTOR:
                await _check_total_pixels(files, service)
            rows = await service.rows(files, with_heatmaps)

        status = 200
        for row in rows:
            if "error" in row:
                status = 422
            else:
                self._metrics.count(row["is_ood"])
        return _json(rows if is_form else rows[0], status)

    @contextmanager
    def _current_service(self) -> Iterator[Service]:
        """A context manager that gives a request the `Service` of the currently loaded guard.

        If the guard is reloaded meanwhile, this service stays open until the block ends.
        """
        with self._turn:
            service = self.service
            self._in_use.append(service)
        try:
            yield service
        finally:
            with self._turn:
                self._in_use.remove(service)
                self._turn.notify_all()

    def _limited(self, request: Request) -> Request:
        """Wrap the request so that a body above the size limit raises HTTP error 413.

        Both the Content-Length header and the bytes actually received are checked.
        """
        problem, received = f"The body is past the limit of {self._max_bytes:,} bytes.", 0
        if int(request.headers.get("content-length", 0)) > self._max_bytes:
            raise HTTPException(413, problem)

        async def receive() -> Any:
            nonlocal received
            message = await request.receive()
            received += len(message.get("body", b""))
            if received > self._max_bytes:
                raise HTTPException(413, problem)
            return message

        return Request(request.scope, receive)

    def _check_token(self, request: Request) -> None:
        scheme, _, given = request.headers.get("authorization", "").partition(" ")
        if self._token and not (
            scheme.lower() == "bearer"
            and hmac.compare_digest(given.encode("latin-1"), self._token.encode())
        ):
            problem = "Send the token, as in 'Authorization: Bearer TOKEN'."
            raise HTTPException(401, problem, {"WWW-Authenticate": "Bearer"})


def _asks_for_heatmaps(request: Request) -> bool:
    if not request.scope["query_string"]:
        return False
    values = request.query_params.getlist("heatmap") or ["false"]
    wish = _SWITCH.get(values[0].lower())
    if wish is None or len(values) > 1:
        raise HTTPException(400, f"Give heatmap once, as true or false, not as '{some(values)}'.")
    return wish


async def _check_total_pixels(files: list[tuple[str, bytes]], service: Service) -> None:
    """Raise HTTP error 413 if the uploaded images together have too many pixels to decode.

    Only the files' headers are read.
    """
    limit = limits.FORM_PIXELS_FACTOR * service.max_pixels
    total = await asyncio.to_thread(service.pixels_to_decode, files)
    if total > limit:
        problem = f"The form's images have {total:,} pixels in all, past the limit of {limit:,}."
        raise HTTPException(413, f"{problem} Send them in several requests.")


async def _refusal(request: Request, refusal: Any) -> Response:
    return _json({"error": refusal.detail}, refusal.status_code, refusal.headers)


def _json(content: Any, status: int = 200, headers: Any = None) -> Response:
    return Response(json.dumps(content), status, headers, "application/json")
