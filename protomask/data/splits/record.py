"""Record a training run's data split in its checkpoint, and find the same images again later.

The record holds hashes, but no file names or paths. The datasets' locations are stored in a
separate file next to the checkpoint.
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
    """A record of the images in one split of a training run, such as the held-out split.

    The images are identified by their hashes.
    """

    #: The argument that supplied the dataset: `train` or `val`.
    source: str
    #: The split of that dataset that holds the images, if it has splits.
    role: str
    #: A hash of each image.
    checksums: list[str]
    #: The names of all the dataset's classes at training time, including the excluded ones.
    classes: tuple[str, ...] | None = None
    sampled: bool = False
    #: Maps each image's hash to the hash of the first image of the same object.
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
        # Up to format version 3, images were recorded by file name.
        objects = {
            checksum: str(part.objects.get(name, name)) for name, checksum in by_name.items()
        }
        return replace(
            part, checksums=list(by_name.values()), objects=objects if part.objects else {}
        )


@dataclass(frozen=True)
class DataSplit:
    """A checkpoint's record of which images were used for training and which were held out."""

    #: The subsets by name. `train` is always present. `held_out`, `test` and `unknown` are
    #: optional, and were used for neither training nor tuning.
    parts: dict[str, Part]
    #: Maps each `Part.source` to the dataset's path, or to its name in the catalogue.
    places: dict[str, str]

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any], places: dict[str, str]) -> "DataSplit":
        parts = {name: Part.from_dict(part) for name, part in stored.items() if part}
        paths = {
            p.source: p.source for n, p in parts.items() if type(stored[n]["checksums"]) is dict
        }
        return cls(parts, places | paths)

    def given(self, train: Any, sources: Sources) -> "DataSplit":
        """Adapt a checkpoint's record of its data split to a training set that the user specified.

        Return an updated copy of the record:

        - If `train` is a path to a dataset with images that the model was trained on, assume that
          the original dataset has moved there. Update the recorded path, and keep the split.
        - For any other `train`, forget the recorded split, except for its held-out images.
        """
        trained = self.parts["train"]
        if isinstance(train, str | os.PathLike) and not set(trained.checksums).isdisjoint(
            sources.open(train, role="train").checksums()
        ):
            # The record still says which images were held out, so that detectors are not fitted to
            # those.
            return replace(self, places=self.places | {trained.source: os.fspath(train)})
        return replace(self, parts={n: part for n, part in self.parts.items() if n == "held_out"})

    def reopen(self, name: str, sources: Sources) -> ImageSet | None:
        """Open the recorded subset `name`, such as "held_out", or return None if there is none.

        Images that have changed or disappeared since training are left out, with a warning.
        """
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
    """Return the indices of the hashes in `present` that also occur in `recorded`.

    A hash that occurs once in `recorded` is matched only once. This keeps an image that was
    duplicated after training from being counted twice.
    """
    remaining = Counter(recorded)
    positions = []
    for position, checksum in enumerate(present):
        if remaining[checksum] > 0:
            remaining[checksum] -= 1
            positions.append(position)
    return positions
