"""Read folders of images: flat, nested, or with one subfolder per class."""

import os
from collections import Counter
from collections.abc import Iterator, Sequence
from fnmatch import fnmatchcase
from pathlib import Path

import numpy as np

from protomask.data.image_set import ImageSet
from protomask.data.preprocessing.decoding import SUFFIXES, UNREAD_SUFFIXES
from protomask.data.readers.split_names import are_splits, kind_of, split_for
from protomask.errors import InputError, some, warn
from protomask.outputs.drawings import is_drawing


def walk(folder: Path) -> Iterator[str]:
    """Yield the path of every image under `folder`, relative to it and in sorted order.

    Only one directory listing is in memory at a time. Heatmaps and plots that protomask itself
    wrote are skipped.
    """
    pending, passed_over = [("", frozenset({folder.resolve()}))], Counter[str]()
    while pending:
        prefix, ancestors = pending.pop()
        below = []
        directory = folder / prefix
        with os.scandir(directory) as listing:
            entries = sorted((entry.name, entry.is_dir()) for entry in listing)
        for name, is_folder in entries:
            if name.startswith(".") or name in ("__MACOSX", "@eaDir"):
                continue
            if not is_folder:
                suffix = os.path.splitext(name)[1].lower()
                if suffix in SUFFIXES:
                    if not is_drawing(directory, name):
                        yield prefix + name
                elif suffix in UNREAD_SUFFIXES:
                    passed_over[suffix] += 1
                elif not (suffix or (folder / prefix / name).exists()):
                    raise InputError(f"The link {folder / prefix / name} leads nowhere.")
            # This avoids link cycles.
            elif (target := (folder / prefix / name).resolve()) not in ancestors:
                below.append((f"{prefix}{name}/", ancestors | {target}))
        pending += reversed(below)
    if passed_over:
        counts = ", ".join(f"{count:,} {suffix}" for suffix, count in passed_over.items())
        warn(f"Skipped images in {folder} of a type that is not read: {counts}.")


def read_folder(
    folder: Path, origin: str | None = None, role: str | None = None, pattern: str = "*"
) -> ImageSet:
    """Read a folder of images as a dataset, with its subfolders as the classes.

    An image outside the subfolders has no label. Only paths that match the glob `pattern` are read.
    `origin` names the dataset in messages.

    Folders such as train/ and val/ are treated as splits, never as classes. `role` ("train", "val"
    or "test") selects one of the splits.
    """
    names = [name for name in walk(folder) if fnmatchcase(name, pattern)]
    origin, part = origin or str(folder), None
    paths = {name: name.split("/")[:-1] for name in names}
    for depth in range(3):
        level = {"".join(path[depth : depth + 1]) for path in paths.values()}
        nested = {path[depth] for path in paths.values() if len(path) > depth + 1}
        if not are_splits(level):
            if role and len(level) == 2 and "train" in map(kind_of, nested):
                raise InputError(
                    f"The folders {some(sorted(level))} of {origin} may be splits or classes. "
                    "Give the one to use, or call them train and val."
                )
            continue
        if role and level:
            part = split_for(role, level, origin, labelled=nested)
            names = [n for n in names if kind_of("".join(paths[n][depth : depth + 1])) == part]
        for path in paths.values():
            del path[depth : depth + 1]
        break
    labels, classes = _classes([paths[name] for name in names])
    if part and len(tops := {name.partition("/")[0] for name in names}) == 1 and depth == 0:
        folder, origin = folder / (top := tops.pop()), f"{origin}/{top}"
        names = [name.partition("/")[2] for name in names]
    return ImageSet(origin, np.array(names, dtype=object), labels, classes, folder, part=part)


def _classes(paths: list[list[str]]) -> tuple[np.ndarray | None, tuple[str, ...] | None]:
    """Derive `(labels, class names)` from the folders that the images lie in.

    `paths` has one entry per image, such as `["cat", "indoor"]` for `cat/indoor/a.jpg`. The first
    folder is the class. If the first folder is `images` for every image, the second is used.
    """
    if all(path[:1] == ["images"] for path in paths):
        paths = [path[1:] for path in paths]
    return numbered([path[0] if path else "" for path in paths])


def numbered(names: Sequence[str]) -> tuple[np.ndarray | None, tuple[str, ...] | None]:
    """Convert each image's class name to a number, and return `(labels, sorted class names)`.

    An empty name gets the label -1. If all names are empty, the result is `(None, None)`.
    """
    distinct = sorted(set(names) - {""})
    if not distinct:
        return None, None
    classes = tuple(sorted(distinct, key=int) if all(map(str.isdecimal, distinct)) else distinct)
    index = {name: label for label, name in enumerate(classes)}
    return np.array([index.get(name, -1) for name in names], dtype=np.int64), classes
