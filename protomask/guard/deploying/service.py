"""One guard as the server runs it: from uploaded files to the rows of a reply."""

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

#: An image with more pixels is decoded in a side thread, so that small ones do not wait for it.
_LARGE_PIXELS = 2**20
#: Each side thread holds one image at its full size, so their number bounds the memory.
_MOST_SIDE_THREADS = 4


class Service:
    """Holds all that belongs to one guard, and is replaced as a whole when that is reloaded."""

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
        """Return the row of each file. An unreadable image's row gives the cause."""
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
        """Return the total of pixels, by their headers, of the files that would be decoded."""
        counts = (declared_pixels(content) for _, content in files)
        return sum(count for count in counts if count and count <= self.max_pixels)

    def close(self) -> None:
        """End the threads. No request may be using the service any more."""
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
        """Return the image under its map, as a PNG file in base64."""
        heatmap = self._batcher.plain.heatmap(content, judged, limits.SERVED_HEATMAP_SIDE)
        file = io.BytesIO()
        heatmap.save(file, "PNG", compress_level=1)
        return base64.b64encode(file.getvalue()).decode()

    def _count(self, row: Row) -> None:
        self.monitor.update(row)
        self.rejected += row.is_ood
