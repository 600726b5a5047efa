"""Reading images lazily from files, folders and archives, in batches with their names."""

import os
from collections.abc import Callable, Iterator, Sequence
from itertools import chain, islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from protomask import limits
from protomask.data.image_set import ImageSet
from protomask.data.preprocessing.decoding import ImageSource, is_image_name, load_batch
from protomask.data.preprocessing.transform import Transform
from protomask.data.readers.folders import walk
from protomask.data.readers.image_lists import LISTED
from protomask.data.sources import Sources
from protomask.data.streams import as_set
from protomask.errors import InputError, some

#: Counting the images in advance stops at this number.
_COUNTED = 10_000


class Decoded(NamedTuple):
    """The result of decoding a list of images: a batch of the readable ones, and any errors."""

    #: The readable images, resized for the model.
    batch: Tensor
    #: The error for each unreadable image, keyed by its index in the original list.
    errors: dict[int, InputError]
    #: The width and height of each image in the batch, after EXIF rotation and before resizing.
    sizes: list[tuple[int, int]]

    def readable(self, items: Sequence[Any]) -> list[Any]:
        """Remove the entries of unreadable images from `items`, which has one entry per image.

        For example, if the second of three images could not be decoded, the names
        `["a.jpg", "b.jpg", "c.jpg"]` become `["a.jpg", "c.jpg"]`.
        """
        return [item for at, item in enumerate(items) if at not in self.errors]


def paths_in(images: Any) -> list[Any]:
    """Convert one path, or a list or tuple of paths, to a list. Any other input gives `[]`."""
    items = list(images) if isinstance(images, list | tuple) else [images]
    return items if all(isinstance(item, str | os.PathLike) for item in items) else []


def check_exist(paths: list[Any], sources: Sources) -> None:
    for path in paths:
        if not (sources.exists(path) or os.path.islink(path)):
            raise InputError(f"{path} does not exist.")


def scan_paths(
    paths: list[Any],
    sources: Sources,
    transform: Transform,
    batch_size: int,
    on_unreadable: Callable[[InputError], None],
    on_counted: Callable[[int], None],
) -> Iterator[tuple[list[str], Decoded, list[ImageSource]]]:
    """Decode the images at `paths` lazily, and yield the readable ones in batches.

    A path may be an image file, a folder, or a dataset file such as an archive. Each batch is a
    tuple of:

    - The images' names.
    - A `Decoded` object that holds the resized images.
    - The images as they were before decoding and resizing, such as their file paths.

    `on_unreadable(error)` is called for each unreadable image. `on_counted(total)` is called once,
    before the first batch, with the number of images found. `total` is capped at 10,000, but all
    images are still read.
    """
    listed = (pair for path in paths for pair in named_images(path, sources))
    first = list(islice(listed, _COUNTED))
    on_counted(len(first))
    named = chain(first, listed)
    while part := list(islice(named, batch_size)):
        names, images = zip(*part, strict=True)
        decoded = decode(images, transform, sources.jpeg_decoder)
        for row in sorted(decoded.errors):
            on_unreadable(decoded.errors[row])
        if len(decoded.batch):
            yield decoded.readable(names), decoded, decoded.readable(images)


def decode(
    images: Sequence[ImageSource],
    transform: Transform,
    jpeg_decoder: str = "pillow",
    max_pixels: int = limits.IMAGE_PIXELS,
) -> Decoded:
    """Decode and resize images into a batch, and collect the errors of any unreadable ones."""
    errors: dict[int, InputError] = {}
    sizes: dict[int, tuple[int, int]] = {}
    batch = load_batch(
        images, transform, jpeg_decoder, errors.__setitem__, sizes.__setitem__, max_pixels
    )
    readable = sorted(sizes)
    return Decoded(batch[readable], errors, [sizes[row] for row in readable])


def joined(singles: Sequence[Decoded]) -> Decoded:
    """Merge several `Decoded` results, each for one image, into a single `Decoded` batch."""
    batch = torch.cat([single.batch for single in singles])
    errors = {row: single.errors[0] for row, single in enumerate(singles) if single.errors}
    return Decoded(batch, errors, [size for single in singles for size in single.sizes])


def named_images(
    given: str | os.PathLike[str], sources: Sources
) -> Iterator[tuple[str, ImageSource]]:
    path = Path(given).expanduser()
    if sources.needs_a_reader(given):
        images = sources.listed(given)
        for index, name in enumerate(images.names):
            listed = images.columns.get(LISTED)
            yield f"{given}:{name}" if listed is None else listed[index], images.source(index)
    elif path.is_dir():
        for name in walk(path):
            yield str(path / name), path / name
    else:
        yield str(path), path


def open_images(source: Any, sources: Sources, role: str | None = None) -> ImageSet:
    """Open an image, a list of images and folders, or any other data source as an `ImageSet`.

    A single image or a list gives a dataset without labels. `role` says which split to open, such
    as "test", if the source has several.
    """
    paths = paths_in(source)
    if not paths:
        return as_set(source)
    first = Path(paths[0]).expanduser()
    if len(paths) == 1 and not (is_image_name(first) and first.is_file()):
        return sources.open(paths[0], role=role)
    check_exist(paths, sources)
    files = []
    for path in paths:
        for name, image in named_images(path, sources):
            if not isinstance(image, Path):
                raise InputError(f"{name} is not a file. Give {path} alone, not in a list.")
            files.append(str(image))
    images = ImageSet(some(paths, 2), np.array(files, dtype=object), folder=Path())
    return images.without_unreadable() if sources.skip_unreadable else images
