"""The DataModule for evaluation: fixed chunks of each set, as cached features where it can."""

from collections.abc import Sequence
from typing import Any

from lightning import LightningDataModule
from torch.utils.data import DataLoader

from protomask.data.image_set import ImageSet
from protomask.data.loaders import Chunking, unwrap


class OODData(LightningDataModule):
    """One loader a set: the training set under `validate`, the ID and OOD sets under `test`."""

    def __init__(self, sets: Sequence[ImageSet], chunking: Chunking) -> None:
        super().__init__()
        self.sets, self.chunking = sets, chunking

    def test_dataloader(self) -> list[DataLoader[Any]]:
        assert self.trainer is not None
        on_gpu = self.trainer.strategy.root_device.type == "cuda"
        share = self.trainer.global_rank, self.trainer.world_size
        return [self.chunking.loader(images, on_gpu, *share) for images in self.sets]

    def val_dataloader(self) -> list[DataLoader[Any]]:
        return self.test_dataloader()

    def on_before_batch_transfer(self, batch: Any, dataloader_idx: int) -> Any:
        return unwrap(batch)
