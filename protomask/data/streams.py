"""Wrap data loaders, PyTorch Datasets and tensors as an `ImageSet`."""

import io
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence, Sized
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor
from torch.utils.data import (
    ConcatDataset,
    DataLoader,
    Dataset,
    DistributedSampler,
    IterableDataset,
    RandomSampler,
    SequentialSampler,
    Subset,
    TensorDataset,
)

from protomask.data.batching import Batch
from protomask.data.fingerprints import content_keys
from protomask.data.image_set import PROBE_IMAGES, ImageSet, NoNamesError, in_turns
from protomask.data.labels import class_list
from protomask.data.preprocessing.batches import (
    are_single_images,
    as_batch,
    as_pixels,
    channels_first,
    preview,
    refuse_raw,
    with_plain_items,
)
from protomask.data.preprocessing.decoding import ImageSource, decoded
from protomask.data.preprocessing.transform import Transform
from protomask.errors import InputError, some

_IMAGE_KEYS = ("images", "image", "img", "pixel_values", "data", "x")
_LABEL_KEYS = ("labels", "label", "target", "y")


def as_set(source: Any) -> ImageSet:
    """Wrap a data loader, a Dataset, a tensor, an array or a list of images as an `ImageSet`."""
    if isinstance(source, ImageSet):
        return source
    origin = f"a {type(source).__name__}"
    source = with_plain_items(source)
    if are_single_images([source]):
        source = [source]
    # Such a sampler would yield only one process's padded portion of the dataset.
    if distributed_sampler(source):
        source = DataLoader(source.dataset, source.batch_size or 1, collate_fn=source.collate_fn)
    if isinstance(source, np.ndarray) and source.dtype.kind in "uf":
        source = torch.tensor(source.copy())
    if isinstance(source, Tensor):
        source = TensorDataset(source)
    if isinstance(source, Mapping) or not isinstance(source, Iterable | Dataset | Sized):
        raise InputError(
            f"Give the images as a path, a Dataset, a loader or a tensor, not {origin}."
        )
    return _Stream(origin, np.empty(0), stream=source)


def unresized_images(images: ImageSet) -> Iterator[Any]:
    """Yield a dataset's images one by one, without decoding or resizing them.

    Each is in its stored form, such as a file path, an array or a tensor.
    """
    if not isinstance(images, _Stream):
        yield from map(images.source, range(len(images)))
        return
    items = images.stream
    is_indexed = isinstance(items, Dataset) and not isinstance(items, IterableDataset)
    if is_indexed and isinstance(items, Sized):
        items = map(images.stream.__getitem__, range(len(items)))
    for item in items:
        found, _ = images_and_labels(item)
        if are_single_images(found) or getattr(found, "ndim", 0) == 4:
            yield from found
        else:
            yield found


def distributed_sampler(loader: Any) -> DistributedSampler[Any] | None:
    sampler = getattr(getattr(loader, "batch_sampler", None) or loader, "sampler", None)
    return sampler if isinstance(sampler, DistributedSampler) else None


@dataclass(eq=False)
class _Stream(ImageSet):
    """An `ImageSet` that wraps a data loader, a Dataset or another iterable of images.

    It is read sequentially, and its labels are known only after reading. The batches of a data
    loader are passed on as they are, without rebatching.
    """

    stream: Any = None
    _begun: Iterator[tuple[Tensor, Any]] | None = None
    needs_transform = False
    #: The functions that `once_listed` has deferred. They are applied in `with_thumbnails`.
    _steps: tuple[Callable[[ImageSet], ImageSet], ...] = ()
    #: A small JPEG of each image, if `keep_previews` was called.
    _previews: list[bytes] | None = None
    #: A few evenly spaced images, unchanged, for `probe_batch`.
    _probes: Sequence[Tensor] = ()

    def __post_init__(self) -> None:
        """Skip the base class's check that the dataset is not empty.

        A data loader may have no length, so it is found to be empty only when it is read.
        """

    def __len__(self) -> int:
        """Return the number of images, or 0 if it is unknown."""
        items = self.stream.dataset if isinstance(self.stream, DataLoader) else self.stream
        # This is a list of batches.
        if isinstance(items, list | tuple) and not are_single_images(items):
            return 0
        return len(items) if isinstance(items, Sized) else 0

    @property
    def names(self) -> list[str]:
        raise NoNamesError(
            f"{self.origin} has no names or columns. "
            "Pass groups= as a list with one group name per image."
        )

    def sample(self, count: int | None, seed: int, by_class: bool = False) -> ImageSet:
        if count is None:
            return self
        if not isinstance(self.stream, Dataset) or isinstance(self.stream, IterableDataset):
            raise InputError(
                f"A limit needs a random sample, which cannot be drawn from {self.origin}. "
                "Give its Dataset."
            )
        order = np.random.default_rng(seed).permutation(len(self)).tolist()
        if by_class and hasattr(self.stream, "targets"):  # torchvision's datasets have `targets`.
            order = in_turns(order, np.asarray(self.stream.targets))
        chosen = sorted(order[:count])
        return replace(self, stream=Subset(self.stream, chosen), sampled=count < len(self))

    @property
    def has_subsets(self) -> bool:
        dataset = self._whole_dataset()
        if isinstance(dataset, list | tuple):
            return bool(dataset)
        is_indexed = isinstance(dataset, Dataset) or hasattr(dataset, "column_names")
        return (
            is_indexed and isinstance(dataset, Sized) and not isinstance(dataset, IterableDataset)
        )

    @property
    def labels_before_reading(self) -> np.ndarray | None:
        dataset = self._whole_dataset()
        if isinstance(dataset, TensorDataset) and len(dataset.tensors) > 1:
            return dataset.tensors[1].cpu().numpy()
        return np.asarray(dataset.targets) if hasattr(dataset, "targets") else None

    @property
    def classes_before_reading(self) -> tuple[str, ...] | None:
        """The class names of a torchvision dataset, such as an `ImageFolder`, or else None.

        Names that are numbers are ignored, because they need not say which output is meant.
        """
        return _class_names_of(self.stream)

    def subset(self, indices: Any) -> ImageSet:
        chosen: Any = Subset(self._whole_dataset(), np.asarray(indices).tolist())
        if isinstance(self.stream, DataLoader):
            loader = self.stream
            chosen = DataLoader(
                chosen,
                loader.batch_size,
                num_workers=loader.num_workers,
                collate_fn=loader.collate_fn,
            )
        return replace(self, stream=chosen, _begun=None, _previews=None, _probes=())

    def _whole_dataset(self) -> Any:
        """Return the dataset that this object wraps. For a data loader, that is `loader.dataset`.

        Return None if the dataset's length is unknown, or if the loader's sampler may skip or
        repeat images.
        """
        if isinstance(self.stream, DataLoader):
            loader = self.stream
            is_in_order = isinstance(loader.sampler, SequentialSampler)
            is_shuffled = (
                isinstance(loader.sampler, RandomSampler) and not loader.sampler.replacement
            )
            # Any other sampler may leave images out, or repeat them.
            is_whole = (is_in_order or is_shuffled) and len(loader.sampler) == len(self)  # type: ignore[arg-type]
            return loader.dataset if is_whole and loader.batch_size else None
        return self.stream if len(self) else None

    def native_size(self) -> tuple[int, int]:
        item = self._first(iter(self.stream))
        if isinstance(self.stream, Iterator):
            self.stream = chain([item], self.stream)
        images = images_and_labels(item)[0]
        image = images[0] if isinstance(images, list | tuple) else images
        if isinstance(image, Tensor | np.ndarray):
            height, width = channels_first(image).shape[-2:]
            return height, width
        return decoded(image).size[::-1]

    def typical_size(self) -> tuple[float, float]:
        return self.native_size()

    def originals(self) -> None:
        return None

    def require_random_access(self, message: str) -> None:
        raise InputError(message)

    def once_listed(self, step: Callable[[ImageSet], ImageSet]) -> ImageSet:
        return replace(self, _steps=(*self._steps, step))

    def example(self, transform: Transform | None, size: int) -> Tensor | None:
        """Return up to four images from the start of the dataset, as an example input for a model.

        The images are normalised with `transform`, and `size` is the batch size for reading. No
        images are lost, even if the dataset is a one-shot iterator: `batches()` still yields them.
        """
        batches = self._begun or self._read(transform, size)
        batch = self._first(batches)
        self._begun = chain([batch], batches)
        return transform.normalize(batch[0][:4]) if transform else batch[0][:4]

    def batches(
        self, transform: Transform | None, size: int, rank: int = 0, processes: int = 1
    ) -> Iterator[Batch]:
        """Yield the images of the wrapped data loader or iterable in batches.

        In a multi-process run, the process with `rank` 0 gets every batch. The other processes get
        no batches.
        """
        batches = self._begun or self._read(transform, size)
        self._begun, start, step, probes = None, 0, 1, list[Tensor]()
        # The batches cannot be divided among the processes. Each process might shuffle the data
        # differently, so some images would be read twice and others missed.
        if rank > 0:
            return
        for images, labels in batches:
            if self._previews is not None:
                self._previews += map(preview, as_pixels(images, transform))
            probes += images[-start % step :: step].clone()
            while len(probes) >= 2 * PROBE_IMAGES:
                probes, step = [image.clone() for image in probes[::2]], 2 * step
            self._probes = probes
            numbers, load = _numbers(labels, len(images)), partial(_rows_of, images)
            yield Batch(start, len(images), numbers, load, shape=tuple(images.shape[1:]))
            start += len(images)

    def probe_batch(self, transform: Transform | None) -> Tensor:
        first = self._probes[0]
        like_it = [x for x in self._probes if (x.shape, x.dtype) == (first.shape, first.dtype)]
        return torch.stack(like_it)

    def keep_previews(self) -> None:
        self._previews = []

    def source(self, index: int) -> ImageSource:
        assert self._previews
        return Image.open(io.BytesIO(self._previews[index]))

    def keys(self, batch: Batch, rows: Sequence[int] = ()) -> Tensor | None:
        """Return a content hash for each image of the batch, for use as keys of the feature cache.

        Return None for a data loader or an iterator, which turns caching off. Such a source may
        augment its images at random, so cached features might never be used again.
        """
        if isinstance(self.stream, DataLoader | Iterator):
            return None
        images = batch.images().detach().cpu().contiguous()
        contents = images.flatten(1).view(torch.uint8).numpy()
        return content_keys(contents, (images.dtype, images.shape[1:]))

    def with_thumbnails(self, thumbnails: Tensor, labels: np.ndarray) -> ImageSet:
        dataset = getattr(self.stream, "dataset", self.stream)
        classes = class_list(getattr(dataset, "classes", None))
        pixels = thumbnails.permute(0, 2, 3, 1).numpy()
        images = ImageSet(self.origin, pixels, labels if labels.max() >= 0 else None, classes)
        for step in self._steps:
            images = step(images)
        return images

    def _first(self, items: Iterator[Any]) -> Any:
        for item in items:
            return item
        raise InputError(f"The set of images, {self.origin}, is empty.")

    def _read(self, transform: Transform | None, size: int) -> Iterator[tuple[Tensor, Any]]:
        for images, labels in _batches_of(self.stream, transform, size):
            if images.is_cpu:
                refuse_raw(images, transform)
            if len(images):
                yield images, labels


def _rows_of(images: Tensor, rows: tuple[int, ...]) -> Tensor:
    return images if len(rows) == len(images) else images[list(rows)]


def _numbers(labels: Any, size: int) -> Tensor | None:
    """Convert a batch's labels to an integer tensor. A label that is not an integer becomes -1."""
    if labels is None:
        return None
    try:
        numbers = torch.as_tensor(labels).reshape(size)
    except (RuntimeError, TypeError, ValueError):
        return torch.full((size,), -1)
    return torch.where(numbers == numbers.long(), numbers.long(), -1)


def images_and_labels(batch: Any) -> tuple[Any, Any]:
    """Split a batch (a tuple, a dict or bare images) into `(images, labels or None)`."""
    if isinstance(batch, Mapping):
        images = [batch[key] for key in _IMAGE_KEYS if key in batch]
        if not images:
            raise InputError(f"A batch has no entry 'images' or the like, only: {some(batch)}.")
        return images[0], next((batch[key] for key in _LABEL_KEYS if key in batch), None)
    if isinstance(batch, tuple | list) and not are_single_images(batch):
        return batch[0], batch[1] if len(batch) > 1 else None
    return batch, None


def _batches_of(
    source: Any, transform: Transform | None, size: int
) -> Iterator[tuple[Tensor, Any]]:
    is_hugging_face = hasattr(source, "column_names")
    if type(source) is TensorDataset:
        source = zip(*(tensor.split(size) for tensor in source.tensors), strict=True)
    elif isinstance(source, Dataset) or is_hugging_face or are_single_images(source):
        return _gathered(source, transform, size)
    return (
        (as_batch(images, transform), labels) for images, labels in map(images_and_labels, source)
    )


def _gathered(dataset: Any, transform: Transform | None, size: int) -> Iterator[tuple[Tensor, Any]]:
    """Iterate over a dataset, and collect its items into `(images, labels)` batches.

    A batch normally has about `size` images. A new batch is started early whenever the image shape
    changes.
    """
    counted = isinstance(dataset, Sized) and not isinstance(dataset, IterableDataset)
    images: list[Tensor] = []
    labels: list[Any] = []
    items = map(dataset.__getitem__, range(len(dataset))) if counted else dataset
    for item in items:
        image, label = images_and_labels(item)
        image = as_batch(image, transform)
        if image.ndim < 3 and np.ndim(label) == 0:  # The item is a vector or an H x W image.
            image = image[None]
        if images and (len(labels) >= size or image.shape[1:] != images[0].shape[1:]):
            yield torch.cat(images), None if labels[0] is None else labels
            images, labels = [], []
        images.append(image)
        labels += [label] * len(image) if np.ndim(label) == 0 else list(label)
    if images:
        yield torch.cat(images), None if labels[0] is None else labels


def _class_names_of(dataset: Any) -> tuple[str, ...] | None:
    """Return the class names of a torchvision dataset, also through its loader or a wrapper."""
    if isinstance(dataset, DataLoader | Subset):
        return _class_names_of(dataset.dataset)
    if isinstance(dataset, ConcatDataset):
        distinct = set(map(_class_names_of, dataset.datasets))
        return distinct.pop() if len(distinct) == 1 else None
    names = getattr(dataset, "classes", None)
    if not isinstance(names, list | tuple) or getattr(dataset, "target_transform", None):
        return None
    are_words = all(isinstance(name, str) and not name.isdecimal() for name in names)
    return tuple(names) if are_words else None
