"""Which pictures show one object, as a table's column or the files' names tell."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from protomask.data.image_set import ImageSet
from protomask.data.splits.likeness import similar_groups, thumbnails
from protomask.data.text import column_key
from protomask.errors import InputError, explained, option, some

#: As `groups`, this joins pictures that are far more alike than their neighbours.
SIMILAR = "similar"
_ID_COLUMN = re.compile(
    "(patient|subject|person|individual|animal|lesion|case|specimen|object|part|item|product|tile"
    "|video|clip|study|session|group)(id|no|number)|patient|subject|video"
)
_ROBOFLOW = re.compile(r"([^/]+)\.rf\.[0-9a-zA-Z]{16,}\.\w+$")


def with_objects(images: ImageSet, groups: Any = None) -> ImageSet:
    """`groups` is a column, a regular expression, `similar`, or one name a picture.

    Without it, an id column or Roboflow's names are taken, if they join any pictures.
    """
    if groups is None:
        return images if images.objects is not None else replace(images, objects=_evident(images))
    names = _named_by(images, groups) if isinstance(groups, str) else list(map(str, groups))
    if len(images) not in (0, len(names)):  # a loader may not know its length
        raise InputError(
            f"{option('groups')} has {len(names):,} entries for {len(images):,} pictures."
        )
    return replace(images, objects=np.array(names, dtype=object))


def one_of_each(objects: np.ndarray) -> np.ndarray:
    """The place of one picture of each object, drawn at random but the same each time."""
    order = np.random.default_rng(0).permutation(len(objects))
    return np.sort(order[np.unique(objects[order], return_index=True)[1]])


def _evident(images: ImageSet) -> np.ndarray | None:
    found = [
        _from_column(images, name)
        for name in images.columns
        if _ID_COLUMN.fullmatch(column_key(name))
    ]
    if images.folder is not None:
        matches = [(_ROBOFLOW.search(name), name) for name in images.names]
        found.append([match[1] if match else name for match, name in matches])
    classes = 1 if images.labels is None else len(np.unique(images.labels))
    # An id with no more values than there are classes names the class, not the object.
    joining = [names for names in found if classes < len(set(names)) < len(images)]
    if not joining:
        return None
    return np.array(min(joining, key=lambda names: len(set(names))), dtype=object)


def _from_column(images: ImageSet, column: str) -> list[str]:
    """A picture whose cell is empty is an object of its own."""
    return [cell or name for cell, name in zip(images.columns[column], images.names, strict=True)]


def _named_by(images: ImageSet, groups: str) -> list[str]:
    for column in images.columns:
        if column_key(column) == column_key(groups) != "":
            return _from_column(images, column)
    names = images.names
    if groups == SIMILAR:
        return [names[first] for first in similar_groups(thumbnails(images))]
    with explained(f"{option('groups', groups)} is no regular expression", re.error):
        matches = [re.search(groups, name) for name in names]
    unmatched = [name for name, match in zip(names, matches, strict=True) if match is None]
    if unmatched:
        columns = f" Its other columns are: {some(images.columns, 20)}." if images.columns else ""
        raise InputError(
            f"{option('groups', groups)} is neither a column of {images.origin}, nor a pattern "
            f"that every name matches: {some(unmatched, 3)}.{columns}"
        )
    return ["/".join(match.groups("")) or match[0] for match in matches if match]
