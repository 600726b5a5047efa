"""Image lists: one `relative/path [label]` a line, as OpenOOD writes them (-1 for OOD)."""

import os
import re
from collections.abc import Callable, Sequence
from functools import cache
from pathlib import Path

import numpy as np

from protomask import limits
from protomask.data.image_set import ImageSet
from protomask.data.preprocessing.images import SUFFIXES
from protomask.data.text import fold, read_lines
from protomask.errors import InputError, some

#: The column that keeps each path as the list or the table has it.
LISTED = "path"
_LABELLED = re.compile(r"(.*[^\s,;])[\s,;]([\s,;]{0,99})([-+\u2212]?[0-9]{1,9})")


_FORM = (
    " An image list has no header, and its labels are numbers."
    " For class names, give a CSV table with the header path,label."
)


def read_list(path: Path, data_root: Path) -> ImageSet:
    """Paths start at the list's folder, at the data root, or in OpenOOD's image folders."""
    lines = read_lines(path, "image list", limits.LIST_BYTES)
    entries = [(number, *_parse(line)) for number, line in lines if not is_comment(line)]
    if not entries:
        raise InputError(f"The image list {path} names no images.")
    _, typed, numbers = zip(*entries, strict=True)
    base, names = find_files([(at, plain_path(name)) for at, name, _ in entries], path, data_root)
    labels, columns = np.array(numbers, np.int64), {LISTED: np.array(typed, dtype=object)}
    return ImageSet(
        str(path), names, labels if labels.max() >= 0 else None, folder=base, columns=columns
    )


def is_comment(text: str) -> bool:
    """`#1.jpg` is a file."""
    is_file = re.match(r"#\S", text) and any(suffix in text.lower() for suffix in SUFFIXES)
    return text.startswith("#") and not is_file


def find_files(
    entries: Sequence[tuple[int, str]], path: Path, data_root: Path, more: Sequence[Path] = ()
) -> tuple[Path, np.ndarray]:
    """The folder in which the names of these numbered lines start, and each as it is on disk."""
    bases = [path.parent, data_root, *more] + [
        root / images
        for root in (*path.absolute().parents[:3], data_root)
        for images in ("images_classic", "images_largescale")
        if (root / images).is_dir()
    ]
    listing = cache(_folded_listing)
    for number, name in entries:
        if not name:
            raise InputError(f"Line {number} of {path} names no file. Fill it in, or remove it.")
    base = next((base for base in bases if _find(base, entries[0][1], listing)), None)
    names = []
    for number, name in entries:
        found = None if base is None else _find(base, name, listing)
        if found is None:
            hint = _FORM * (" " in name or "," in name or "." not in name)
            where = base or some(dict.fromkeys(bases))
            raise InputError(
                f"Line {number} of {path}: no file '{name[:200]}' under {where}.{hint}"
            )
        names.append(found)
    assert base is not None
    return base, np.array(names, dtype=object)


def plain_path(name: str) -> str:
    return name.strip('"').replace("\\", "/").removeprefix("./")


def _parse(line: str) -> tuple[str, int]:
    label = -1
    if match := _LABELLED.fullmatch(line):
        line, label = match[1], int(match[3].replace("\u2212", "-"))
    return line, label


def _find(base: Path, name: str, listing: Callable[[str], dict[str, list[str]]]) -> str | None:
    """The file's name as it is on disk, where the list differs in case or accent encoding."""
    if os.path.isfile(os.path.join(base, name)):
        return name
    found = "/" if name.startswith("/") else ""
    for part in filter(None, name.split("/")):
        matches = [part]
        if part not in (".", ".."):
            matches = listing(os.path.join(base, found)).get(fold(part), [])
        if part not in matches and len(matches) != 1:
            return None
        found = os.path.join(found, part if part in matches else matches[0])
    return found if os.path.isfile(os.path.join(base, found)) else None


def _folded_listing(folder: str) -> dict[str, list[str]]:
    """A picture also stands under its name without the suffix, as Kaggle's tables give it."""
    names: dict[str, list[str]] = {}
    if os.path.isdir(folder):
        for name in os.listdir(folder):
            names.setdefault(fold(name), []).append(name)
            stem, suffix = os.path.splitext(name)
            if suffix.lower() in SUFFIXES and not os.path.exists(os.path.join(folder, stem)):
                names.setdefault(fold(stem), []).append(name)
    return names
