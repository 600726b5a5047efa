"""Find groups, which are images of the same object, from a table's column or from file names."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
from torch import Tensor

from protomask.data.image_set import ImageSet, NoNamesError
from protomask.data.splits.likeness import (
    PERHAPS_NEAR,
    equal_pairs,
    first_equal,
    linked,
    near_pairs,
    thumbnails,
)
from protomask.data.text import column_key, fold
from protomask.errors import InputError, explained, option, some

#: The value of `groups` that groups images by similarity, when they are far more alike than their
#: other neighbours.
SIMILAR = "similar"
_ID_COLUMN = re.compile(
    "(patient|subject|person|individual|animal|lesion|case|specimen|object|part|item|product|tile"
    "|video|clip|study|session|group)(id|no|number)|patient|subject|video"
)
_ROBOFLOW = re.compile(r"([^/]+)\.rf\.[0-9a-zA-Z]{16,}\.\w+$")


class NoGroupsError(InputError):
    """The error raised when the user's `groups` setting does not apply to a dataset.

    The setting must be a column of the dataset, or a pattern that matches all of its file names.
    """


def with_groups(images: ImageSet, groups: Any = None) -> ImageSet:
    """Assign each image to a group, and return the new dataset.

    A group holds the images of one object, such as one patient. `groups` says how to form them:

    - A column name groups the images by their value in that column.
    - A regular expression groups them by the part of the file name that it matches.
    - The word "similar" groups images that look alike.
    - A sequence gives the group name of each image directly.
    - None groups them automatically where possible. This uses an id column such as `patient_id`, or
      the name of the original image in the file names of a Roboflow export.
    """
    if groups is None:
        return (
            images if images.groups is not None else replace(images, groups=_default_groups(images))
        )
    names = _named_by(images, groups) if isinstance(groups, str) else list(map(str, groups))
    if len(images) not in (0, len(names)):  # A data loader of unknown length reports 0.
        raise InputError(
            f"{option('groups')} has {len(names):,} entries for {len(images):,} images."
        )
    return replace(images, groups=np.array(names, dtype=object), groups_are_given=True)


def merged_groups(images: ImageSet, hashes: Any, *views: Tensor) -> np.ndarray:
    """Return a group name for each image, such that images of the same object share a name.

    Start from the existing groups in `images.groups`, such as patient ids, and merge any two groups
    that contain copies of the same image.

    Args:
        images: The dataset.
        hashes: A content hash per image, which is used to find exact copies.
        *views: Tensors with one thumbnail or feature vector per image, which are used to find
            near-duplicates. They are ignored if the user specified the groups.
    """
    names = images.groups
    # Images in an array are named by hash, because their indices change when one is removed.
    if names is None:
        names = images.items if images.folder else np.array(images.checksums(), dtype=object)
    # Near-duplicates are only a guess, so they must not override groups that the user specified.
    guesses = [] if images.groups_are_given else [near_pairs(v, images.labels) for v in views]
    groups = linked(len(names), equal_pairs(names), equal_pairs(hashes), *guesses)
    order = names.argsort(kind="stable")
    return names[order][first_equal(groups[order])][order.argsort()]


def counted(images: ImageSet) -> str:
    """Describe a dataset's size for a message, as in "500 images in 120 groups (by ...)".

    A group holds the images of one object. If each image is its own group, groups are not
    mentioned.
    """
    image_count = len(images)
    group_count = image_count if images.groups is None else len(set(images.groups))
    if group_count == image_count:
        return f"{image_count:,} images"
    if images.groups_are_given:
        how = f"by {option('groups')}"
    else:
        how = f"by any id column and by likeness; to choose the groups, give {option('groups')}"
    return f"{image_count:,} images in {group_count:,} groups ({how})"


def with_groups_if_named(images: ImageSet, groups: Any) -> ImageSet:
    """Group a dataset's images by object, using the user's `groups` setting where it applies.

    If `groups` is a column of this dataset, or a pattern that matches its file names, group by it.
    In every other case, return `with_groups(images)`, which groups the images automatically.

    For example, `groups="patient"` groups a test set by its `patient` column, and causes no error
    for an OOD set that lacks this column.
    """
    if not isinstance(groups, str) or groups == SIMILAR:
        return with_groups(images)
    try:
        return with_groups(images, groups)
    except (NoGroupsError, NoNamesError):
        return with_groups(images)


def one_per_group(groups: np.ndarray) -> np.ndarray:
    """Return the index of one random image from each group. The choice is reproducible."""
    order = np.random.default_rng(0).permutation(len(groups))
    return np.sort(order[np.unique(groups[order], return_index=True)[1]])


def _default_groups(images: ImageSet) -> np.ndarray | None:
    found = [
        _from_column(images, name)
        for name in images.columns
        if _ID_COLUMN.fullmatch(column_key(name))
    ]
    if images.folder is not None:
        matches = [(_ROBOFLOW.search(name), name) for name in images.names]
        found.append([match[1] if match else name for match, name in matches])
    joining = [names for names in found if len(set(names)) < len(images)]
    if not joining:
        return None
    return np.array(min(joining, key=lambda names: len(set(names))), dtype=object)


def _from_column(images: ImageSet, column: str) -> list[str]:
    """Return each image's group name, taken from a table's column such as `patient_id`.

    Letter case and leading zeros are ignored, so `P001` equals `p001`, and `007` equals `7`. An
    image with an empty cell forms a group of its own.
    """
    cells = [re.sub(r"^0+(?=\d)|\.0$", "", fold(cell)) for cell in images.columns[column]]
    return [cell or name for cell, name in zip(cells, images.names, strict=True)]


def _named_by(images: ImageSet, groups: str) -> list[str]:
    for column in images.columns:
        if column_key(column) == column_key(groups) != "":
            return _from_column(images, column)
    names = images.names
    if groups == SIMILAR:
        pairs = near_pairs(thumbnails(images), nearness=PERHAPS_NEAR)
        return [names[first] for first in linked(len(names), pairs)]
    with explained(f"{option('groups', groups)} is not a valid regular expression", re.error):
        matches = [re.search(groups, name) for name in names]
    unmatched = [name for name, match in zip(names, matches, strict=True) if match is None]
    if unmatched:
        columns = f" Its other columns are: {some(images.columns, 20)}." if images.columns else ""
        raise NoGroupsError(
            f"{option('groups', groups)} is neither a column of {images.origin}, nor a pattern "
            f"that every name matches: {some(unmatched, 3)}.{columns}"
        )
    found = ["/".join(match.groups("")) or match[0] for match in matches if match]
    return [key if key == name else fold(key) for key, name in zip(found, names, strict=True)]
