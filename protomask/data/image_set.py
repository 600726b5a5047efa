"""The one kind of set: images in an array or as files, with labels where there are any."""

import hashlib
import itertools
import os
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from protomask.data.batching import Batch
from protomask.data.fingerprints import content_keys, image_fingerprints
from protomask.data.preprocessing.batches import required
from protomask.data.preprocessing.decoding import FULL_RANGE, ImageSource, decoded, load_batch
from protomask.data.preprocessing.transform import Transform
from protomask.data.stamps import stamp_of
from protomask.errors import InputError, some, warn
from protomask.files import is_scratch

PROBE_IMAGES = 16


class NoNamesError(InputError):
    """A set's images have no file names and no columns."""


@dataclass(eq=False)
class ImageSet:
    """`items` is uint8 N x H x W x 3, or N file names relative to `folder`."""

    origin: str
    items: np.ndarray
    labels: np.ndarray | None = None
    classes: tuple[str, ...] | None = None
    folder: Path | None = None
    jpeg_decoder: str = "pillow"
    #: Where each item stood in the source, once some have been left out.
    positions: np.ndarray | None = None
    #: The number of images in the published set that this one stands for.
    published_size: int | None = None
    skipped: tuple[str, ...] = ()
    sampled: bool = False
    #: The split that this is, of a source that has several.
    part: str | None = None
    #: A table's other columns, by name.
    columns: Mapping[str, np.ndarray] = field(default_factory=dict)
    #: For each image, the name of its group (the images of one object), where that is known.
    groups: np.ndarray | None = None
    #: Whether the user has named those groups, which then overrules their likeness.
    groups_are_given: bool = False
    #: Whether its labels were matched to a model's classes by their names, and not by number.
    is_matched_by_name: bool = False
    #: Whether its images need a transform. A loader may give the model's own input.
    needs_transform = True

    def __post_init__(self) -> None:
        if len(self) == 0:
            raise InputError(f"{self.origin} holds no readable images.")

    def __len__(self) -> int:
        return len(self.items)

    def __bool__(self) -> bool:
        return True

    @property
    def names(self) -> list[str]:
        return [self.name(index) for index in range(len(self))]

    def name(self, index: int) -> str:
        if self.folder is not None:
            return str(self.items[index])
        return f"#{index if self.positions is None else self.positions[index]}"

    def path(self, index: int) -> str:
        """What a user would call it: its file, or its place in an archive or an array."""
        if self.folder is None or is_scratch(self.folder):
            return f"{self.origin}:{self.name(index)}"
        return str(self.folder / self.name(index))

    def source(self, index: int) -> ImageSource:
        """That image's file, or its pixels."""
        return self.items[index] if self.folder is None else self.folder / self.items[index]

    def image(self, index: int) -> Image.Image:
        return decoded(self.source(index), self.jpeg_decoder)

    def native_size(self) -> tuple[int, int]:
        width, height = self.image(0).size
        return height, width

    def typical_size(self) -> tuple[float, float]:
        """Return the median height and width of up to 16 images from all over the set."""
        places = range(0, len(self), len(self) // 16 + 1)
        width, height = np.median([self.image(index).size for index in places], axis=0)
        return height, width

    def with_its_scale(self, transform: Transform) -> Transform:
        """Return the transform with the white level that this set shows, if it shows one.

        A dark 16-bit frame alone could be a bright one of a 10-bit sensor. A guard that was made
        from frames that use the whole range knows better.
        """
        if transform.white_level or self.folder is None:
            return transform
        places = range(0, len(self), len(self) // 16 + 1)
        if any(FULL_RANGE in self.image(index).info for index in places):
            return replace(transform, white_level=65535)
        return transform

    def originals(self) -> "ImageSet | None":
        """Return the set whose images can be read again in full. A loader has none."""
        return self

    @property
    def has_subsets(self) -> bool:
        """Whether `subset` can pick images by their places."""
        return True

    @property
    def labels_before_reading(self) -> np.ndarray | None:
        """The labels, if they are known without reading the images."""
        return self.labels

    def require_random_access(self, message: str) -> None:
        """Raise an `InputError` with this message if the set can only be read in order."""

    def once_listed(self, step: "Callable[[ImageSet], ImageSet]") -> "ImageSet":
        """Apply `step` as soon as the labels are known. A loader's are known once it is read."""
        return step(self)

    def load(
        self, transform: Transform, indices: Sequence[int] | np.ndarray | None = None
    ) -> Tensor:
        """All images, or those at `indices`, as a uint8 batch."""
        rows = np.arange(len(self)) if indices is None else np.asarray(indices, int)
        has_channels = self.items.shape[3:] == transform.shape[:1]
        if has_channels and transform.keeps(*self.items.shape[1:3]):
            return torch.from_numpy(self.items[rows]).permute(0, 3, 1, 2)
        return load_batch([self.source(row) for row in rows.tolist()], transform, self.jpeg_decoder)

    def batches(
        self, transform: Transform | None, size: int, rank: int = 0, processes: int = 1
    ) -> Iterable[Batch]:
        """The share of one process. The batches are the same for any number of processes.

        One that runs out gets an empty batch, where a DistributedSampler would repeat images.
        """

        def load(start: int, rows: tuple[int, ...]) -> Tensor:
            return self.load(required(transform), np.add(start, rows))

        batches = []
        for first in range(0, len(self), size * processes):
            part = range(len(self))[first + rank * size :][:size]
            labels = None if self.labels is None else torch.from_numpy(self.labels[part])
            batches.append(Batch(part.start, len(part), labels, partial(load, part.start)))
        return batches

    def threads(self, workers: int | None, device: torch.device) -> int:
        """How many batches are decoded at once, beside a model on that device."""
        if self.folder is None:
            return 0
        return (
            (1 if device.type == "cpu" else min(4, torch.get_num_threads()))
            if workers is None
            else workers
        )

    def example(self, transform: Transform | None, size: int) -> Tensor | None:
        """A few images as the model takes them, where the transform alone does not show that."""
        return None

    def keys(self, batch: Batch, rows: Sequence[int] = ()) -> Tensor | None:
        """A hash of the content of each image, or of those `rows`. Names and dates play no part."""
        contents = (self._content(batch.start + row) for row in rows or range(batch.size))
        return content_keys(contents, self.items.shape[1:] or self.jpeg_decoder)

    def stamp(self, batch: Batch) -> str | None:
        """Of those images' files: while it stays the same, so do their `keys`."""
        if self.folder is None:
            return None
        folder, names = os.path.abspath(self.folder), self.items[batch.start :][: batch.size]
        stamp = stamp_of([os.path.join(folder, name) for name in names])
        return stamp and f"{self.jpeg_decoder}-{stamp}"

    def probe_batch(self, transform: Transform | None) -> Tensor:
        """A few images from all over the set. A loader has them once it has been read."""
        return self.spread(PROBE_IMAGES).load(required(transform))

    def keep_previews(self) -> None:
        """See to it that `image` works once the set has been read."""

    def with_thumbnails(self, thumbnails: Tensor, labels: np.ndarray) -> "ImageSet":
        """A set that can be read again: this one, or else one of what reading it has left."""
        return self

    def fingerprints(self, transform: Transform) -> Tensor:
        """Of the resized pixels, so that the same image matches in any file format."""
        return torch.cat([image_fingerprints(b.images()) for b in self.batches(transform, 256)])

    def subset(self, indices: Iterable[int]) -> "ImageSet":
        chosen = np.fromiter(indices, dtype=np.int64)
        return replace(
            self,
            items=self.items[chosen],
            labels=None if self.labels is None else self.labels[chosen],
            columns={name: cells[chosen] for name, cells in self.columns.items()},
            groups=None if self.groups is None else self.groups[chosen],
            positions=chosen if self.positions is None else self.positions[chosen],
        )

    def checksums(self) -> list[str]:
        """A short hash of each image's file, or of its pixels."""
        return [hashlib.sha256(self._content(at)).hexdigest()[:16] for at in range(len(self))]

    def summary_hash(self) -> str:
        """Return a hash of all names and labels, and of 64 of the images. The folder may move."""
        labels = None if self.labels is None else self.labels.tolist()
        summary = [self.names, labels, self.spread(64).checksums()]
        return hashlib.sha256(ascii(summary).encode()).hexdigest()

    def _content(self, index: int) -> bytes:
        if self.folder is None:
            return self.items[index].tobytes()
        try:
            return (self.folder / self.items[index]).read_bytes()
        except FileNotFoundError as error:
            raise InputError(f"Cannot read the image {error.filename}: {error.strerror}.") from None

    def spread(self, count: int) -> "ImageSet":
        """At most `count` images, from all over the set."""
        return self.subset(np.unique(np.linspace(0, len(self) - 1, count).astype(int)))

    def sample(self, count: int | None, seed: int, by_class: bool = False) -> "ImageSet":
        """At most `count` images, in the source's order. The names and the seed choose them."""
        if count is None or count >= len(self):
            return self
        keys = [hashlib.sha256(f"{seed}/{name!a}".encode()).digest() for name in self.names]
        shuffled = sorted(range(len(self)), key=keys.__getitem__)
        if by_class and self.labels is not None:
            shuffled = in_turns(shuffled, self.labels)
        return replace(self.subset(sorted(shuffled[:count])), sampled=True)

    def without_unreadable(self) -> "ImageSet":
        if self.folder is None:
            return self
        good, bad = [], []
        for index in range(len(self)):
            try:
                self.image(index)
                good.append(index)
            except InputError:
                bad.append(self.name(index))
        if not bad:
            return self
        warn(f"Skipped {len(bad):,} unreadable images of {self.origin}: {some(bad)}.")
        return replace(self.subset(good), skipped=tuple(bad))


def in_turns(order: list[int], labels: np.ndarray) -> list[int]:
    """Each class's first image in that `order`, then each one's second, and so on."""
    turns = defaultdict[int, Iterator[int]](itertools.count)
    return sorted(order, key=lambda index: next(turns[labels[index]]))
