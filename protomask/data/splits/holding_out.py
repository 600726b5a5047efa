"""Hold images out from training: either whole classes, or a fraction of each class."""

import hashlib
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import PurePosixPath

import numpy as np

from protomask.data.image_set import ImageSet
from protomask.data.labels import without_empty_classes
from protomask.data.preprocessing.decoding import is_image_name
from protomask.data.splits.groups import counted, merged_groups
from protomask.data.splits.likeness import thumbnails
from protomask.data.text import fold
from protomask.errors import InputError, option, unknown

#: This is 2^64 divided by the golden ratio. Its multiples modulo 2^64 are very evenly spread.
_GOLDEN = 0x9E3779B97F4A7C15


def without_classes(images: ImageSet, names: Sequence[str]) -> tuple[ImageSet, ImageSet | None]:
    """Split off the classes called `names`, and return `(remaining images, removed images)`.

    The second item is None if no image was removed.
    """
    if not names:
        return images, None
    apart = rows_of_classes(images, names)
    assert images.labels is not None
    if len(np.unique(images.labels[~apart])) < 2:
        raise InputError(f"{option('unknown')} must leave at least two classes to train on.")
    others = images.subset(np.flatnonzero(apart)) if apart.any() else None
    return without_empty_classes(images.subset(np.flatnonzero(~apart))), others


def rows_of_classes(images: ImageSet, names: Sequence[str]) -> np.ndarray:
    """Return a boolean mask of the images that belong to one of the classes called `names`."""
    assert images.labels is not None and images.classes is not None
    by_name = {fold(name): label for label, name in enumerate(images.classes)}
    for name in names:
        if fold(name) not in by_name:
            raise unknown(f"class in {option('unknown')}", name, images.classes)
    # `A` and `a` may both be classes, so an exact match has priority.
    exact = {name: label for label, name in enumerate(images.classes)}
    return np.isin(images.labels, [exact.get(name, by_name[fold(name)]) for name in names])


def hold_out(
    images: ImageSet, share: float, seed: int, from_top: bool = False
) -> tuple[ImageSet, ImageSet]:
    """Split a dataset into `(training images, held-out images)`.

    About the fraction `share` is held out. Duplicates and images of the same object all go to the
    same side of the split.

    Each object gets a random number in [0, 1) that depends on `seed`. With `share=0.2`, the objects
    whose number is below 0.2 are held out. With `from_top=True`, those above 0.8 are held out.

    Use `from_top=True` to split the returned training images a second time with the same seed,
    because the first split has already removed the objects with low numbers.
    """
    groups = merged_groups(images, images.checksums(), thumbnails(images))
    return split_by_group(replace(images, groups=groups), share, seed, from_top)


def split_by_group(
    images: ImageSet, share: float, seed: int, from_top: bool
) -> tuple[ImageSet, ImageSet]:
    assert images.labels is not None and images.groups is not None
    keys = split_keys(images.groups, seed)
    aside = random_split(1 - keys if from_top else keys, images.labels, share)
    if not aside.any():
        raise InputError(
            f"{images.origin} has too few images or groups to hold any out: {counted(images)}."
        )
    return images.subset(np.flatnonzero(~aside)), images.subset(np.flatnonzero(aside))


def split_keys(groups: np.ndarray, seed: int) -> np.ndarray:
    """Return a pseudo-random number in [0, 1) for each image, for splitting a dataset.

    `groups` holds each image's group name, such as a patient id. To hold out 20 % of the data, the
    caller takes the images whose number is below 0.2.

    The number depends only on the group name and the seed. Images of one group therefore stay
    together, and adding or removing other images does not change their number.
    """
    keys = []
    for name in groups:
        stem = PurePosixPath(name).stem if is_image_name(name) else name
        numbered = re.fullmatch(r"(.*?)([0-9]{1,30})([^0-9]*)", stem, re.DOTALL)
        before, number, after = numbered.groups() if numbered else (stem, "0", "")
        start = int.from_bytes(hashlib.sha256(ascii((seed, before, after)).encode()).digest()[:8])
        # Names in a series, such as `img_1`, `img_2`, ..., get evenly spread numbers. For such
        # names, the held-out fraction is almost exactly the requested one.
        keys.append((start + int(number) * _GOLDEN) % 2**64 / 2**64)
    return np.array(keys)


def random_split(keys: np.ndarray, labels: np.ndarray, share: float) -> np.ndarray:
    """Return a boolean mask of the images to hold out.

    `keys` holds a random number in [0, 1) for each image, and images of the same object share a
    number. The mask starts as `keys < share`. It is then adjusted so that every class with at least
    two objects has both training and held-out images.
    """
    aside = keys < share
    by_class = [keys[labels == label] for label in np.unique(labels)]
    aside |= np.isin(keys, [own.min() for own in by_class])
    return aside & ~np.isin(
        keys, [own.max() for own in by_class if aside[np.isin(keys, own)].all()]
    )
