"""What the DataModules share: their transform, and the loaders that an `OODModule` makes."""

from typing import Any

from lightning import LightningDataModule

from protomask.data.image_set import ImageSet
from protomask.data.preprocessing.pipelines import as_transform
from protomask.data.preprocessing.transform import CIFAR, IMAGENET, Transform
from protomask.errors import InputError


class BaseDataModule(LightningDataModule):
    """It needs no Trainer. Under one, it follows what that Trainer's module knows of its input."""

    def __init__(self, transform: Any, batch_size: int, workers: int | None) -> None:
        super().__init__()
        self.transform, self.batch_size, self.workers = transform, batch_size, workers

    def transform_for(self, images: ImageSet) -> Transform:
        """The one that was given; else the model's; else the paper's for images of this size."""
        if given := as_transform(self.transform, images.native_size):
            return given
        spec = self._of_module("spec")
        if spec is None:
            return CIFAR if max(images.native_size()) <= 64 else IMAGENET
        if spec.assumed and self.trainer and self.trainer.state.fn != "fit":
            raise InputError("The model has no transform of its own. Give this one transform=.")
        return spec.transform

    def _of_module(self, name: str) -> Any:
        return self.trainer and getattr(self.trainer.lightning_module, name, None)
