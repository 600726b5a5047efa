"""The DataModule for comparing detectors."""

from collections.abc import Collection
from functools import cached_property
from typing import Any

from torch import Tensor

from datamodules.base import BaseDataModule
from protomask.data.batching import Batch, Prefetcher
from protomask.data.catalogue import benchmarks
from protomask.data.image_set import ImageSet
from protomask.data.sets import Selection, Sets
from protomask.data.sources import Sources
from protomask.errors import InputError
from protomask.files import PathName


class OODDataModule(BaseDataModule):
    """A DataModule with the datasets for fitting and testing OOD detectors.

    It has a training set, an in-distribution test set, and OOD test sets. The test loaders are a
    dict, with `id` first and then the other datasets by name. The arguments match those of
    `protomask.evaluate`.

    Choose a published benchmark, give your own datasets, or combine the two. For example,
    `OODDataModule("cifar10", ood=["my_photos"])` keeps CIFAR-10's training and test sets, and
    replaces all of the benchmark's OOD sets with `my_photos`.

    Args:
        benchmark: A published benchmark that supplies the datasets: `cifar10`, `cifar100`,
            `imagenet`, or one of OpenOOD's. The default is `cifar10`, unless you give `train` or
            `id`.
        train: The labelled training images, on which the detectors are fitted.
        id: In-distribution test images, which were not used for training.
        ood: The out-of-distribution datasets, as a list or a dict by name.
        near_ood: Near-OOD datasets, whose metrics are averaged separately from those of `ood`.
        shifted: In-distribution datasets under covariate shift, such as blurred images, as a list
            or a dict by name. A good detector accepts these images.
        skip: The names of the benchmark's OOD datasets to leave out.
        limit: Use only a random sample of this many images from each dataset except `train`.
        train_limit: Use only a random sample of this many images from `train`.
        seed: The random seed for the samples of `limit` and `train_limit`.
        transform: The preprocessing, as a `protomask.Transform` or a torchvision `Compose` without
            random steps. The default is the model's own. For a model without one, it is CIFAR's for
            images of up to 64 pixels, and ImageNet's for larger ones.
        batch_size: The number of images per batch, on each device.
        workers: The number of threads that decode image files. Each prefetches one batch.
        data_root: The folder in which built-in datasets are stored.
        download: Whether to download a built-in dataset that is missing.
        jpeg_decoder: `pillow` or `libjpeg9`. Use `libjpeg9` to reproduce published CIFAR results.

    Examples:
        >>> data = OODDataModule(train="pets/train", id="pets/test", ood=["other"])
        >>> list(data.test_dataloader())
        ['id', 'other']
    """

    def __init__(
        self,
        benchmark: str | Sets | None = None,
        *,
        train: Any = None,
        id: Any = None,
        ood: Any = None,
        near_ood: Any = None,
        shifted: Any = None,
        skip: Collection[str] = (),
        limit: int | None = None,
        train_limit: int | None = None,
        seed: int = 0,
        transform: Any = None,
        batch_size: int = 256,
        workers: int | None = None,
        data_root: PathName = "data",
        download: bool = True,
        jpeg_decoder: str = "pillow",
    ) -> None:
        super().__init__(transform, batch_size, workers)
        if isinstance(benchmark, Sets):
            self.sets = benchmark
            return
        published = benchmarks.benchmark(benchmark, "cifar10" if train is id is None else None)
        sources = Sources(data_root, download, jpeg_decoder)
        self._selection = Selection(sources, published, None, train, limit, train_limit, seed)
        self._id, self._groups = id, self._selection.groups(ood, near_ood, skip, shifted)
        self._has_train = bool(published) or train is not None

    @cached_property
    def sets(self) -> Sets:
        """The training, in-distribution and OOD datasets, opened or downloaded on first use."""
        return self._selection.open_all(self._id, self._groups, self._has_train)

    @property
    def train_set(self) -> ImageSet | None:
        return self.sets.train

    def train_dataloader(self) -> Prefetcher:
        if self.train_set is None:
            raise InputError("This DataModule has no training set. Give it train=.")
        return self._loader("train", self.train_set)

    def test_dataloader(self) -> dict[str, Prefetcher]:
        loader_of = self._of_module("loader_of") or self._loader
        return {name: loader_of(name, images) for name, images in self.sets.tests.items()}

    val_dataloader = predict_dataloader = test_dataloader

    def _loader(self, name: str, images: ImageSet) -> Prefetcher:
        transform = self.transform_for(self.sets.tests["id"])

        def pair(batch: Batch) -> tuple[Tensor, Tensor]:
            return transform.normalize(batch.images().contiguous()), batch.all_labels()

        return Prefetcher(pair, images.batches(transform, self.batch_size), self.workers or 0)
