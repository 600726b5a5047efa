"""Find the columns of a table that hold the image, its label and its split."""

import re
from collections.abc import Iterable, Sequence

import numpy as np

from protomask.data.image_set import ImageSet
from protomask.data.preprocessing.decoding import is_image_name
from protomask.data.readers.label_cells import labels_of, whole_number
from protomask.data.readers.split_names import kind_of, split_for
from protomask.data.text import column_key
from protomask.errors import InputError, some

# fmt: off
PATH_COLUMNS = (
    "path", "filepath", "imagepath", "imgpath", "file", "filename", "imagename", "image", "img",
    "photo", "imageid", "imgid",
)
LABEL_COLUMNS = (
    "label", "labels", "class", "classname", "labelname", "classid", "target", "category",
    "species", "klasse", "kategorie", "classe", "catégorie", "étiquette", "clase", "categoría",
    "categoria", "etiqueta", "etichetta",
)
# fmt: on
_SPLIT_COLUMNS = ("split", "set", "subset", "partition")
_FRACTION = re.compile(r"[-+]?\d*[.,]\d+")
_NO_LABEL = re.compile(
    r"id|index|#|(patient|subject|video|object|group).?id|(k|cv)?.?fold", re.IGNORECASE
)
_LIKE_A_SPLIT = re.compile(r"train|test|\bval|\bdev|\beval", re.IGNORECASE)
#: pandas writes one-hot columns with these words, and spreadsheets write them in capitals.
_TRUTH_VALUES = {"true": 1, "false": 0}


def find_column(header: Sequence[str], names: Sequence[str]) -> int | None:
    keys = list(map(column_key, header))
    return next((keys.index(name) for name in names if name in keys), None)


def set_of_table(
    header: Sequence[str], cells: np.ndarray, image: int, origin: str, role: str | None
) -> ImageSet:
    """Build a dataset from a table, such as a CSV file, that has one row for each image.

    `cells` holds the text below `header` as a 2-D array, and `image` is the index of the column of
    file names. If a column assigns each row to a split, `role` ("train", "val" or "test") selects
    the split to use. `origin` names the table in messages.

    The files are not looked up yet. In the returned `ImageSet`, `items` holds the file names as the
    table spells them, and `positions` holds their row indices.
    """
    split, rows, part = _split_column(header, cells, image), np.arange(len(cells)), None
    if role and split is not None:
        kinds = {cell: kind_of(cell) for cell in set(cells[:, split])}
        if others := sorted(repr(cell) for cell in kinds if kinds[cell] is None):
            raise InputError(
                f"The column of splits in {origin} holds {some(others)}. "
                "Each value must be train, val or test."
            )
        part = split_for(role, kinds, origin)
        rows, origin = rows[[kinds[cell] == part for cell in cells[:, split]]], f"{origin}:{part}"
    cells = cells[rows]
    columns = {
        name or str(at): cells[:, at]
        for at, name in enumerate(header)
        if (name or not any(header)) and at not in (image, split) and any(cells[:, at])
    }
    has_label_column = find_column(header, LABEL_COLUMNS) is not None
    if has_label_column and find_column(list(columns), LABEL_COLUMNS) is None:
        label_cells = []  # The label column is empty, and no other column replaces it.
    else:
        label_cells = list(_label_cells(columns, origin))
    if not (label_cells or has_label_column):
        _refuse_unknown_header(columns, header[image], origin)
    labels, classes = labels_of(label_cells)
    return ImageSet(
        origin, cells[:, image], labels, classes, positions=rows, part=part, columns=columns
    )


def _split_column(header: Sequence[str], cells: np.ndarray, image: int) -> int | None:
    """Return the index of the column that assigns each row to a split, or None if there is none.

    It is the column with a name such as `split`. Failing that, it is a column such as `phase` or
    `Usage`, which holds at least two names of splits and nothing else.
    """
    named = find_column(header, _SPLIT_COLUMNS)
    if named is not None:
        return named
    for at, name in enumerate(header):
        if at == image or column_key(name) in LABEL_COLUMNS:
            continue
        values = set(cells[:, at])
        if len(values) > 1 and all(map(_LIKE_A_SPLIT.search, values)) and any(map(kind_of, values)):
            return at
    return None


def _label_cells(columns: dict[str, np.ndarray], origin: str) -> Iterable[str]:
    """Return each row's label as text, or an empty sequence if the table has no labels.

    The labels are looked for in this order:

    - A column with a name such as `label`.
    - If the table has just one column besides the image names, that column.
    - One-hot columns, which means one column of zeros and ones per class.
    """
    names = [name for name, cells in columns.items() if not is_image_name(cells[0])]
    if (label := find_column(names, LABEL_COLUMNS)) is not None:
        _refuse_rival_labels(columns, names, names[label], origin)
        return columns[names[label]]
    if len(names) == 1:
        cells = columns[names[0]]
        is_id = _NO_LABEL.fullmatch(names[0]) or len(set(cells)) == len(cells) > 10
        return () if is_id or _are_measurements(cells) else cells
    return _one_hot_cells({name: columns[name] for name in names}, origin)


def _refuse_rival_labels(
    columns: dict[str, np.ndarray], names: Sequence[str], chosen: str, origin: str
) -> None:
    """Raise an `InputError` if two columns, such as `target` and `species`, could be the labels.

    `chosen` is the preferred one of the columns `names`. It has no rival if it is called `label`.
    Nor is a column a rival if it only spells the same classes differently, as `class_id` does
    beside `class_name`.
    """
    if column_key(chosen) in ("label", "labels"):
        return
    labels = columns[chosen]
    for name in names:
        if column_key(name) not in LABEL_COLUMNS:
            continue
        pairs = set(zip(labels, columns[name], strict=True))
        if not len(pairs) == len(set(labels)) == len(set(columns[name])):
            raise InputError(
                f"In {origin}, the columns '{chosen}' and '{name}' could both hold the classes, "
                "and they differ. Call the right one label."
            )


def _are_measurements(cells: np.ndarray) -> bool:
    """Return whether a column holds numbers with fractions, which cannot be class labels."""
    others = [cell for cell in set(cells) if cell and whole_number(cell) is None]
    return bool(others) and all(map(_FRACTION.fullmatch, others))


def _one_hot_cells(columns: dict[str, np.ndarray], origin: str) -> list[str]:
    """Decode a table's one-hot columns into one class name per row.

    A row's class is the name of the column in which it has a 1. If the columns are not one-hot,
    return an empty list.
    """
    numbers = {name: list(map(_flag_value, cells)) for name, cells in columns.items()}
    flags = [name for name in columns if set(numbers[name]) - {None} in ({0}, {1}, {0, 1})]
    is_set = np.array([numbers[name] for name in flags]) == 1
    if len(flags) < 2 or np.mean(is_set.sum(axis=0) == 1) < 0.5:
        return []
    rows_with_several = np.flatnonzero(is_set.sum(axis=0) > 1)
    if len(rows_with_several):
        classes = some(np.array(flags)[is_set[:, rows_with_several[0]]])
        raise InputError(f"A row of {origin} has several classes: {classes}. Keep one.")
    return np.where(is_set.any(axis=0), np.array(flags)[is_set.argmax(axis=0)], "").tolist()


def _flag_value(cell: str) -> int | None:
    return _TRUTH_VALUES.get(cell.lower(), whole_number(cell))


def _refuse_unknown_header(columns: dict[str, np.ndarray], image_column: str, origin: str) -> None:
    """Raise an `InputError` if a CSV-like table seems to have labels under an unrecognised header.

    Without this check, a table with the German header `Bild,Klasse` would silently be read as
    unlabelled. `image_column` is the header of the column of file names (`Bild`), and `columns`
    maps each other header (`Klasse`) to its cells.
    """
    # A known name such as `path` suggests that a label column would have been recognised too.
    if find_column([image_column], (*PATH_COLUMNS, "id")) is not None:
        return
    # A column may hold labels if it has repeated values.
    candidates = [
        name
        for name, cells in columns.items()
        if not _NO_LABEL.fullmatch(name) and 1 < len(set(cells)) < len(cells)
    ]
    if candidates:
        raise InputError(
            f"{origin} has no column 'label', but these may hold classes: {some(candidates)}. "
            "Call one of them label. If none holds classes, "
            f"rename the column '{image_column}' to 'path'."
        )
