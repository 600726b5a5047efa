"""A loader that augments whole batches on the device, and can carry on within an epoch."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from lightning import Trainer
from torch import Tensor

from protomask.data.batching import Prefetcher
from protomask.data.image_set import ImageSet
from protomask.data.outliers import resampled
from protomask.data.preprocessing.augment import crop_and_flip
from protomask.data.preprocessing.transform import Transform
from protomask.errors import InputError
from protomask.models.hardware import moved


class Loader:
    """Gives `(images, labels)` as the model takes them. A `trainer`'s processes share each batch.

    With a `seed`, it shuffles and augments. That depends on the seed and the epoch alone, so a
    resumed run sees the very same batches. Each batch ends with so many `outliers`, labelled -1.
    """

    def __init__(
        self,
        images: ImageSet,
        transform: Transform,
        batch_size: int,
        workers: int | None,
        trainer: Trainer | None,
        seed: int | None = None,
        flip: bool = True,
        outliers: ImageSet | None = None,
        outlier_count: int = 0,
    ) -> None:
        self.outliers, self.outlier_count = outliers, outlier_count
        self.images, self.transform, self.seed, self.flip = images, transform, seed, flip
        self.rank, self.processes, self.device = 0, 1, torch.device("cpu")
        if trainer:
            self.rank, self.processes = trainer.global_rank, trainer.world_size
            self.device = trainer.strategy.root_device
        self.threads = max(
            each.threads(workers, self.device) for each in (images, outliers) if each
        )
        # Lightning tells the epoch to a loader's sampler.
        self.sampler, self.batch_sampler, self.epoch = self, None, 0
        self._position, self._resume_at = {"epoch": 0, "batch": 0}, dict[str, int]()

        end = len(images)
        if seed is not None and end > 1 and end % batch_size == 1:  # BatchNorm needs two
            end -= 1
        if min(end, batch_size) < self.processes:
            raise InputError(
                f"Each of the {self.processes} devices needs an image of every batch, "
                f"but a batch has only {min(end, batch_size)}. Use fewer devices."
            )
        # A last batch too small to give each process an image joins the one before it.
        self._bounds = list(pairwise([*range(0, end - self.processes + 1, batch_size), end]))

    def __len__(self) -> int:
        return len(self._bounds)

    def set_epoch(self, epoch: int) -> None:
        self.epoch = epoch

    def state_dict(self) -> dict[str, int]:
        return self._position

    def load_state_dict(self, state: dict[str, int]) -> None:
        self._position = self._resume_at = state
        self.epoch = state["epoch"]

    def __iter__(self) -> Iterator[tuple[Tensor, Tensor]]:
        epoch, count, padding = self.epoch, len(self.images), min(self.transform.shape[1:]) // 8
        first = self._resume_at["batch"] if self._resume_at.get("epoch") == epoch else 0
        self.epoch, self._resume_at = epoch + 1, {}
        order = np.arange(count)
        columns = [np.full(count, -1) if self.images.labels is None else self.images.labels]
        if self.seed is not None:
            random = np.random.default_rng([self.seed, epoch])
            order = random.permutation(count)
            columns.append(random.integers(2 * padding + 1, size=(count, 2)))
            columns.append((random.random(count) < 0.5) & self.flip)

        def load(bounds: tuple[int, int]) -> list[Tensor]:
            rows = order[bounds[0] + self.rank : bounds[1] : self.processes]
            others = [torch.from_numpy(column[rows]) for column in columns]
            batch = [self.images.load(self.transform, rows), *others]
            if self.outliers is None:
                return batch
            more = self._outlier_batch(
                self.outliers, [self.seed, epoch, bounds[0], self.rank], padding
            )
            return [torch.cat(pair) for pair in zip(batch, more, strict=True)]

        batches = Prefetcher(load, self._bounds[first:], self.threads)
        for done, batch in enumerate(batches, start=first + 1):
            pixels, labels, *draws = (moved(part, self.device) for part in batch)
            if draws:
                pixels = crop_and_flip(pixels, draws[0], draws[1], padding)
            self._position = {"epoch": epoch, "batch": done}
            yield self.transform.normalize(pixels.contiguous()), labels.long()

    def _outlier_batch(self, outliers: ImageSet, seed: list[Any], padding: int) -> list[Tensor]:
        random, count = np.random.default_rng(seed), -(-self.outlier_count // self.processes)
        offsets = random.integers(2 * padding + 1, size=(count, 2))
        columns = np.full(count, -1), offsets, (random.random(count) < 0.5) & self.flip
        return [resampled(outliers, self.transform, count, random), *map(torch.from_numpy, columns)]
