"""The DataModules for training a classifier."""

import os
from collections.abc import Sequence
from functools import cached_property
from typing import Any

from torch import Tensor

from datamodules.augmentation import Augment, check_augment
from datamodules.base import BaseDataModule
from datamodules.loader import Loader
from protomask.data.catalogue.benchmarks import benchmark
from protomask.data.image_set import ImageSet
from protomask.data.labels import align, class_list
from protomask.data.preprocessing.augment import recipe_entry
from protomask.data.sets import Selection
from protomask.data.sources import Sources
from protomask.data.splits.leaks import refuse_test_images
from protomask.data.splits.training_sets import TrainingSets, open_training_sets
from protomask.errors import InputError, option
from protomask.files import PathName


class ImageDataModule(BaseDataModule):
    """A DataModule that provides labelled images for training and testing a classifier.

    Batches are `(images, labels)`, and the images are normalised. By default, training images are
    augmented with a padded random crop and a horizontal flip.

    A dataset is a folder, an archive, a table, an `.npz` file, or the name of a built-in dataset
    such as `cifar10`. If `train` is a folder with the subfolders `train/`, `val/` and `test/`, it
    supplies all three splits.

    Args:
        train: The images to train on.
        val: The images to validate on.
        test: The images to test and predict on. The default is `val`.
        outliers: Images that belong to none of the classes, for a loss such as Outlier Exposure.
            Random crops of them are appended to each training batch, with the label -1. They must
            not overlap a test set.
        outlier_batch_size: The number of outlier images per step. The default is `batch_size`.
        transform: The preprocessing, as a `protomask.Transform` or a torchvision `Compose` without
            random steps. The default is that of the `ClassifierModule`. For any other module, it is
            CIFAR's for images of up to 64 pixels, and ImageNet's for larger ones.
        classes: The class names, in the order of the model's outputs. The default is the sorted
            class names of `train`.
        batch_size: The number of images per step, summed over all devices.
        augment: The data augmentation. `crop_flip` is a random crop and flip. `randaugment` and
            `trivial_augment` add that policy after the crop and flip. A torchvision transform
            replaces the crop and flip. It must keep the image's size, and must not normalise.
        flip: Whether to mirror images at random. Turn it off for digits and text.
        seed: The random seed for shuffling and augmentation. The default is the seed of Lightning's
            `seed_everything`, or else 0.
        workers: The number of threads that decode image files. Each prefetches one batch.
        data_root: The folder in which built-in datasets are stored.
        download: Whether to download a built-in dataset that is missing.

    Examples:
        >>> data = ImageDataModule("pets/train", "pets/held_out", batch_size=16)
        >>> images, labels = next(iter(data.train_dataloader()))
        >>> images.shape, data.classes
        (torch.Size([16, 3, 32, 32]), ('blue', 'green', 'red'))
    """

    def __init__(
        self,
        train: PathName | TrainingSets,
        val: PathName | None = None,
        test: PathName | None = None,
        *,
        outliers: Any = None,
        outlier_batch_size: int | None = None,
        transform: Any = None,
        classes: Sequence[str] | None = None,
        batch_size: int = 128,
        augment: Augment = "crop_flip",
        flip: bool = True,
        seed: int | None = None,
        workers: int | None = None,
        data_root: PathName = "data",
        download: bool = True,
    ) -> None:
        super().__init__(transform, batch_size, workers)
        self._train, self._val, self._test, self._classes = train, val, test, class_list(classes)
        self._sources = Sources(data_root, download)
        check_augment(augment)
        self.augment = augment
        self.flip, self.seed = flip, seed
        self._outliers, self.outlier_batch_size = outliers, outlier_batch_size
        #: Where the next training loader resumes within an epoch.
        self._resume_at: dict[str, int] = {}

    @cached_property
    def sets(self) -> TrainingSets:
        """The training, validation and test datasets, opened or downloaded on first use."""
        if isinstance(self._train, TrainingSets):
            return self._train
        return open_training_sets(self._sources, self._train, self._val, self._classes)

    @property
    def classes(self) -> tuple[str, ...]:
        """The class names, in the order of the labels."""
        return self.sets.classes

    @property
    def train_set(self) -> ImageSet:
        return self.sets.train

    @cached_property
    def outliers(self) -> ImageSet | None:
        return (
            Selection(self._sources).open(self._outliers, None, "train") if self._outliers else None
        )

    @cached_property
    def outlier_fingerprints(self) -> Tensor | None:
        """A 64-bit hash of the pixels of each outlier image, or None if there are no outliers.

        Outliers are extra training images that belong to no class. Training on test images would
        inflate the results, so this property raises an error if an outlier also appears in a
        validation, test or OOD dataset.
        """
        if self.outliers is None:
            return None
        # When training on a benchmark such as CIFAR-10, the outliers are also compared with every
        # test set of that benchmark that has already been downloaded.
        selection = Selection(self._sources, benchmark(None, self.sets.dataset))
        tests = selection.open_all(None, selection.groups(None, None), False, False).tests
        tests |= {"val": self.sets.held_out, "test": self._test_set, **self.sets.ood}  # type: ignore[dict-item]
        transform = self.transform_for(self.train_set)
        found = self.outliers.fingerprints(transform)
        others = {name: images.fingerprints(transform) for name, images in tests.items() if images}
        refuse_test_images(option("outliers"), found, others)
        return found

    @cached_property
    def _test_set(self) -> ImageSet | None:
        if self._test:
            return align(self._sources.open(self._test, role="test"), self.classes)
        return self.sets.test

    def recipe(self) -> dict[str, Any] | None:
        """Return the settings that determine the training batches, such as the batch size.

        The seed is left out, so that runs that differ only in their seed have equal settings. If
        the augmentation is a user's own transform, its settings are unknown and the result is None.
        """
        if not isinstance(self.augment, str):
            return None
        return {
            "images": self.train_set.summary_hash(),
            "batch_size": self.batch_size,
            "outlier_batch_size": self.outlier_batch_size,
            "flip": self.flip,
            **recipe_entry(self.augment),
        }

    def prepare_data(self) -> None:
        for images in filter(None, (self.train_set, self.outliers)):
            images.image(0)

    def train_dataloader(self) -> Loader:
        seed = int(os.environ.get("PL_GLOBAL_SEED", 0)) if self.seed is None else self.seed
        repeats_batches = getattr(self.trainer, "overfit_batches", 0)
        loader = self._loader(self.train_set, None if repeats_batches else seed)
        if self._resume_at:
            loader.load_state_dict(self._resume_at)
            self._resume_at = {}
        return loader

    def state_dict(self) -> dict[str, int]:
        """Return the training loader's epoch and batch number, for Lightning to checkpoint.

        A run that was stopped mid-epoch uses these numbers to resume at the next batch. Between
        epochs, the dict is empty.
        """
        # Lightning saves the loader's position too, but fails to restore it if
        # `configure_optimizers` reads `trainer.estimated_stepping_batches`, as is usual with
        # `OneCycleLR`.
        if self.trainer is None or self.trainer.is_last_batch:
            return {}
        loader = self.trainer.train_dataloader
        has_started = isinstance(loader, Loader) and loader.state_dict()["batch"] > 0
        return loader.state_dict() if has_started else {}  # type: ignore[union-attr]

    def load_state_dict(self, state_dict: dict[str, int]) -> None:
        if self.trainer and self.trainer.state.fn == "fit":
            self._resume_at = state_dict

    def val_dataloader(self) -> Any:
        return self._unaugmented(self.sets.held_out) if self.sets.held_out else []

    def test_dataloader(self) -> Any:
        images = self._test_set or self.sets.held_out
        if images is None:
            raise InputError("This DataModule has no images to test on. Give it test= or val=.")
        return self._unaugmented(images)

    def predict_dataloader(self) -> Any:
        return self.test_dataloader()

    def _unaugmented(self, images: ImageSet) -> Any:
        spec = self._of_module("spec")
        if spec and spec.classes:  # Renumber the labels to match the model's order of classes.
            images = align(images, spec.classes)
        return self._loader(images)

    def _loader(self, images: ImageSet, seed: int | None = None) -> Loader:
        transform = self.transform_for(self.train_set)
        return Loader(
            images,
            transform,
            self.batch_size,
            self.workers,
            self.trainer,
            seed,
            self.flip,
            None if seed is None else self.outliers,
            self.outlier_batch_size or self.batch_size,
            self.augment,
        )


class CIFARDataModule(ImageDataModule):
    """A DataModule for CIFAR-10 or CIFAR-100, set up as in the HIMPLoS paper.

    The test set is also used for validation, so do not choose a checkpoint or a hyperparameter by
    the validation metrics. The paper uses the weights of the last epoch.

    Args:
        name: `cifar10` or `cifar100`.
        data_root: The folder in which the dataset is stored.
        download: Whether to download the dataset if it is missing.
        outliers: Images that belong to none of the classes, for a loss such as Outlier Exposure.
            Random crops of them are appended to each training batch, with the label -1.
        outlier_batch_size: The number of outlier images per step. The default is `batch_size`.
        transform: The preprocessing, as a `protomask.Transform` or a torchvision `Compose` without
            random steps. The default is that of the `ClassifierModule`, or else CIFAR's usual one.
        batch_size: The number of images per step, summed over all devices.
        augment: The data augmentation. `crop_flip` is the paper's random crop and flip.
            `randaugment` and `trivial_augment` add that policy after the crop and flip. A
            torchvision transform replaces the crop and flip. It must keep the image's size, and
            must not normalise.
        flip: Whether to mirror images at random.
        seed: The random seed for shuffling and augmentation. The default is the seed of Lightning's
            `seed_everything`, or else 0.

    Examples:
        >>> CIFARDataModule("cifar100", data_root="data", batch_size=64).batch_size
        64
    """

    def __init__(
        self,
        name: str = "cifar10",
        data_root: PathName = "data",
        download: bool = True,
        *,
        outliers: Any = None,
        outlier_batch_size: int | None = None,
        transform: Any = None,
        batch_size: int = 128,
        augment: Augment = "crop_flip",
        flip: bool = True,
        seed: int | None = None,
    ) -> None:
        if name not in ("cifar10", "cifar100"):
            raise InputError(f"CIFAR is 'cifar10' or 'cifar100', not {name!r}.")
        super().__init__(
            name,
            name,
            outliers=outliers,
            outlier_batch_size=outlier_batch_size,
            transform=transform,
            batch_size=batch_size,
            augment=augment,
            flip=flip,
            seed=seed,
            data_root=data_root,
            download=download,
        )
