"""The base class of protomask's DataModules."""

from typing import Any

from lightning import LightningDataModule

from protomask.data.image_set import ImageSet
from protomask.data.preprocessing.pipelines import as_transform
from protomask.data.preprocessing.transform import CIFAR, IMAGENET, Transform
from protomask.errors import InputError


class BaseDataModule(LightningDataModule):
    """The base class of protomask's DataModules. It chooses how the images are preprocessed.

    If the DataModule is attached to a Trainer, the default preprocessing is that of the Trainer's
    model. The DataModule also works without a Trainer.
    """

    def __init__(self, transform: Any, batch_size: int, workers: int | None) -> None:
        super().__init__()
        self.transform, self.batch_size, self.workers = transform, batch_size, workers

    def transform_for(self, images: ImageSet) -> Transform:
        """Return the preprocessing to apply to `images`.

        A transform that was passed to the constructor has priority, and the model's own transform
        comes next. If there is neither, images of up to 64 pixels per side get the standard CIFAR
        preprocessing, and larger images get the standard ImageNet preprocessing.
        """
        if given := as_transform(self.transform, images.native_size):
            return given
        spec = self._of_module("spec")
        if spec is None:
            return CIFAR if max(images.native_size()) <= 64 else IMAGENET
        if spec.assumed and self.trainer and self.trainer.state.fn != "fit":
            raise InputError(
                "The model has no transform of its own. Give the DataModule transform=."
            )
        return spec.transform

    def _of_module(self, name: str) -> Any:
        return self.trainer and getattr(self.trainer.lightning_module, name, None)
