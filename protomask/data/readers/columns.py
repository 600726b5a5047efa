"""What a table's columns mean: the picture, its label and its split."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from protomask import limits
from protomask.data.readers.folders import numbered
from protomask.data.readers.split_names import kind_of, split_for
from protomask.data.text import column_key, fold
from protomask.errors import InputError, some

# fmt: off
PATH_COLUMNS = (
    "path", "filepath", "imagepath", "imgpath", "file", "filename", "imagename", "image", "img",
    "picture", "photo", "imageid", "imgid",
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


class Columns(NamedTuple):
    image: int
    label: int | None
    split: int | None


def find_column(header: Sequence[str], names: Sequence[str]) -> int | None:
    keys = list(map(column_key, header))
    return next((keys.index(name) for name in names if name in keys), None)


def columns_of(header: Sequence[str], image: int, used: Sequence[int]) -> Columns:
    """The label is the column with such a name, or else the only other one that is `used`."""
    label, split = find_column(header, LABEL_COLUMNS), find_column(header, _SPLIT_COLUMNS)
    others = [column for column in used if column not in (image, split)]
    if label is None and len(others) == 1 and not _NO_LABEL.fullmatch(header[others[0]]):
        label = others[0]
    return Columns(image, label, split)


def named_cells(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> dict[str, np.ndarray]:
    """Each named column, as text."""
    return {
        name: np.array(["" if row[at] is None else str(row[at]) for row in rows], dtype=object)
        for at, name in enumerate(header)
        if name
    }


def rows_for(
    role: str | None, rows: Sequence[Sequence[Any]], columns: Columns, origin: str
) -> tuple[list[int], str | None]:
    """The rows of the split that the role takes, and its kind."""
    if role is None or columns.split is None:
        return list(range(len(rows))), None
    kinds = {cell: kind_of(cell) for cell in {str(row[columns.split]) for row in rows}}
    if strangers := sorted(repr(cell) for cell, kind in kinds.items() if kind is None):
        raise InputError(
            f"The column of splits in {origin} holds {some(strangers)}. "
            "Each row's must be train, val or test."
        )
    part = split_for(role, kinds, origin)
    return [at for at, row in enumerate(rows) if kinds[str(row[columns.split])] == part], part


def labels_of(
    rows: Sequence[Sequence[Any]], column: int | None
) -> tuple[np.ndarray | None, tuple[str, ...] | None]:
    """Numbers, or names in their commonest letter case. An empty cell is -1."""
    cells = ["" if column is None or row[column] is None else str(row[column]) for row in rows]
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
                "Spell them alike, or less alike."
            )
    return numbered([usual[cell] for cell in cells])


def whole_number(cell: str) -> int | None:
    """As a spreadsheet may have written it: 3, 3.0, 3,00 or 3E+00."""
    try:
        number = float(cell.replace("\u2212", "-").replace(",", "."))
    except ValueError:
        return None
    return int(number) if number.is_integer() and abs(number) < limits.CLASSES else None
