"""`ImageSet`, the dataset class into which every source of images is read."""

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
#: The suffixes of the image formats that can hold 16-bit grey.
_DEEP = (".png", ".tif", ".tiff", ".pgm")


class NoNamesError(InputError):
    """The error raised when file names are requested from a data loader or a tensor."""


@dataclass(eq=False)
class ImageSet:
    """A dataset of images, held in an array or as files, with optional class labels.

    If `folder` is None, `items` is a uint8 array of shape N x H x W x 3. Otherwise `items` holds N
    file names relative to `folder`. `origin` names the dataset in messages.
    """

    origin: str
    items: np.ndarray
    labels: np.ndarray | None = None
    classes: tuple[str, ...] | None = None
    folder: Path | None = None
    jpeg_decoder: str = "pillow"
    #: Each image's index in the original source. It is set once a subset has been taken.
    positions: np.ndarray | None = None
    #: The published number of images, if this is a public dataset of the catalogue.
    published_size: int | None = None
    #: The names of the files that were left out because they are unreadable.
    skipped: tuple[str, ...] = ()
    #: Whether these images are a random sample of a larger dataset.
    sampled: bool = False
    #: The split (train, val or test) that the images belong to, if their source has splits.
    part: str | None = None
    #: The other columns of the table that listed the images, by name.
    columns: Mapping[str, np.ndarray] = field(default_factory=dict)
    #: The name of each image's group, if known. A group is all the images of the same object.
    groups: np.ndarray | None = None
    #: Whether the user specified the groups. Groups are then not guessed from image similarity.
    groups_are_given: bool = False
    #: Whether the labels were matched to the model's classes by name rather than by number.
    is_matched_by_name: bool = False
    #: Whether the images need a transform. A data loader may yield tensors that are preprocessed.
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
        """Return the location of the image at `index`, as text to show to the user.

        This is normally its file path. For an image inside an archive or an array, it is the
        dataset's name and the image's name, as in `birds.zip:owl.jpg`.
        """
        if self.folder is None or is_scratch(self.folder):
            return f"{self.origin}:{self.name(index)}"
        return str(self.folder / self.name(index))

    def source(self, index: int) -> ImageSource:
        """Return the file path of the image at `index`, or its pixels if it is held in an array."""
        return self.items[index] if self.folder is None else self.folder / self.items[index]

    def image(self, index: int) -> Image.Image:
        return decoded(self.source(index), self.jpeg_decoder)

    def native_size(self) -> tuple[int, int]:
        """Return the height and width of the first image, before any resizing."""
        width, height = self.image(0).size
        return height, width

    def typical_size(self) -> tuple[float, float]:
        """Return the median height and width of up to 16 evenly spaced images."""
        places = range(0, len(self), len(self) // 16 + 1)
        width, height = np.median([self.image(index).size for index in places], axis=0)
        return height, width

    def with_its_scale(self, transform: Transform) -> Transform:
        """Return `transform`, with `white_level` set to 65535 if this dataset is clearly 16-bit.

        The white level is the pixel value that means white. The dataset counts as 16-bit if any of
        up to 16 sampled files has a pixel value too large for 14 bits. A white level that is
        already set is kept.
        """
        if transform.white_level or self.folder is None:
            return transform
        # A single file does not always reveal the white level: an image with values up to 1000
        # could be dark and 16-bit, or bright and 10-bit. One bright image settles it for all of
        # them.
        places = range(0, len(self), len(self) // 16 + 1)
        may_be_16_bit = (index for index in places if self.name(index).lower().endswith(_DEEP))
        if any(FULL_RANGE in self.image(index).info for index in may_be_16_bit):
            return replace(transform, white_level=65535)
        return transform

    def originals(self) -> "ImageSet | None":
        """Return this dataset if its images can be read again at their original size, or else None.

        A dataset of files or an array returns itself. A dataset that wraps a data loader overrides
        this method to return None.
        """
        return self

    @property
    def has_subsets(self) -> bool:
        """Whether this dataset supports the method `subset`, which selects images by index."""
        return True

    @property
    def labels_before_reading(self) -> np.ndarray | None:
        """The labels, if they are available without iterating over the images, or else None."""
        return self.labels

    @property
    def classes_before_reading(self) -> tuple[str, ...] | None:
        """The class names that the labels refer to, if they are known without reading any image."""
        return self.classes

    def require_random_access(self, message: str) -> None:
        """Raise `InputError(message)` if this dataset's images cannot be read by index.

        For a dataset of files or an array, this does nothing. A dataset that wraps a data loader
        overrides it to raise the error.
        """

    def once_listed(self, step: "Callable[[ImageSet], ImageSet]") -> "ImageSet":
        """Return `step(self)`, where `step` is a function that relabels or checks a dataset.

        A dataset that wraps a data loader does not know its labels until the loader has been read,
        so it overrides this method to postpone the call until then.
        """
        return step(self)

    def load(
        self, transform: Transform, indices: Sequence[int] | np.ndarray | None = None
    ) -> Tensor:
        """Load and resize images into a uint8 batch of N x C x H x W.

        `indices` selects the images to load. By default, all are loaded.
        """
        rows = np.arange(len(self)) if indices is None else np.asarray(indices, int)
        has_channels = self.items.shape[3:] == transform.shape[:1]
        if has_channels and transform.keeps(*self.items.shape[1:3]):
            return torch.from_numpy(self.items[rows]).permute(0, 3, 1, 2)
        return load_batch([self.source(row) for row in rows.tolist()], transform, self.jpeg_decoder)

    def batches(
        self, transform: Transform | None, size: int, rank: int = 0, processes: int = 1
    ) -> Iterable[Batch]:
        """Split the dataset into batches of `size` images, and return those for the process `rank`.

        The batches are dealt out to the processes in turn. With `processes=2`, rank 0 gets batches
        0, 2, 4 and so on, and rank 1 gets the others. The content of each batch does not depend on
        the number of processes.

        All processes get the same number of batches. Where necessary, a process's last batch is
        empty. No image is repeated as padding, as it would be with a `DistributedSampler`.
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
        """Return the number of threads that should decode images while a model runs on `device`.

        `workers` overrides the default. Images in an array need no decoding, so they get 0.
        """
        if self.folder is None:
            return 0
        return (
            (1 if device.type == "cpu" else min(4, torch.get_num_threads()))
            if workers is None
            else workers
        )

    def example(self, transform: Transform | None, size: int) -> Tensor | None:
        """Return a few images from which to learn the model's input shape, or None if not needed.

        A dataset of files or an array returns None, because its images are always resized to
        `transform.shape`. A dataset that wraps a data loader overrides this method to return its
        first images, reading them in batches of `size`.
        """
        return None

    def keys(self, batch: Batch, rows: Sequence[int] = ()) -> Tensor | None:
        """Return a content hash for each image of the batch, for use as keys of the feature cache.

        `rows` restricts the result to those indices within the batch. File names and modification
        times do not affect the hashes.
        """
        contents = (self._content(batch.start + row) for row in rows or range(batch.size))
        return content_keys(contents, self.items.shape[1:] or self.jpeg_decoder)

    def stamp(self, batch: Batch) -> str | None:
        """Return a hash of the paths, sizes and timestamps of the batch's image files.

        If the hash is the same as in an earlier run, the files are taken to be unchanged, so their
        cached features can be looked up without reading the files.

        Return None if the images are in an array, or if the timestamps cannot be relied on.
        """
        if self.folder is None:
            return None
        folder, names = os.path.abspath(self.folder), self.items[batch.start :][: batch.size]
        stamp = stamp_of([os.path.join(folder, name) for name in names])
        return stamp and f"{self.jpeg_decoder}-{stamp}"

    def probe_batch(self, transform: Transform | None) -> Tensor:
        """Return up to 16 evenly spaced images as a batch, to run checks of a model on."""
        return self.spread(PROBE_IMAGES).load(required(transform))

    def keep_previews(self) -> None:
        """Ask the dataset to keep a thumbnail of each image that it reads, for later display.

        Only a dataset that wraps a data loader needs to do so, and it overrides this method. Files
        and arrays can be read again at any time, so for them it does nothing.
        """

    def with_thumbnails(self, thumbnails: Tensor, labels: np.ndarray) -> "ImageSet":
        """Return a dataset from which these images can be read again after one pass over them.

        A dataset of files or an array returns itself and ignores the arguments. A dataset that
        wraps a data loader may be readable only once. It overrides this method to return an
        in-memory dataset of the `thumbnails` and `labels` that the caller collected during the
        pass.
        """
        return self

    def fingerprints(self, transform: Transform) -> Tensor:
        """Return a 64-bit hash of each image's resized pixels, regardless of the file format."""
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
        """Return a short hash for each image: of the file's bytes, or of the array's pixels."""
        return [hashlib.sha256(self._content(at)).hexdigest()[:16] for at in range(len(self))]

    def summary_hash(self) -> str:
        """Return a hash that identifies the dataset, even after its folder has been moved.

        It covers all file names, all labels, and the content of up to 64 images.
        """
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
        """Return a subset of at most `count` evenly spaced images."""
        return self.subset(np.unique(np.linspace(0, len(self) - 1, count).astype(int)))

    def sample(self, count: int | None, seed: int, by_class: bool = False) -> "ImageSet":
        """Return a random sample of at most `count` images, in their original order.

        The choice depends only on the seed and the images' names. With `by_class`, the sample takes
        equally many images from each class, as far as the classes' sizes allow.
        """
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
    """Reorder the indices in `order` so that the classes take turns (round robin).

    The result has the first image of every class, then the second of every class, and so on.
    """
    turns = defaultdict[int, Iterator[int]](itertools.count)
    return sorted(order, key=lambda index: next(turns[labels[index]]))
