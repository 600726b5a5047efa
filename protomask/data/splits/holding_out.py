"""Setting images aside from training: whole classes, or a share of each."""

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

#: 2^64 over the golden ratio. Its multiples spread over a circle as evenly as any can.
_GOLDEN = 0x9E3779B97F4A7C15


def without_classes(images: ImageSet, names: Sequence[str]) -> tuple[ImageSet, ImageSet | None]:
    """The images of the other classes, and those of these."""
    if not names:
        return images, None
    apart = rows_of_classes(images, names)
    assert images.labels is not None
    if len(np.unique(images.labels[~apart])) < 2:
        raise InputError(f"{option('unknown')} must leave at least two classes to train on.")
    others = images.subset(np.flatnonzero(apart)) if apart.any() else None
    return without_empty_classes(images.subset(np.flatnonzero(~apart))), others


def rows_of_classes(images: ImageSet, names: Sequence[str]) -> np.ndarray:
    """As a mask."""
    assert images.labels is not None and images.classes is not None
    by_name = {fold(name): label for label, name in enumerate(images.classes)}
    for name in names:
        if fold(name) not in by_name:
            raise unknown(f"class in {option('unknown')}", name, images.classes)
    exact = {name: label for label, name in enumerate(images.classes)}  # `A` may stand beside `a`
    return np.isin(images.labels, [exact.get(name, by_name[fold(name)]) for name in names])


def hold_out(
    images: ImageSet, share: float, seed: int, from_top: bool = False
) -> tuple[ImageSet, ImageSet]:
    """About that share of the groups. A second split of the rest takes them `from_top`."""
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
    """A number in [0, 1) that follows from the name alone, so no other image moves it.

    Names that differ only in their last number get evenly spread keys, so that a share of
    numbered files comes out nearly exact.
    """
    keys = []
    for name in groups:
        stem = PurePosixPath(name).stem if is_image_name(name) else name
        numbered = re.fullmatch(r"(.*?)([0-9]{1,30})([^0-9]*)", stem, re.DOTALL)
        before, number, after = numbered.groups() if numbered else (stem, "0", "")
        start = int.from_bytes(hashlib.sha256(ascii((seed, before, after)).encode()).digest()[:8])
        keys.append((start + int(number) * _GOLDEN) % 2**64 / 2**64)
    return np.array(keys)


def random_split(keys: np.ndarray, labels: np.ndarray, share: float) -> np.ndarray:
    """Those with a key under `share`. A class of several groups has one on each side."""
    aside = keys < share
    by_class = [keys[labels == label] for label in np.unique(labels)]
    aside |= np.isin(keys, [own.min() for own in by_class])
    return aside & ~np.isin(
        keys, [own.max() for own in by_class if aside[np.isin(keys, own)].all()]
    )
