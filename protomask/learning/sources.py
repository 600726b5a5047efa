"""Opening the datasets of `learn`, and checking them before the slow feature extraction."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from protomask.data.good_parts import (
    class_of_each,
    refuse_unsorted_subfolders,
    subfolders_of,
    with_classes,
    with_named_subfolders,
)
from protomask.data.image_set import ImageSet
from protomask.data.labels import align, class_names, without_empty_classes
from protomask.data.readers.split_names import NoSplitError
from protomask.data.scanning import open_images, paths_in
from protomask.data.sets import is_given
from protomask.data.sources import Sources
from protomask.data.splits.groups import with_groups, with_groups_if_named
from protomask.data.text import fold
from protomask.errors import InputError, option, some, unknown
from protomask.log import log


@dataclass(frozen=True)
class Request:
    """The user's options that say how `learn` should interpret its images."""

    #: The classes or subfolders to exclude from learning.
    unknown: Sequence[str]
    #: How to tell which images show the same object.
    groups: Any
    #: Whether the guard looks for defects, and whether all subfolders hold good parts.
    defects: bool
    all_good: bool


@dataclass(frozen=True)
class LearningSets:
    """The datasets that `learn` works with, before their features are extracted.

    They are the in-distribution training images, any validation and test splits, and any examples
    of what to reject.
    """

    #: The training images. They normally already have labels, and are grouped by the object that
    #: they show. A data loader's labels are unknown until it has been read, so its images get their
    #: labels and groups during feature extraction.
    known: ImageSet
    #: The source's own validation and test splits, in that order, where it has any.
    other_splits: tuple[ImageSet, ...]
    #: The examples of what to reject.
    examples: ImageSet | None


def open_learning_sets(source: Any, other: Any, sources: Sources, request: Request) -> LearningSets:
    """Open the datasets of `learn`.

    `source` holds the in-distribution images. If it is divided into `train/`, `val/` and `test/`,
    all of those splits are opened. `other` holds any example images of what to reject. `sources`
    holds the options for reading datasets, such as the data folder.
    """
    known = open_images(source, sources, "train")
    other_splits = _open_other_splits(source, known, sources, request) if known.part else []
    if request.defects:
        known, other_splits = _sorted_by_subfolder(source, known, other_splits, request)
    other_splits = [_labelled(with_groups_if_named(each, request.groups)) for each in other_splits]
    known = known.once_listed(partial(_checked, request=request, other_splits=other_splits))

    examples = None
    if is_given(other):
        examples = with_groups_if_named(open_images(other, sources), request.groups)
    return LearningSets(known, tuple(other_splits), examples)


def _checked(known: ImageSet, request: Request, other_splits: Sequence[ImageSet]) -> ImageSet:
    """Add labels and groups to the in-distribution dataset `known`, check it, and return it.

    A group holds the images that show the same object. An error is raised in two cases:

    - The user asked to exclude a class that does not exist.
    - The task is defect detection, the dataset has several subfolders, and the user has not said
      which of them hold defect-free images.
    """
    known = _labelled(with_groups(known, request.groups))
    _check_unknown_classes(request.unknown, [known, *other_splits])
    if request.defects and not (request.unknown or request.all_good):
        refuse_unsorted_subfolders(class_of_each(known), known.origin)
    return known


def _open_other_splits(
    source: Any, known: ImageSet, sources: Sources, request: Request
) -> list[ImageSet]:
    (path,) = paths_in(source)
    usable = []
    for kind in ("val", "test"):
        try:
            images = sources.open(path, role=f"{kind} alone")
        except NoSplitError:
            log(f"{known.origin} has no {kind} split beside it.")
            continue
        if known.labels is not None and images.labels is None and not request.defects:
            log(f"{images.origin} is not used. It has no labels, so it may hold any class.")
        else:
            usable.append(images)
    return usable


def _sorted_by_subfolder(
    source: Any, known: ImageSet, other_splits: list[ImageSet], request: Request
) -> tuple[ImageSet, list[ImageSet]]:
    """Give the images in each subfolder of defective items a class of their own.

    `request.unknown` names those subfolders. For example, with `unknown=["scratched"]`, the images
    in `camera_1/scratched` move from the class `camera_1` to the class `scratched`.

    Return two values: the training set `known` and the list of validation and test sets
    `other_splits`, all relabelled in this way.
    """
    subfolders = subfolders_of(known, source)
    if not (request.unknown or request.all_good):
        refuse_unsorted_subfolders(subfolders, known.origin)
    # A negative label means that an image is not in any subfolder.
    if known.labels is not None and known.labels.min() < 0:
        known = with_classes(known, class_of_each(known))
    known = with_named_subfolders(known, subfolders, request.unknown)

    class_of_subfolder = dict(zip(map(fold, subfolders), class_of_each(known), strict=True))
    relabelled = []
    for images in other_splits:
        theirs = subfolders_of(images, source)
        # A subfolder that the training split lacks becomes a class of its own.
        classes = [class_of_subfolder.get(fold(name), name) for name in theirs]
        images = with_classes(images, classes)
        relabelled.append(with_named_subfolders(images, theirs, request.unknown))
    return known, relabelled


def _labelled(images: ImageSet) -> ImageSet:
    """Make sure that the dataset has labels and class names, and return it.

    If it is unlabelled, all its images are put into one class with an empty name.

    A dataset that comes from a table takes its classes from the column `label`. If that column is
    missing and another one seems to hold classes, an error asks the user to rename it.
    """
    if images.labels is not None:
        return without_empty_classes(align(images, class_names(images)))
    group_count = 0 if images.groups is None else len(set(images.groups))
    like_classes = [
        name
        for name, cells in images.columns.items()
        if 1 < len(set(cells)) <= len(cells) / 4 and len(set(cells)) != group_count
    ]
    if like_classes:
        raise InputError(
            f"{images.origin} has no column 'label', but these may hold classes: "
            f"{some(like_classes)}. Call one of them label. To learn without classes, remove them."
        )
    return replace(images, labels=np.zeros(len(images), np.int64), classes=("",))


def _check_unknown_classes(names: Sequence[str], sets: Sequence[ImageSet]) -> None:
    """Raise an error if a class that the user wants to exclude is in none of the datasets."""
    classes = {fold(name): name for images in sets for name in images.classes or () if name}
    for name in names:
        if fold(name) not in classes:
            raise unknown(f"class in {option('unknown')}", name, classes.values())
