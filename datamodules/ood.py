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
    """A training set to fit detectors on, and an ID set and OOD sets to test them on.

    Its test loaders are a dict: `id`, and then the other sets by name. The arguments are those of
    `protomask.evaluate`, and any set of yours takes the place of the benchmark's.

    Args:
        benchmark: `cifar10`, `cifar100`, `imagenet` or one of OpenOOD's. By default `cifar10`,
            unless `train` or `id` is given.
        train: The labelled training set.
        id: In-distribution images that training never saw.
        ood: Out-of-distribution sets, by name.
        near_ood: More of them, which are averaged apart.
        shifted: In-distribution sets under covariate shift, by name. They should be accepted.
        skip: OOD sets of the benchmark to leave out.
        limit: Use a seeded sample of that size of each set but `train`.
        train_limit: The same for `train`.
        seed: Of those samples.
        transform: A `protomask.Transform`, or a torchvision `Compose` without random steps. The
            default is the model's own. For a model without one, it is CIFAR's for images of up to
            64 pixels, and ImageNet's for larger ones.
        batch_size: Images at a time, on each device.
        workers: Threads that decode files, each a batch ahead.
        data_root: Where catalogue sets lie or are downloaded to.
        download: Whether to fetch a missing catalogue set.
        jpeg_decoder: `libjpeg9` gives the pixels behind the published CIFAR figures.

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
        """They are opened, and downloaded, when they are first needed."""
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
