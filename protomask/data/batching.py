"""A batch of a set, which is decoded only if it has to be, and threads that do so ahead of time."""

from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import copy_context
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor


class Batch(NamedTuple):
    """Consecutive images of a set."""

    start: int
    size: int
    labels: Tensor | None
    #: From rows of this batch to their uint8 pixels, or to floats as the model takes them.
    load: Callable[[tuple[int, ...]], Tensor]
    #: A hash of each image's content. Without them, its features are not cached.
    keys: Tensor | None = None
    #: The shape of one image, for a batch from Python. None means the shape of the transform.
    shape: tuple[int, ...] | None = None

    def images(self) -> Tensor:
        return self.load(tuple(range(self.size)))

    def to(self, *device: Any, **options: Any) -> "Batch":
        """Lightning calls this. Only the images that meet the model go to its device."""
        return self

    def all_labels(self) -> Tensor:
        """-1 for an image without one."""
        return torch.full((self.size,), -1) if self.labels is None else self.labels


@dataclass
class Prefetcher:
    """`map(function, items)`, with that many `threads` working ahead of the reader."""

    function: Callable[[Any], Any]
    items: Any
    threads: int

    def __len__(self) -> int:
        return len(self.items)

    def __iter__(self) -> Iterator[Any]:
        if self.threads == 0:
            yield from map(self.function, self.items)
            return
        coming = deque[Future[Any]]()
        with ThreadPoolExecutor(self.threads) as pool:
            for item in self.items:
                coming.append(pool.submit(copy_context().run, self.function, item))
                if len(coming) > self.threads:
                    yield coming.popleft().result()
            while coming:
                yield coming.popleft().result()
