"""Image lists: one `relative/path [label]` a line, as OpenOOD writes them (-1 for OOD)."""

import os
import re
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np

from protomask import limits
from protomask.data.image_set import ImageSet
from protomask.data.preprocessing.decoding import SUFFIXES, is_image_name
from protomask.data.text import fold, read_lines
from protomask.errors import InputError

#: The column that keeps each path as the list or the table has it.
LISTED = "path"
_LABELLED = re.compile(r"(.*[^\s,;])[\s,;]{1,100}([-+]?[0-9]{1,9})")
_FORM = (
    " An image list has no header, and its labels are numbers."
    " For class names, give a CSV table with the header path,label."
)


def read_list(path: Path, data_root: Path) -> ImageSet:
    lines = read_lines(path, "image list", limits.LIST_BYTES)
    entries = {number: _name_and_label(line) for number, line in lines if not is_comment(line)}
    names = np.array([name for name, _ in entries.values()], dtype=object)
    labels = np.array([label for _, label in entries.values()], np.int64)
    images = ImageSet(str(path), names, labels if (labels >= 0).any() else None)
    return with_files(images, entries, path, data_root)


def is_comment(text: str) -> bool:
    """`#1.jpg` is a file."""
    is_file = re.match(r"#\S", text) and any(suffix in text.lower() for suffix in SUFFIXES)
    return text.startswith("#") and not is_file


def with_files(images: ImageSet, lines: Iterable[int], path: Path, data_root: Path) -> ImageSet:
    """The set's `items` stand on those `lines` of `path`. They become files as named on disk.

    All start in one folder: that of `path`, the data root, or where Kaggle or OpenOOD keep images.
    """
    beside = ["images", path.stem, images.part or "train", f"{path.stem}_images", "train_images"]
    bases = [path.parent, data_root, *(path.parent / name for name in [*beside, "train"])]
    for root in (*path.absolute().parents[:3], data_root):
        bases += [root / "images_classic", root / "images_largescale"]
    names = [name.strip('"').replace("\\", "/").removeprefix("./") for name in images.items]
    listing = cache(_folded_listing)
    base = next((base for base in bases if _find(base, names[0], listing)), path.parent)
    files = np.empty_like(images.items)
    for at, (line, name) in enumerate(zip(lines, names, strict=True)):
        files[at] = _find(base, name, listing)
        if not files[at]:
            hint = _FORM if " " in name or "," in name or "." not in name else ""
            problem = f": no file '{name[:200]}' in {base}/.{hint}" if name else " names no file."
            raise InputError(f"Line {line} of {path}{problem}")
    columns = {**images.columns, LISTED: images.items}
    return replace(images, items=files, folder=base, positions=None, columns=columns)


def _name_and_label(line: str) -> tuple[str, int]:
    match = _LABELLED.fullmatch(line.replace("\u2212", "-"))
    return (match[1], int(match[2])) if match else (line, -1)


def _find(base: Path, name: str, listing: Callable[[str], dict[str, list[str]]]) -> str | None:
    """The name as it is on disk, where the list differs in case or accent encoding."""
    if os.path.exists(os.path.join(base, name)):
        return name
    folder, last = os.path.split(name)
    if folder == name or len(name) > 900 or (found := _find(base, folder, listing)) is None:
        return None
    matches = listing(os.path.join(base, found)).get(fold(last), [])
    return os.path.join(found, matches[0]) if len(matches) == 1 else None


def _folded_listing(folder: str) -> dict[str, list[str]]:
    """An image also stands under its name without the suffix, as Kaggle's tables give it."""
    names: dict[str, list[str]] = {}
    for name in os.listdir(folder) if os.path.isdir(folder) else ():
        names.setdefault(fold(name), []).append(name)
        if is_image_name(name):
            names.setdefault(fold(os.path.splitext(name)[0]), []).append(name)
    return names
