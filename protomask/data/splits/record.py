"""A checkpoint's record of how its images were divided, and finding the same ones again.

The record holds hashes, and no name or path. Where the images lie is in a file beside it.
"""

import os
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from protomask.data.image_set import ImageSet
from protomask.data.labels import align, without_empty_classes
from protomask.data.sources import Sources
from protomask.data.splits.likeness import first_equal
from protomask.errors import InputError, option, warn


@dataclass(frozen=True)
class Part:
    """Some images of a source."""

    #: The flag that gave the source, `train` or `val`.
    source: str
    #: Which split of the source they are in, if it has splits.
    role: str
    #: A hash of each image.
    checksums: list[str]
    #: What training called all of the source's classes, the unknown ones too.
    classes: tuple[str, ...] | None = None
    sampled: bool = False
    #: By hash, that of the first image of the same object.
    objects: dict[str, str] = field(default_factory=dict)
    groups_are_given: bool = False

    @classmethod
    def of(cls, images: ImageSet, source: str, role: str, classes: tuple[str, ...]) -> "Part":
        checksums, objects = images.checksums(), {}
        if images.groups is not None:
            firsts = first_equal(images.groups)
            objects = {
                each: checksums[first] for each, first in zip(checksums, firsts, strict=True)
            }
        return cls(
            source, role, checksums, classes, images.sampled, objects, images.groups_are_given
        )

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> "Part":
        part = cls(**stored)
        if not isinstance(by_name := stored["checksums"], dict):
            return part
        # Up to version 3, images went by their names.
        objects = {
            checksum: str(part.objects.get(name, name)) for name, checksum in by_name.items()
        }
        return replace(
            part, checksums=list(by_name.values()), objects=objects if part.objects else {}
        )


@dataclass(frozen=True)
class DataSplit:
    #: `train`; and any of `held_out`, `test` and `unknown`, which trained and chose nothing.
    parts: dict[str, Part]
    #: By a part's source, its path or its name in the catalogue.
    places: dict[str, str]

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any], places: dict[str, str]) -> "DataSplit":
        parts = {name: Part.from_dict(part) for name, part in stored.items() if part}
        paths = {
            p.source: p.source for n, p in parts.items() if type(stored[n]["checksums"]) is dict
        }
        return cls(parts, places | paths)

    def given(self, train: Any, sources: Sources) -> "DataSplit":
        """The parts that still apply when the user names a training set.

        If that holds the recorded images, it is their new place, so that the held-out ones among
        them are still not fitted on.
        """
        trained = self.parts["train"]
        if isinstance(train, str | os.PathLike) and not set(trained.checksums).isdisjoint(
            sources.open(train, role="train").checksums()
        ):
            return replace(self, places=self.places | {trained.source: os.fspath(train)})
        return replace(self, parts={n: part for n, part in self.parts.items() if n == "held_out"})

    def reopen(self, name: str, sources: Sources) -> ImageSet | None:
        """Return that part's images that are still as they were, or None without such a part."""
        if name not in self.parts:
            return None
        part, title = self.parts[name], {"train": "training"}.get(name, name.replace("_", "-"))
        place = self.places.get(part.source)
        if place is None or not sources.exists(place):
            flag = option("id" if part.source == "val" else "train")
            where = f"no longer in {place}" if place else "not named in the checkpoint"
            raise InputError(f"The {title} images are {where}. Give their place with {flag}.")
        whole = sources.open(place, role=part.role)
        checksums, recorded = whole.checksums(), set(part.checksums)
        kept = _positions_of(part.checksums, checksums)
        if not kept:
            raise InputError(
                f"All {title} images in {whole.origin} have changed or gone. Train again."
            )
        if lost := recorded.difference(checksums):
            warn(
                f"{len(lost):,} of the {title} images have changed or gone since training, and are "
                "left out."
            )
        new = set(checksums).difference(*(each.checksums for each in self.parts.values()))
        if new and name == "train" and not part.sampled:
            warn(f"{len(new):,} images in {whole.origin} are new since training, and are not used.")

        images = without_empty_classes(whole.subset(kept))
        if part.classes:
            images = without_empty_classes(align(images, part.classes))
        if part.objects:
            objects = np.array([part.objects[checksums[at]] for at in kept], dtype=object)
            images = replace(images, groups=objects, groups_are_given=part.groups_are_given)
        return replace(images, origin=f"{whole.origin}, {title} part")


def _positions_of(recorded: list[str], present: list[str]) -> list[int]:
    """Return where the `recorded` hashes are among the `present` ones.

    A copy that was made after training is left out, since it would count its image twice.
    """
    remaining = Counter(recorded)
    positions = []
    for position, checksum in enumerate(present):
        if remaining[checksum] > 0:
            remaining[checksum] -= 1
            positions.append(position)
    return positions
