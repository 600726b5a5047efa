"""Dynamic batching for the server: images that arrive while the model is busy share a batch."""

import time
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from functools import partial

import torch

from protomask.data.preprocessing.batches import required
from protomask.data.scanning import Decoded, decode, joined
from protomask.engine.runtime import Runtime
from protomask.errors import InputError
from protomask.guard.judge import Judge
from protomask.guard.predicting import Judged, Predictor
from protomask.reports.verdicts import Row

#: Smaller batches run on the plain model. The optimised model is faster only with several images
#: per core.
_LEAST_TUNED = 4
#: Under load, a batch keeps waiting for as long as new images arrive within this many seconds.
_PAUSE = 0.003
#: The bytes of an image file, or one image that has already been decoded.
Upload = bytes | Decoded
Answer = Judged | InputError


class Batcher:
    """Collects uploaded images into batches, and runs the guard on them in one worker thread.

    Creating a `Batcher` warms up the model. The worker thread calls the callback `on_verdict` with
    each image's prediction.

    `max_pixels` limits the size of an image. A larger image is not decoded, and gets a
    `TooManyPixelsError` in place of a prediction.
    """

    def __init__(
        self, judge: Judge, runtime: Runtime, on_verdict: Callable[[Row], None], max_pixels: int
    ) -> None:
        self._transform, self._on_verdict = required(judge.transform), on_verdict
        self._max_pixels = max_pixels
        self.plain = Predictor(judge, replace(runtime, tuned=False))
        self._tuned = Predictor(judge, runtime)
        self._size = self._tuned.batch_size
        self._tuned.extractor.expect(10**9)
        self._waiting = deque[tuple[str, Upload, Future[Answer]]]()
        self._is_busy = False
        self._thread = ThreadPoolExecutor(1)
        blank = torch.zeros(_LEAST_TUNED, *self._transform.shape, dtype=torch.uint8)
        for predictor in (self.plain, self._tuned):
            self._thread.submit(predictor.rows, [""] * len(blank), blank).result()

    def submit(self, files: Sequence[tuple[str, Upload]]) -> list[Future[Answer]]:
        """Queue (name, image) pairs for inference, and return a future for each image's result."""
        entries = [(name, content, Future[Answer]()) for name, content in files]
        self._waiting.extend(entries)
        self._thread.submit(self._judge_waiting)
        return [future for *_, future in entries]

    def close(self) -> None:
        """Finish processing the queued images, and stop the worker thread."""
        self._thread.shutdown()

    def _judge_waiting(self) -> None:
        while self._waiting:
            count = 0
            while self._is_busy and count < len(self._waiting) < self._size:
                count = len(self._waiting)
                time.sleep(_PAUSE)
            self._is_busy = len(self._waiting) > 1
            taken = [self._waiting.popleft() for _ in range(min(len(self._waiting), self._size))]
            if wanted := [entry for entry in taken if entry[2].set_running_or_notify_cancel()]:
                self._judge(*zip(*wanted, strict=True))

    def _judge(
        self, names: Sequence[str], uploads: Sequence[Upload], futures: Sequence[Future[Answer]]
    ) -> None:
        predictor = self._tuned if len(names) >= _LEAST_TUNED else self.plain
        try:
            answers = predictor.judged_or_errors(names, self._decoded(uploads))
        # Each waiting request re-raises the error, and the worker thread keeps running.
        except Exception as error:
            for future in futures:
                future.set_exception(error)
            return
        for future, answer in zip(futures, answers, strict=True):
            if isinstance(answer, Judged):
                self._on_verdict(answer.row)
            future.set_result(answer)

    def _decoded(self, uploads: Sequence[Upload]) -> Decoded:
        read = partial(decode, transform=self._transform, max_pixels=self._max_pixels)
        files = [each for each in uploads if isinstance(each, bytes)]
        if len(files) == len(uploads):
            return read(files)
        return joined([read([each]) if isinstance(each, bytes) else each for each in uploads])
