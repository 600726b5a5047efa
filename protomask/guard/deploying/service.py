"""Running one guard inside the server, from uploaded files to the rows of the JSON response."""

import asyncio
import base64
import io
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import torch

from protomask import limits
from protomask.data.preprocessing.batches import required
from protomask.data.preprocessing.decoding import TooManyPixelsError, declared_pixels
from protomask.data.scanning import decode
from protomask.engine.runtime import Runtime
from protomask.errors import InputError
from protomask.guard.deploying.batcher import Answer, Batcher
from protomask.guard.judge import Judge
from protomask.guard.monitor import Monitor
from protomask.guard.predicting import Judged
from protomask.reports.verdicts import Row, json_row

#: An image with more pixels is decoded in a separate thread, so that it does not delay small ones.
_LARGE_PIXELS = 2**20
#: Each decoding thread holds one full-size image, so their number limits the memory use.
_MOST_SIDE_THREADS = 4


class Service:
    """The server's state for one loaded guard: its worker threads and its drift monitor.

    When the guard is reloaded, the server replaces this whole object.
    """

    def __init__(self, judge: Judge, runtime: Runtime, monitor: Monitor, max_pixels: int) -> None:
        self.guard_id, self.has_maps = judge.id, judge.has_maps
        self.monitor, self.rejected = monitor, 0
        self.max_pixels = min(max_pixels, limits.IMAGE_PIXELS)
        self._transform = required(judge.transform)
        self._batcher = Batcher(judge, runtime, self._count, min(max_pixels, _LARGE_PIXELS))
        self._side_threads = ThreadPoolExecutor(min(torch.get_num_threads(), _MOST_SIDE_THREADS))

    async def rows(
        self, files: Sequence[tuple[str, bytes]], with_heatmaps: bool
    ) -> list[dict[str, Any]]:
        """Run the guard on uploaded `(name, bytes)` files, and return one dict per file.

        Each dict can be serialised as JSON. It holds the image's prediction, or an `error` message
        if the image could not be read.
        """
        answers = await asyncio.gather(*map(asyncio.wrap_future, self._batcher.submit(files)))
        large = [at for at, answer in enumerate(answers) if isinstance(answer, TooManyPixelsError)]
        if large:
            retried = await asyncio.gather(*(self._judge_large(*files[at]) for at in large))
            for at, answer in zip(large, retried, strict=True):
                answers[at] = answer

        rows = []
        for (name, content), answer in zip(files, answers, strict=True):
            if isinstance(answer, InputError):
                rows.append({"path": name, "error": str(answer), "guard": self.guard_id})
                continue
            row = json_row(answer.row) | {"guard": self.guard_id}
            if with_heatmaps:
                row["heatmap"] = await self._in_side_thread(self._heatmap, content, answer)
            rows.append(row)
        return rows

    def pixels_to_decode(self, files: Sequence[tuple[str, bytes]]) -> int:
        """Return the total number of pixels in the uploaded images, according to their headers.

        Unreadable and oversized images are not counted, because they will not be decoded.
        """
        counts = (declared_pixels(content) for _, content in files)
        return sum(count for count in counts if count and count <= self.max_pixels)

    def close(self) -> None:
        """Stop the worker threads. Call this only when no request is using the service."""
        self._side_threads.shutdown()
        self._batcher.close()

    async def _judge_large(self, name: str, content: bytes) -> Answer:
        decoded = await self._in_side_thread(
            decode, [content], self._transform, "pillow", self.max_pixels
        )
        (future,) = self._batcher.submit([(name, decoded)])
        return await asyncio.wrap_future(future)

    async def _in_side_thread(self, function: Callable[..., Any], *arguments: Any) -> Any:
        return await asyncio.wrap_future(self._side_threads.submit(function, *arguments))

    def _heatmap(self, content: bytes, judged: Judged) -> str:
        """Return the uploaded image with its anomaly map drawn over it, as a base64-encoded PNG."""
        heatmap = self._batcher.plain.heatmap(content, judged, limits.SERVED_HEATMAP_SIDE)
        file = io.BytesIO()
        heatmap.save(file, "PNG", compress_level=1)
        return base64.b64encode(file.getvalue()).decode()

    def _count(self, row: Row) -> None:
        self.monitor.update(row)
        self.rejected += row.is_ood
