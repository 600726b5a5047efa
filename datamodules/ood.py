"""The DataModule for evaluation: fixed chunks of each set, as cached features where it can."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from lightning import LightningDataModule
from torch.utils.data import DataLoader

from protomask.data.image_set import ImageSet
from protomask.data.loaders import batch_loader, unwrap
from protomask.data.transform import Transform
from protomask.evaluation.cache import FeatureCache


class OODData(LightningDataModule):
    """The validation loader is the set to fit on; the test loaders are the ID and OOD sets.

    A batch has `start`, `count` and, where the set has them, `labels`; then `cached` features,
    or `images` and the `key` to cache theirs under. With `pixels`, it always has the images.

    Chunks are the same for any number of processes, and so are the results. A process that
    runs out of chunks gets empty batches, where a DistributedSampler would repeat images.
    """

    def __init__(
        self,
        train: ImageSet | None,
        tests: Sequence[ImageSet],
        transform: Transform,
        cache: FeatureCache | None = None,
        pixels: bool = False,
        batch_size: int | None = None,
        workers: int | None = None,
    ) -> None:
        super().__init__()
        self.train, self.tests, self.transform = train, tests, transform
        self.cache, self.pixels, self.workers = cache, pixels, workers
        self.batch_size = batch_size or (1024 if transform.size <= 64 else 256)

    def val_dataloader(self) -> DataLoader[Any]:
        assert self.train is not None
        return self._loader(self.train, pixels=False)

    def test_dataloader(self) -> list[DataLoader[Any]]:
        return [self._loader(images, self.pixels) for images in self.tests]

    def on_before_batch_transfer(self, batch: Any, dataloader_idx: int) -> Any:
        return unwrap(batch)

    def _loader(self, images: ImageSet, pixels: bool) -> DataLoader[Any]:
        assert self.trainer is not None
        size, world = self.batch_size, self.trainer.world_size
        first = self.trainer.global_rank * size
        chunks = [
            range(len(images))[start + first : start + first + size]
            for start in range(0, len(images), size * world)
        ]
        make_batch = partial(_make_batch, images, self.transform, self.cache, pixels)
        on_gpu = self.trainer.strategy.root_device.type == "cuda"
        return batch_loader(make_batch, chunks, images, self.workers, on_gpu)


def _make_batch(
    images: ImageSet, transform: Transform, cache: FeatureCache | None, pixels: bool, chunk: range
) -> dict[str, Any]:
    batch: dict[str, Any] = {"start": chunk.start, "count": len(chunk)}
    if images.labels is not None:
        batch["labels"] = torch.from_numpy(images.labels[chunk.start : chunk.stop])
    if cache is not None and chunk:
        batch["key"] = images.digest(chunk)
        if (cached := cache.load(batch["key"])) is not None:
            batch["cached"] = cached
    if chunk and (pixels or "cached" not in batch):
        batch["images"] = images.load(chunk, transform)
    return batch
