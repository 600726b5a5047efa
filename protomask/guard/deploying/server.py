"""The ASGI app: POST /predict, GET /health and GET /metrics."""

import asyncio
import hmac
import json
from typing import Any

from prometheus_client import CONTENT_TYPE_LATEST, generate_latest
from starlette.applications import Starlette
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect, Request
from starlette.responses import Response
from starlette.routing import Route

from protomask import limits
from protomask.errors import InputError
from protomask.guard.deploying.batcher import Batcher
from protomask.guard.deploying.forms import form_files
from protomask.guard.deploying.metrics import Metrics
from protomask.reports.verdicts import json_row


class Server:
    """`Guard.app` has the arguments. It has no lifespan, which a mounted app would not be given."""

    def __init__(
        self, batcher: Batcher, metrics: Metrics, token: str | None, max_bytes: int, max_queue: int
    ) -> None:
        self._batcher, self._metrics, self._token = batcher, metrics, token
        self._max_bytes, self._free = max_bytes, max_queue
        routes = [
            Route("/predict", self.predict, methods=["POST"]),
            Route("/health", self.health),
            Route("/metrics", self.metrics),
        ]
        self.app = Starlette(routes=routes, exception_handlers={HTTPException: _refusal})

    async def health(self, request: Request) -> Response:
        return _json({"status": "ok"})

    async def metrics(self, request: Request) -> Response:
        self._check_token(request)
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
        """Answer with a row for each image. An unreadable image's row gives the cause."""
        try:
            async with asyncio.timeout(limits.UPLOAD_SECONDS):
                body = await self._limited(request).body()
        except (TimeoutError, ClientDisconnect):
            raise HTTPException(408, f"No whole body came in {limits.UPLOAD_SECONDS} s.") from None

        content_type = request.headers.get("content-type", "")
        is_form = content_type.lower().startswith("multipart/")
        try:
            files = form_files(body, content_type) if is_form else [("#0", body)]
        except InputError as error:
            raise HTTPException(400, str(error)) from None
        answers = await asyncio.gather(*map(asyncio.wrap_future, self._batcher.submit(files)))
        rows = [
            {"path": name, "error": str(each)} if isinstance(each, InputError) else json_row(each)
            for (name, _), each in zip(files, answers, strict=True)
        ]
        return _json(rows if is_form else rows[0], 422 if any("error" in r for r in rows) else 200)

    def _limited(self, request: Request) -> Request:
        """By the length that it declares, and then by what it sends."""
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


async def _refusal(request: Request, refusal: Any) -> Response:
    return _json({"error": refusal.detail}, refusal.status_code, refusal.headers)


def _json(content: Any, status: int = 200, headers: Any = None) -> Response:
    return Response(json.dumps(content), status, headers, "application/json")
