"""Folders of images: flat, nested, or one subfolder a class."""

import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from protomask.data.image_set import ImageSet
from protomask.data.images import SUFFIXES


def walk(folder: Path) -> Iterator[str]:
    """Image names relative to `folder`, in sorted order, one directory in memory at a time."""
    pending = [("", frozenset({folder.resolve()}))]
    while pending:
        prefix, ancestors = pending.pop()
        below = []
        with os.scandir(folder / prefix) as listing:
            entries = sorted((entry.name, entry.is_dir()) for entry in listing)
        for name, is_folder in entries:
            if name.startswith(".") or name in ("__MACOSX", "@eaDir"):
                continue
            if not is_folder:
                if os.path.splitext(name)[1].lower() in SUFFIXES:
                    yield prefix + name
            elif (target := (folder / prefix / name).resolve()) not in ancestors:  # no link loops
                below.append((f"{prefix}{name}/", ancestors | {target}))
        pending += reversed(below)


def read_folder(folder: Path) -> ImageSet:
    """Subfolders are classes when every image is in one. Numbered ones sort as numbers."""
    names = list(walk(folder))
    labels = classes = None
    if all("/" in name for name in names):
        tops = [name.partition("/")[0] for name in names]
        numbered = all(top.isdecimal() for top in tops)
        classes = tuple(sorted(sorted(set(tops)), key=int if numbered else str))
        index = {name: label for label, name in enumerate(classes)}
        labels = np.array([index[top] for top in tops], dtype=np.int64)
    return ImageSet(str(folder), np.array(names, dtype=object), labels, classes, folder)
