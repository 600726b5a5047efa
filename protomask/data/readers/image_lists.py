"""Read image lists: text files with `relative/path [label]` on each line, as in OpenOOD."""

import os
import re
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np

from protomask import limits
from protomask.data.image_set import ImageSet
from protomask.data.preprocessing.decoding import SUFFIXES, UNREAD_SUFFIXES, is_image_name
from protomask.data.readers.label_cells import labels_of
from protomask.data.text import fold, read_lines
from protomask.errors import InputError

#: The name of the column that keeps each path exactly as the list or the table wrote it.
LISTED = "path"
_IMAGE_SUFFIXES = SUFFIXES | UNREAD_SUFFIXES
_LABELLED = re.compile(r"(.*[^\s,;])[\s,;]{1,100}([-+]?[0-9]{1,9})")
_FORM = (
    " An image list has no header, and its labels are numbers."
    " For class names, give a CSV table with the header path,label."
)


class ImageFinder:
    """A helper that locates the image files named in the table or image list at `path`.

    It searches next to that file, under the data root, and in the folders where Kaggle and OpenOOD
    usually keep their images.
    """

    def __init__(self, path: Path, data_root: Path) -> None:
        self._path = path
        self._data_root = data_root
        self._listing = cache(_folded_listing)

    def folders(self, part: str | None) -> list[Path]:
        """Return the folders in which to search for the image files, most likely first.

        `part` is the split being read (train, val or test), if the table has splits.
        """
        path = self._path
        beside = ["images", path.stem, part or "train", f"{path.stem}_images", "train_images"]
        folders = [path.parent, self._data_root]
        folders += [path.parent / name for name in [*beside, "train"]]
        for root in (*path.absolute().parents[:3], self._data_root):
            folders += [root / "images_classic", root / "images_largescale"]
        return folders

    def find(self, folder: Path, name: str) -> str | None:
        """Return the real name of the file `name` in `folder`, or None if there is none.

        Letter case and Unicode normalisation are ignored, and `name` may omit the file extension.
        For example, both `cat.jpg` and `cat` find the file `Cat.JPG`.
        """
        return _find(folder, _plain_name(name), self._listing)

    def is_image(self, name: str) -> bool:
        """Return whether an image file called `name` exists in any of the searched folders."""
        folders = [folder for part in (None, "val", "test") for folder in self.folders(part)]
        for folder in dict.fromkeys(folders):
            found = self.find(folder, name)
            if not found:
                continue
            suffix = os.path.splitext(found)[1].lower()
            if suffix in _IMAGE_SUFFIXES and os.path.isfile(folder / found):
                return True
        return False


def read_list(path: Path, data_root: Path) -> ImageSet:
    """Read a dataset from a text file that has one image path, and optionally a label, per line.

    Lines that start with `#` are skipped as comments. File names such as `#1.jpg` are still read.
    """
    finder = ImageFinder(path, data_root)
    entries = {}
    for number, line in read_lines(path, "image list", limits.LIST_BYTES):
        name, label = _name_and_label(line)
        if not is_comment(line) or finder.is_image(name):
            entries[number] = name, label
    names = np.array([name for name, _ in entries.values()], dtype=object)
    labels, classes = labels_of(label for _, label in entries.values())
    return with_files(ImageSet(str(path), names, labels, classes), entries, path, data_root)


def is_comment(text: str) -> bool:
    """Return whether the text is a `#` comment, rather than a file name such as `#1.jpg`."""
    starts_like_a_name = re.match(r"#\S", text) is not None
    is_file = starts_like_a_name and any(suffix in text.lower() for suffix in SUFFIXES)
    return text.startswith("#") and not is_file


def with_files(images: ImageSet, lines: Iterable[int], path: Path, data_root: Path) -> ImageSet:
    """Find the image files that a CSV file or an image list names, and return a dataset of them.

    `images` holds the names as they are written in the file at `path`, and `lines` holds their line
    numbers, for error messages.

    The names are relative to an unknown folder. Several folders are tried, such as the one that
    contains `path`, and `data_root`. The first one that holds the first image is used for all.
    """
    finder = ImageFinder(path, data_root)
    folders = finder.folders(images.part)
    base = next((each for each in folders if finder.find(each, images.items[0])), path.parent)
    files = np.empty_like(images.items)
    for at, (line, listed) in enumerate(zip(lines, images.items, strict=True)):
        files[at] = finder.find(base, listed)
        if not files[at]:
            name = _plain_name(listed)
            hint = _FORM if " " in name or "," in name or "." not in name else ""
            problem = f": no file '{name[:200]}' in {base}/.{hint}" if name else " names no file."
            raise InputError(f"Line {line} of {path}{problem}")
    columns = {**images.columns, LISTED: images.items}
    return replace(images, items=files, folder=base, positions=None, columns=columns)


def _plain_name(name: str) -> str:
    return name.strip('"').replace("\\", "/").removeprefix("./")


def _name_and_label(line: str) -> tuple[str, str]:
    """Split a line of an image list into `(path, label)`.

    The label is an empty string if the line does not end in a number.
    """
    match = _LABELLED.fullmatch(line.replace("\u2212", "-"))
    return (match[1], match[2]) if match else (line, "")


def _find(base: Path, name: str, listing: Callable[[str], dict[str, list[str]]]) -> str | None:
    """Find the relative path `name` under `base`, ignoring letter case and Unicode normalisation.

    Return the path as it is spelled on disk, such as `Cats/A.JPG` for `cats/a.jpg`. Return None if
    no file or several files match. `listing` returns a folder's entries, keyed by normalised name.
    """
    if os.path.exists(os.path.join(base, name)):
        return name
    folder, last = os.path.split(name)
    if folder == name or len(name) > 900 or (found := _find(base, folder, listing)) is None:
        return None
    matches = listing(os.path.join(base, found)).get(fold(last), [])
    return os.path.join(found, matches[0]) if len(matches) == 1 else None


def _folded_listing(folder: str) -> dict[str, list[str]]:
    """Index a folder's entries for lookups that ignore letter case and spacing.

    The result maps each normalised name to the real names, as in `{"a.jpg": ["A.JPG"]}`. An image
    also gets a key without its file extension (`"a"`), because Kaggle's tables omit extensions.
    """
    if not os.path.isdir(folder):
        return {}
    names: dict[str, list[str]] = {}
    for name in os.listdir(folder):
        names.setdefault(fold(name), []).append(name)
        if is_image_name(name):
            names.setdefault(fold(os.path.splitext(name)[0]), []).append(name)
    return names
