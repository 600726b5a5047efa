"""Telling which subfolders hold good parts, for a guard that looks for defects.

A folder's name proves nothing: `abnormal_dir` and `line_2` look alike to a program. So a source
with several subfolders is refused, until the user says which of them hold bad parts.
"""

from collections.abc import Collection, Sequence
from dataclasses import replace
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from protomask.data.image_set import ImageSet
from protomask.data.readers.folders import numbered, walk
from protomask.data.readers.split_names import kind_of
from protomask.data.scanning import paths_in
from protomask.data.text import fold
from protomask.errors import InputError, option, some
from protomask.files import is_scratch


def subfolders_of(images: ImageSet, source: Any) -> list[str]:
    """Return the subfolder of each image, at any depth, such as `camera_1/scratched`.

    A table, an array or a loader has no subfolders, so its class names stand in for them.
    """
    paths = paths_in(source)
    is_archive = images.folder is not None and is_scratch(images.folder)
    is_folder = len(paths) == 1 and not Path(paths[0]).expanduser().is_file()
    if images.folder is None or not (is_archive or is_folder):
        return class_of_each(images)
    folders = [_without_split(name) for name in images.names]
    classes = class_of_each(images)
    # A table that lies in a flat folder can give classes too.
    return folders if len(set(folders)) >= len(set(classes)) else classes


def _without_split(name: str) -> str:
    """Return the folders of a relative file name, without the one that names its split."""
    folders = PurePosixPath(name).parts[:-1]
    split_places = [place for place, folder in enumerate(folders) if kind_of(folder)]
    if split_places:
        folders = folders[: split_places[0]] + folders[split_places[0] + 1 :]
    return "/".join(folders)


def class_of_each(images: ImageSet) -> list[str]:
    """Return each image's class name, or an empty one for an image without a label."""
    if images.labels is None:
        return [""] * len(images)
    names = images.classes or [str(label) for label in range(images.labels.max() + 1)]
    return [names[label] if label >= 0 else "" for label in images.labels]


def refuse_unsorted_subfolders(subfolders: Collection[str], origin: str) -> None:
    """Refuse several subfolders, of which some may hold bad parts."""
    distinct = sorted(set(subfolders))
    if len(distinct) > 1:
        names = some([name or "the top level" for name in distinct], 8)
        raise InputError(
            f"{origin} has images in several subfolders or classes: {names}. Any bad parts among "
            "them would be taken for good ones. Give the folder of good parts alone, or name the "
            f"bad subfolders in {option('unknown')}. If there are none, add "
            f"{option('all_good', True)}."
        )


def refuse_unsorted_folders_in_list(source: Any) -> None:
    """Apply that rule to each folder of a list, whose entries the user has chosen one by one."""
    paths = paths_in(source)
    if len(paths) < 2:
        return
    for path in paths:
        folder = Path(path).expanduser()
        if folder.is_dir():
            subfolders = {name.rpartition("/")[0] for name in walk(folder)}
            refuse_unsorted_subfolders(subfolders, str(path))


def with_named_subfolders(
    images: ImageSet, subfolders: Sequence[str], names: Collection[str]
) -> ImageSet:
    """Make each subfolder that is one of `names` a class of its own, however deep it lies.

    The name `scratched` stands for `scratched`, `camera_1/scratched` and `scratched/deep` alike.
    """
    classes = class_of_each(images)
    changed = False
    for place, subfolder in enumerate(subfolders):
        for name in names:
            if f"/{fold(name).strip('/')}/" in f"/{fold(subfolder)}/":
                changed |= fold(classes[place]) != fold(name)
                classes[place] = name
    if not changed:
        return images
    return with_classes(images, classes)


def with_classes(images: ImageSet, classes: Sequence[str]) -> ImageSet:
    """Label each image with the given class name. The empty name is a class like any other."""
    names = sorted(set(classes))
    if "" not in names:
        labels, ordered_names = numbered(classes)
        return replace(images, labels=labels, classes=ordered_names)
    labels = np.searchsorted(names, classes).astype(np.int64)
    return replace(images, labels=labels, classes=tuple(names))
