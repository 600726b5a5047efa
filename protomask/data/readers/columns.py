"""What a table's columns mean: the image, its label and its split."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence

import numpy as np

from protomask import limits
from protomask.data.image_set import ImageSet
from protomask.data.preprocessing.decoding import is_image_name
from protomask.data.readers.folders import numbered
from protomask.data.readers.split_names import kind_of, split_for
from protomask.data.text import column_key, fold
from protomask.errors import InputError, some

# fmt: off
PATH_COLUMNS = (
    "path", "filepath", "imagepath", "imgpath", "file", "filename", "imagename", "image", "img",
    "image", "photo", "imageid", "imgid",
)
LABEL_COLUMNS = (
    "label", "labels", "class", "classname", "labelname", "classid", "target", "category",
    "species",
)
# fmt: on
_SPLIT_COLUMNS = ("split", "set", "subset", "partition")
_NO_LABEL = re.compile(r"id|index|#|(patient|subject|video|object|group).?id", re.IGNORECASE)
_NO_VALUE = re.compile(
    r"nan|n/a|(?-i:NA)|<na>|\\N|null|-?inf(inity)?|#n/a|#[A-Z/0]+[!?]", re.IGNORECASE
)


def find_column(header: Sequence[str], names: Sequence[str]) -> int | None:
    keys = list(map(column_key, header))
    return next((keys.index(name) for name in names if name in keys), None)


def set_of_table(
    header: Sequence[str], cells: np.ndarray, image: int, origin: str, role: str | None
) -> ImageSet:
    """`cells` are rows x columns of text, of which the `role` takes its split.

    The set's `items` are the column `image`, and its `positions` their rows.
    """
    split, rows, part = find_column(header, _SPLIT_COLUMNS), np.arange(len(cells)), None
    if role and split is not None:
        kinds = {cell: kind_of(cell) for cell in set(cells[:, split])}
        if others := sorted(repr(cell) for cell in kinds if kinds[cell] is None):
            raise InputError(
                f"The column of splits in {origin} holds {some(others)}. "
                "Each row's must be train, val or test."
            )
        part = split_for(role, kinds, origin)
        rows, origin = rows[[kinds[cell] == part for cell in cells[:, split]]], f"{origin}:{part}"
    cells = cells[rows]
    columns = {
        name or str(at): cells[:, at]
        for at, name in enumerate(header)
        if (name or not any(header)) and at not in (image, split) and any(cells[:, at])
    }
    labels, classes = labels_of(_label_cells(columns, origin))
    return ImageSet(
        origin, cells[:, image], labels, classes, positions=rows, part=part, columns=columns
    )


def _label_cells(columns: dict[str, np.ndarray], origin: str) -> Iterable[str]:
    """Of the column with such a name, or the only one, or one column of 0 and 1 a class."""
    names = [name for name, cells in columns.items() if not is_image_name(cells[0])]
    if (label := find_column(names, LABEL_COLUMNS)) is not None:
        return columns[names[label]]
    if len(names) == 1:
        cells = columns[names[0]]
        is_no_class = _NO_LABEL.fullmatch(names[0]) or len(set(cells)) == len(cells) > 10
        return () if is_no_class else cells
    numbers = {name: list(map(whole_number, columns[name])) for name in names}
    flags = [name for name in names if set(numbers[name]) - {None} in ({0}, {1}, {0, 1})]
    is_set = np.array([numbers[name] for name in flags]) == 1
    if len(flags) < 2 or np.mean(is_set.sum(axis=0) == 1) < 0.5:
        return ()
    for row in np.flatnonzero(is_set.sum(axis=0) > 1):
        classes = some(np.array(flags)[is_set[:, row]])
        raise InputError(f"A row of {origin} has several classes: {classes}. Keep one.")
    return np.where(is_set.any(axis=0), np.array(flags)[is_set.argmax(axis=0)], "").tolist()


def labels_of(cells: Iterable[str]) -> tuple[np.ndarray | None, tuple[str, ...] | None]:
    """Numbers, or names in their commonest letter case. An empty cell is -1."""
    cells = ["" if _NO_VALUE.fullmatch(cell) else cell for cell in cells]
    numbers = {cell: whole_number(cell) for cell in set(cells) - {""}}
    words = [cell for cell in cells if cell and numbers[cell] is None]
    if not words:
        labels = np.array([numbers.get(cell, -1) for cell in cells], dtype=np.int64)
        return (labels if labels.max(initial=-1) >= 0 else None), None
    if len(words) == 1 and len(cells) > 3:
        raise InputError(f"The labels are class numbers, except for '{words[0][:50]}'.")
    first_alike, usual = dict[str, str](), {}
    for cell, _ in Counter(cells).most_common():
        key = fold(unicodedata.normalize("NFKC", cell)).rstrip(".")
        usual[cell] = first = first_alike.setdefault(key, cell)
        if cell != first and (fold(cell) != fold(first) or len(key) < 3):  # as m2 and m², A and a
            raise InputError(
                f"The labels '{first}' and '{cell}' may be one class or two. "
                "Spell them the same, or rename one."
            )
    return numbered([usual[cell] for cell in cells])


def whole_number(cell: str) -> int | None:
    """As a spreadsheet may have written it: 3, 3.0, 3,00 or 3E+00."""
    try:
        number = float(cell.replace("\u2212", "-").replace(",", "."))
    except ValueError:
        return None
    return int(number) if number.is_integer() and abs(number) < limits.CLASSES else None
