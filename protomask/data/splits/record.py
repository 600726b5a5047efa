"""A checkpoint's record of how its images were divided, and finding the same ones again."""

import os
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from protomask.data import catalogue
from protomask.data.image_set import ImageSet
from protomask.data.labels import align, without_empty_classes
from protomask.data.sources import Sources
from protomask.errors import InputError, option, some, warn


@dataclass(frozen=True)
class Part:
    """Some images of a source."""

    source: str
    #: Which split of the source they are in, if it has splits.
    role: str
    #: By name, a hash of each.
    checksums: dict[str, str]
    #: What training called all of the source's classes, the unknown ones too.
    classes: tuple[str, ...] | None = None
    sampled: bool = False
    #: By name, the object of each picture that shares it with another.
    objects: dict[str, str] = field(default_factory=dict)

    @classmethod
    def of(
        cls, images: ImageSet, source: str, role: str, sources: Sources, classes: tuple[str, ...]
    ) -> "Part":
        checksums = {name: images.checksum(at) for at, name in enumerate(images.names)}
        path = None if catalogue.parse(source) else sources.path(source)
        place = os.path.abspath(path) if path else source
        objects = {}
        if images.objects is not None:
            sizes = Counter(images.objects)
            pairs = zip(images.names, images.objects, strict=True)
            objects = {name: of for name, of in pairs if sizes[of] > 1}
        return cls(place, role, checksums, classes, images.sampled, objects)

    def reopen(self, sources: Sources, title: str) -> ImageSet:
        """Those of its images that are still as they were."""
        if not sources.exists(self.source):
            raise InputError(
                f"The {title} images were in {self.source}. Give its new place: {option('train')}."
            )
        whole = sources.open(self.source, role=self.role)
        kept = [at for at in self._found_in(whole) if self._is_unchanged(whole, at)]
        if not kept:
            raise InputError(
                f"All {title} images in {whole.origin} have changed or gone. Train again."
            )
        images = without_empty_classes(whole.subset(kept))
        lost = sorted(self.checksums.keys() - set(images.names))
        if lost:
            warn(
                f"{len(lost):,} of the {title} images have changed or gone since training, and are "
                f"left out: {some(lost)}."
            )
        if self.classes:
            images = without_empty_classes(align(images, self.classes))
        if self.objects:
            objects = [self.objects.get(name, name) for name in images.names]
            images = replace(images, objects=np.array(objects, dtype=object))
        return replace(images, origin=f"{whole.origin}, {title} part")

    def lies_in(self, images: ImageSet) -> bool:
        return any(self._is_unchanged(images, at) for at in self._found_in(images))

    def _found_in(self, images: ImageSet) -> list[int]:
        return [at for at, name in enumerate(images.names) if name in self.checksums]

    def _is_unchanged(self, images: ImageSet, index: int) -> bool:
        return images.checksum(index) == self.checksums[images.name(index)]


@dataclass(frozen=True)
class DataSplit:
    train: Part | None
    #: Images that trained, chose and fitted nothing.
    held_out: Part | None = None
    test: Part | None = None
    unknown: Part | None = None

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> "DataSplit":
        return cls(**{name: Part(**part) for name, part in stored.items() if part})

    def given(self, train: Any, sources: Sources) -> "DataSplit":
        """The parts that still apply when the user names a training set.

        If that holds the recorded images, it is their new place, so that the held-out ones among
        them are still not fitted on.
        """
        is_source = isinstance(train, str | os.PathLike)
        if not (is_source and self.train and self.train.lies_in(sources.open(train, role="train"))):
            return DataSplit(None, self.held_out)
        moved = {
            name: replace(part, source=os.fspath(train))
            for name, part in vars(self).items()
            if part and part.source == self.train.source
        }
        return replace(self, **moved)

    def training_images(self, sources: Sources) -> ImageSet:
        assert self.train is not None
        images = self.train.reopen(sources, "training")
        whole = sources.open(self.train.source, role="train")
        recorded = [part.checksums for part in vars(self).values() if part]
        new = set(whole.names).difference(*recorded)
        if new and not self.train.sampled:
            warn(f"{len(new):,} images in {whole.origin} are new since training, and are not used.")
        return images
