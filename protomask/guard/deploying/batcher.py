"""One thread that judges images. Those that have come while it was busy share its next batch."""

import time
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace

import torch

from protomask.data.preprocessing.batches import required
from protomask.data.scanning import decode
from protomask.engine.runtime import Runtime
from protomask.errors import InputError
from protomask.guard.judge import Judge
from protomask.guard.predicting import Predictor
from protomask.reports.verdicts import Prediction

#: The tuned path gives each core several images, so fewer run sooner on the model as it is.
_LEAST_TUNED = 4
#: Under load, a batch waits for as long as a further image comes within so many seconds.
_PAUSE = 0.003
Answer = Prediction | InputError


class Batcher:
    """Judges images in one thread. The model is warm once this has been constructed.

    `on_verdict` is called with each row, in that same thread.
    """

    def __init__(
        self, judge: Judge, runtime: Runtime, on_verdict: Callable[[Prediction], None]
    ) -> None:
        self._transform, self._on_verdict = required(judge.transform), on_verdict
        self._plain = Predictor(judge, replace(runtime, tuned=False))
        self._tuned = Predictor(judge, runtime)
        self._size = self._tuned.batch_size
        self._tuned.extractor.expect(10**9)
        self._waiting = deque[tuple[str, bytes, Future[Answer]]]()
        self._is_busy = False
        self._thread = ThreadPoolExecutor(1)
        blank = torch.zeros(_LEAST_TUNED, *self._transform.shape, dtype=torch.uint8)
        for predictor in (self._plain, self._tuned):
            self._thread.submit(predictor.rows, [""] * len(blank), blank).result()

    def submit(self, files: Sequence[tuple[str, bytes]]) -> list[Future[Answer]]:
        """Each is a name and the file's content."""
        entries = [(name, content, Future[Answer]()) for name, content in files]
        self._waiting.extend(entries)
        self._thread.submit(self._judge_waiting)
        return [future for *_, future in entries]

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
        self, names: Sequence[str], contents: Sequence[bytes], futures: Sequence[Future[Answer]]
    ) -> None:
        predictor = self._tuned if len(names) >= _LEAST_TUNED else self._plain
        try:
            answers = predictor.rows_or_errors(names, decode(contents, self._transform))
        except Exception as error:  # each request raises it, and the thread goes on
            for future in futures:
                future.set_exception(error)
            return
        for future, answer in zip(futures, answers, strict=True):
            if isinstance(answer, Prediction):
                self._on_verdict(answer)
            future.set_result(answer)
