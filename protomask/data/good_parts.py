"""Tell which subfolders hold defect-free manufactured parts, for defect detection.

A folder's name is not reliable evidence: a program cannot tell `abnormal_dir` from `line_2`. A
source with several subfolders is therefore rejected until the user says which hold bad parts.
"""

import os
from collections.abc import Collection, Sequence
from dataclasses import replace
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from protomask.data.image_set import ImageSet
from protomask.data.preprocessing.decoding import is_image_name
from protomask.data.readers.folders import numbered
from protomask.data.readers.split_names import kind_of
from protomask.data.scanning import paths_in
from protomask.data.text import fold
from protomask.errors import InputError, option, some
from protomask.files import is_scratch


def subfolders_of(images: ImageSet, source: Any) -> list[str]:
    """Return the subfolder that each image lies in, such as `camera_1/scratched`.

    `source` is what the user gave to open `images`, usually a path or a list of paths. If the
    dataset is not organised by folder (an array, a data loader or a labelled CSV file, for
    example), each image's class name is returned in place of a subfolder.
    """
    classes = class_of_each(images)
    paths = [Path(path).expanduser() for path in paths_in(source)]
    if images.folder is None or not paths:
        return classes
    if len(paths) > 1 or is_image_name(paths[0]):
        return _subfolders_in_list(images, paths)

    folders = [_without_split(name) for name in images.names]
    is_table = paths[0].is_file() and not is_scratch(images.folder)
    if is_table and images.labels is not None:
        return classes
    # A table that lies in a flat folder can give classes too.
    return folders if len(set(folders)) >= len(set(classes)) else classes


def _subfolders_in_list(images: ImageSet, paths: Sequence[Path]) -> list[str]:
    """Return the subfolder of each image, for a dataset that the user gave as a list of `paths`.

    Subfolders are relative to their common parent. For example, with the paths `photos/a` and
    `photos/b`, an image's subfolder is `a` or `b`.
    """
    # Callers treat several subfolders as a sign that defective images were included by accident. A
    # file that the user listed by name was included on purpose, so its real folder is ignored.
    listed_files = {path for path in paths if not path.is_dir()}
    files = [Path(name) for name in images.names]
    folders = [os.path.abspath(file.parent) for file in files if file not in listed_files]
    if not folders:
        return [""] * len(images)
    common = os.path.commonpath(folders)
    # A file listed by name is reported as lying in the first subfolder, so it never adds a new one.
    of_each = [folders[0] if file in listed_files else file.parent for file in files]
    return ["/".join(Path(os.path.relpath(folder, common)).parts) for folder in of_each]


def _without_split(name: str) -> str:
    """Remove the file name and the split folder (train, val or test) from a relative path.

    For example, `train/camera_1/a.png` gives `camera_1`.
    """
    folders = PurePosixPath(name).parts[:-1]
    split_places = [place for place, folder in enumerate(folders) if kind_of(folder)]
    if split_places:
        folders = folders[: split_places[0]] + folders[split_places[0] + 1 :]
    return "/".join(folders)


def class_of_each(images: ImageSet) -> list[str]:
    """Return each image's class name, or an empty string for an image without a label."""
    if images.labels is None:
        return [""] * len(images)
    names = images.classes or [str(label) for label in range(images.labels.max() + 1)]
    return [names[label] if label >= 0 else "" for label in images.labels]


def refuse_unsorted_subfolders(
    subfolders: Collection[str],
    origin: str,
    classes: Collection[str] = (),
    advice: str | None = None,
) -> None:
    """Raise an `InputError` if the images come from more than one subfolder.

    Defect detection must be fitted on defect-free images only. Several subfolders, such as `good`
    and `scratched`, suggest that defective images are included.

    Args:
        subfolders: The name of each image's subfolder.
        origin: The dataset's name in the error message.
        classes: The kinds of good part that a guard knows, such as `bolt` and `nut`. A mix of these
            is allowed.
        advice: What the message tells the user to do, if the job has no option `unknown`.
    """
    distinct = sorted(set(subfolders))
    if len(distinct) < 2 or set(map(fold, distinct)) <= set(map(fold, classes)):
        return
    names = some([name or "the top level" for name in distinct], 8)
    advice = advice or (
        f"Give the folder of good parts alone, or name the bad subfolders in {option('unknown')}."
    )
    raise InputError(
        f"{origin} has images in several subfolders or classes: {names}. Any bad parts among them "
        f"would be taken for good ones. {advice} If there are none, add {option('all_good', True)}."
    )


def with_named_subfolders(
    images: ImageSet, subfolders: Sequence[str], names: Collection[str]
) -> ImageSet:
    """Relabel the images that lie in certain folders, using the folder's name as their class.

    `names` lists those folder names, and `subfolders` holds each image's subfolder. For example, if
    `names` is `["scratched"]`, the images in `scratched`, `camera_1/scratched` and `scratched/deep`
    all get the class `scratched`. Other images keep their class.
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
    """Return a copy of the dataset in which image i has the class name `classes[i]`.

    The empty string counts as an ordinary class name, not as a missing label.
    """
    names = sorted(set(classes))
    if "" not in names:
        labels, ordered_names = numbered(classes)
        return replace(images, labels=labels, classes=ordered_names)
    labels = np.searchsorted(names, classes).astype(np.int64)
    return replace(images, labels=labels, classes=tuple(names))
