"""One thread that judges images. Those that have come while it was busy share its next batch."""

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

#: The tuned path gives each core several images, so fewer run sooner on the model as it is.
_LEAST_TUNED = 4
#: Under load, a batch waits for as long as a further image comes within so many seconds.
_PAUSE = 0.003
#: A file's content, or one image that has been decoded already.
Upload = bytes | Decoded
Answer = Judged | InputError


class Batcher:
    """Judges images in one thread. The model is warm once this has been constructed.

    `on_verdict` is called with each row, in that same thread. A file with more than `max_pixels`
    is not decoded, and is answered with a `TooManyPixelsError`.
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
        """Queue images, each with its name, and return the future answer to each."""
        entries = [(name, content, Future[Answer]()) for name, content in files]
        self._waiting.extend(entries)
        self._thread.submit(self._judge_waiting)
        return [future for *_, future in entries]

    def close(self) -> None:
        """Judge the images that are still waiting, and end the thread."""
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
        except Exception as error:  # each request raises it, and the thread goes on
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
