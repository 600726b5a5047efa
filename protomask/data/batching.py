"""Batches whose images are decoded only on demand, and threads that decode them in advance."""

from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import copy_context
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor


class Batch(NamedTuple):
    """A batch of consecutive images of a dataset. The pixels are loaded only on demand."""

    #: The index of the batch's first image in the dataset.
    start: int
    size: int
    labels: Tensor | None
    #: A function that loads the images at the given indices within this batch. It returns uint8
    #: pixels, or floats that are already normalised for the model.
    load: Callable[[tuple[int, ...]], Tensor]
    #: A hash of each image's content. Features are cached only for batches that have these keys.
    keys: Tensor | None = None
    #: The shape of one image, if the batch comes from a loader or a tensor. None means that the
    #: images have the transform's output shape.
    shape: tuple[int, ...] | None = None

    def images(self) -> Tensor:
        return self.load(tuple(range(self.size)))

    def to(self, *device: Any, **options: Any) -> "Batch":
        """Do nothing and return `self`. Lightning calls this to move a batch to the device.

        The images are moved later, and only if the model has to run on them. It does not have to if
        their features (the model's activations) are already cached.
        """
        return self

    def all_labels(self) -> Tensor:
        """Return the label of each image, or -1 for an image that has no label."""
        return torch.full((self.size,), -1) if self.labels is None else self.labels


@dataclass
class Prefetcher:
    """An iterable like `map(function, items)` that computes its results in background threads.

    Results keep the order of `items`. With `threads=0`, all work is done in the calling thread.
    """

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
