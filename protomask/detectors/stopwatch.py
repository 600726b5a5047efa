"""Measuring how long each detector takes, without synchronising with the GPU during the run."""

import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch


class Stopwatch:
    def __init__(self, device: torch.device) -> None:
        self._on_gpu = device.type == "cuda"
        self._spans = defaultdict[str, list[Any]](list)

    @contextmanager
    def timing(self, label: str) -> Iterator[None]:
        start = self._now()
        yield
        self._spans[label].append((start, self._now()))

    def seconds(self, label: str) -> float:
        if not self._on_gpu:
            return sum(end - start for start, end in self._spans[label])
        torch.cuda.synchronize()
        return sum(start.elapsed_time(end) for start, end in self._spans[label]) / 1000

    def _now(self) -> Any:
        if not self._on_gpu:
            return time.perf_counter()
        return torch.cuda.current_stream().record_event(torch.cuda.Event(enable_timing=True))
