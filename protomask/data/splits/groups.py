"""Which images show one object, as a table's column or the files' names tell."""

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

#: As `groups`, this joins images that are far more alike than their neighbours.
SIMILAR = "similar"
_ID_COLUMN = re.compile(
    "(patient|subject|person|individual|animal|lesion|case|specimen|object|part|item|product|tile"
    "|video|clip|study|session|group)(id|no|number)|patient|subject|video"
)
_ROBOFLOW = re.compile(r"([^/]+)\.rf\.[0-9a-zA-Z]{16,}\.\w+$")


class NoGroupsError(InputError):
    """A set has neither that column, nor names of that pattern."""


def with_groups(images: ImageSet, groups: Any = None) -> ImageSet:
    """`groups` is a column, a regular expression, `similar`, or one name an image.

    Without it, an id column or Roboflow's names are taken, if they join any images.
    """
    if groups is None:
        return images if images.groups is not None else replace(images, groups=_evident(images))
    names = _named_by(images, groups) if isinstance(groups, str) else list(map(str, groups))
    if len(images) not in (0, len(names)):  # a loader may not know its length
        raise InputError(
            f"{option('groups')} has {len(names):,} entries for {len(images):,} images."
        )
    return replace(images, groups=np.array(names, dtype=object), groups_are_given=True)


def merged_groups(images: ImageSet, hashes: Any, *views: Tensor) -> np.ndarray:
    """A name for each image, which its copies and the other images of its object share.

    The `views` are rows in which likeness shows, such as thumbnails and features.
    """
    names = images.groups
    if names is None:  # the numbers of an array's images would change when one is removed
        names = images.items if images.folder else np.array(images.checksums(), dtype=object)
    guesses = [] if images.groups_are_given else [near_pairs(v, images.labels) for v in views]
    groups = linked(len(names), equal_pairs(names), equal_pairs(hashes), *guesses)
    order = names.argsort(kind="stable")
    return names[order][first_equal(groups[order])][order.argsort()]


def counted(images: ImageSet) -> str:
    """Describe how many images there are, how many groups they form, and what grouped them."""
    image_count = len(images)
    group_count = image_count if images.groups is None else len(set(images.groups))
    if group_count == image_count:
        return f"{image_count:,} images"
    if images.groups_are_given:
        how = f"by {option('groups')}"
    else:
        how = f"by any id column and by their likeness; {option('groups')} overrules that"
    return f"{image_count:,} images in {group_count:,} groups ({how})"


def with_groups_if_named(images: ImageSet, groups: Any) -> ImageSet:
    """For a second set, to which the first one's column or pattern need not apply."""
    if not isinstance(groups, str) or groups == SIMILAR:
        return with_groups(images)
    try:
        return with_groups(images, groups)
    except (NoGroupsError, NoNamesError):
        return with_groups(images)


def one_per_group(groups: np.ndarray) -> np.ndarray:
    """The place of one image of each group, drawn at random but the same each time."""
    order = np.random.default_rng(0).permutation(len(groups))
    return np.sort(order[np.unique(groups[order], return_index=True)[1]])


def _evident(images: ImageSet) -> np.ndarray | None:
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
    """`P001` is `p001`, and `007` is `7`. An image with an empty cell is a group of its own."""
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
    with explained(f"{option('groups', groups)} is no regular expression", re.error):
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
