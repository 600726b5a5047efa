"""A loader that keeps and augments its images on the device, and can resume within an epoch."""

import math
from collections.abc import Iterator
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from lightning import Trainer
from torch import Tensor

from datamodules.augmentation import Augment, Augmenter
from protomask.data.batching import Batch, Prefetcher
from protomask.data.image_set import ImageSet
from protomask.data.outliers import resampled
from protomask.data.preprocessing.augment import CROP_FLIP, crop_and_flip
from protomask.data.preprocessing.transform import Transform
from protomask.errors import InputError
from protomask.models.hardware import moved

#: A dataset of up to this size is kept in memory. A larger one is read from its files each epoch.
_RESIDENT_BYTES = 2**30
_VALUES_AT_ONCE = 2**21


class Loader:
    """A data loader that yields normalised `(images, labels)` batches on the Trainer's device.

    In distributed training, every batch is divided among the processes.

    `outliers` is an optional dataset of images that belong to no class. `outlier_count` of these
    images are appended to each batch, with the label -1.

    If `seed` is given, the images are shuffled and augmented, differently on each pass over the
    dataset. The passes are reproducible from the seed, so a resumed run sees the same batches as an
    uninterrupted one.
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
        augment: Augment = CROP_FLIP,
    ) -> None:
        self._augmenter = None if seed is None or augment == CROP_FLIP else Augmenter(augment)
        # A named policy runs after the crop and the flip. A user's transform replaces them.
        self._crops = isinstance(augment, str)
        self.outliers, self.outlier_count = outliers, outlier_count
        self.images, self.transform, self.seed, self.flip = images, transform, seed, flip
        self.padding = min(transform.shape[1:]) // 8
        self.rank, self.processes, self.device = 0, 1, torch.device("cpu")
        if trainer:
            self.rank, self.processes = trainer.global_rank, trainer.world_size
            self.device = trainer.strategy.root_device
        # The default crop and flip run on the device. Any other augmentation runs on the CPU.
        self._pixel_device = torch.device("cpu") if self._augmenter else self.device
        self.threads = max(
            each.threads(workers, self.device) for each in (images, outliers) if each
        )
        # Lightning calls `set_epoch` on a loader's sampler, so this loader acts as its own sampler.
        self.sampler, self.batch_sampler, self.epoch = self, None, 0
        # By default, each pass over the dataset starts a new epoch. Once `set_epoch` has been
        # called, as Lightning does, only that method changes the epoch number.
        self._is_epoch_set = False
        #: The number of iterations over the dataset in this epoch. There can be several, because
        #: Lightning cycles the shorter of two training loaders.
        self._repeat = 0
        self._position, self._resume_at = {"epoch": 0, "batch": 0}, dict[str, int]()

        end = len(images)
        # Drop a last batch of a single image, because BatchNorm needs at least two.
        if seed is not None and end > 1 and end % batch_size == 1:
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
        self.epoch, self._repeat = epoch, 0
        self._is_epoch_set = True

    def state_dict(self) -> dict[str, int]:
        return self._position

    def load_state_dict(self, state: dict[str, int]) -> None:
        self._position = self._resume_at = state
        self.epoch = state["epoch"]

    def __iter__(self) -> Iterator[tuple[Tensor, Tensor]]:
        epoch, repeat, done = self.epoch, self._repeat, 0
        if self._resume_at.get("epoch") == epoch:
            repeat, done = self._resume_at.get("repeat", 0), self._resume_at["batch"]
        self._resume_at = {}
        if self._is_epoch_set:
            self._repeat = repeat + 1
        else:
            self.epoch = epoch + 1

        this_pass = {"epoch": epoch, "repeat": repeat} if repeat else {"epoch": epoch}
        for batch in self._batches(self._seed_of(epoch, repeat), epoch, done):
            done += 1
            self._position = {**this_pass, "batch": done}
            yield batch
        # If another training loader has no length, Lightning starts iterating before `set_epoch`.
        if self.epoch == epoch:
            self._repeat = repeat + 1

    @cached_property
    def resident(self) -> Tensor | None:
        """The whole dataset as one uint8 tensor, or None if it would take more than 1 GiB.

        The tensor is kept on the device on which the images are augmented.
        """
        if len(self.images) * math.prod(self.transform.shape) > _RESIDENT_BYTES:
            return None
        parts = Prefetcher(Batch.images, self.images.batches(self.transform, 1024), self.threads)
        return torch.cat([part.contiguous().to(self._pixel_device) for part in parts])

    def _seed_of(self, epoch: int, repeat: int) -> int | None:
        """Return the seed for shuffling and augmenting one pass over the dataset.

        `repeat` is the number of earlier passes in this epoch. It is usually 0, which gives
        `self.seed`. If the loader is restarted within an epoch, a new seed is derived so that the
        batches are not repeated.
        """
        if self.seed is None or repeat == 0:
            return self.seed
        sequence = np.random.SeedSequence([self.seed, epoch], spawn_key=[repeat])
        return int(sequence.generate_state(1)[0])

    def _batches(self, seed: int | None, epoch: int, first: int) -> Iterator[tuple[Tensor, Tensor]]:
        """Yield the `(images, labels)` batches of one epoch, starting at batch number `first`.

        Where possible, several batches are prepared together, which reduces the CPU's work per
        step.
        """
        count, resident = len(self.images), self.resident
        order, labels = np.arange(count), self.images.labels
        columns = [np.full(count, -1) if labels is None else labels]
        if seed is not None:
            random = np.random.default_rng([seed, epoch])
            order = random.permutation(count)
            columns += self._draws(random, count)
        shares = [order[start + self.rank : end : self.processes] for start, end in self._bounds]
        at_once = 1
        if resident is not None and self.outliers is None and self._augmenter is None:
            at_once = max(_VALUES_AT_ONCE // (len(shares[0]) * resident[0].numel()), 1)

        def load(start: int) -> tuple[int, list[Tensor], list[Tensor]]:
            rows = np.concatenate(shares[start : start + at_once])
            known = [torch.from_numpy(column) for column in (rows, *(c[rows] for c in columns))]
            if resident is None:
                known[0] = self.images.load(self.transform, rows)
            return start, known, self._outlier_batch([seed, epoch, start, self.rank])

        threads = self.threads if resident is None or self.outliers else 0
        for start, known, outliers in Prefetcher(load, range(first, len(shares), at_once), threads):
            batch, sizes = (
                [moved(x, self._pixel_device) for x in known],
                [*map(len, shares[start : start + at_once])],
            )
            if resident is not None:
                batch[0] = resident.index_select(0, batch[0])
            if outliers:
                batch = [
                    torch.cat([a, moved(b, self._pixel_device)])
                    for a, b in zip(batch, outliers, strict=True)
                ]
                sizes = [len(batch[0])]
            pixels, targets, *draws = batch
            images = self._model_input(pixels, draws)
            if self._augmenter:
                targets = moved(targets, self.device)
            yield from zip(images.split(sizes), targets.long().split(sizes), strict=True)

    def _model_input(self, pixels: Tensor, draws: list[Tensor]) -> Tensor:
        """Augment and normalise a uint8 batch, and return it on the Trainer's device.

        `draws` holds each image's random augmentation parameters, such as its crop offset. If it is
        empty, the images are only normalised.
        """
        if draws and self._crops:
            pixels = crop_and_flip(pixels, draws[0], draws[1], self.padding)
        if self._augmenter is None:
            return self.transform.normalize(pixels.contiguous())
        images = moved(self._augmenter(pixels, seeds=draws[2]).contiguous(), self.device)
        if self.transform.bgr:
            images = images.flip(-3)
        mean, std = self.transform.constants(images.device)
        return (images - mean) / std

    def _draws(self, random: np.random.Generator, count: int) -> list[np.ndarray]:
        """Draw the random values for augmenting `count` images, and return a list of arrays.

        The first array holds the crop offsets, with shape (count, 2). The second says whether to
        flip each image. With RandAugment, TrivialAugment or a user's transform, a third array holds
        that transform's random seed for each image.
        """
        offsets = random.integers(2 * self.padding + 1, size=(count, 2))
        flips = (random.random(count) < 0.5) & self.flip
        if self._augmenter is None:
            return [offsets, flips]
        return [offsets, flips, random.integers(2**32, size=count)]

    def _outlier_batch(self, seed: list[Any]) -> list[Tensor]:
        if self.outliers is None:
            return []
        random, count = np.random.default_rng(seed), -(-self.outlier_count // self.processes)
        columns = map(torch.from_numpy, [np.full(count, -1), *self._draws(random, count)])
        return [resampled(self.outliers, self.transform, count, random), *columns]
